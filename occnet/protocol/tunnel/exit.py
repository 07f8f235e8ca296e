"""The node at which tunnels end. It serves any number of entries, with feedback or without."""

from collections import deque
from dataclasses import replace
from functools import partial

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.events import Statistics
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.node import NEVER, Context, Node
from occnet.protocol.stream.table import TunnelTable
from occnet.protocol.stream.upstream import UpstreamSide
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.connection import Connection, Direction
from occnet.protocol.tunnel.connections import Connections
from occnet.protocol.tunnel.datagrams import DatagramFlows, Delivery
from occnet.protocol.tunnel.diagnosis import NOT_A_RECEIVER, OLDER_RELAY, explain_mismatch, warn
from occnet.protocol.tunnel.keepalive import longest_silence
from occnet.protocol.tunnel.one_way import Journal, OneWayTunnel
from occnet.protocol.tunnel.payload import Payload
from occnet.protocol.tunnel.session import EndSink, Session
from occnet.wire.data import LinkAssumptions
from occnet.wire.feedback import HopState
from occnet.wire.header import NONCE_SIZE, Kind, Prefix
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.records import (
    REVISION,
    Greeting,
    GreetingKind,
    SessionSeals,
    Transport,
    digest_of,
    is_greeting,
    open_greeting,
    seal_greeting,
)

_GREETING_INTERVAL = 0.1
_RTT_UNTIL_MEASURED = 0.3
# A one-way entry announces itself to older nodes, and then sends a census every few seconds.
_BLAME_OLDER_RELAY_AFTER = 12.0


class Exit(Node):
    """After each step, its program finds new connections in `accepted` and datagrams in `delivered`."""

    def __init__(
        self,
        context: Context,
        transport: Transport,
        journal: Journal | None,
        memory: int,
        timeout: float,
        rate: float | None = None,
    ) -> None:
        super().__init__(context)
        self.transport = transport
        self.accepted: deque[Connection] = deque()
        self.delivered: deque[Delivery] = deque()
        self.budget = Budget(memory)
        self.journal = journal or Journal()
        self.timeout = timeout
        self.traits = TunnelTraits(True, transport == Transport.UDP, LinkAssumptions(rate).rounded())
        self.is_stopping = False
        self.shut_out: set[int] = set()
        self._admission = Admission(context)
        self.table = TunnelTable(context, self._admission, self._open, memory // 4, longest_silence(timeout))
        self._blame_older_relay_at = NEVER

    @property
    def is_flushed(self) -> bool:
        return all(tunnel.is_flushed for tunnel in self.table.tunnels.values())

    @property
    def is_drained(self) -> bool:
        return all(tunnel.is_drained for tunnel in self.table.tunnels.values())

    def receive(self, batch: Datagrams, now: float) -> None:
        for arrival in self._admission.admit(batch, now):
            prefix = arrival.prefix
            if prefix.is_stream and prefix.transfer not in self.shut_out:
                self._blame_older_relay_at = NEVER
                self.table.receive(arrival, now)
            elif prefix.is_version_check:
                if prefix.kind == Kind.END and not any(each.one_way for each in self.table.tunnels.values()):
                    self._blame_older_relay_at = min(
                        self._blame_older_relay_at, now + _BLAME_OLDER_RELAY_AFTER
                    )
            elif not prefix.is_stream:
                self._blame_older_relay_at = NEVER
                self._admission.refuse(arrival, HopState.NOT_SERVED, now)
                self.context.notice("files", NOT_A_RECEIVER, now)

    def transmit(self, now: float) -> list[Datagrams]:
        if now >= self._blame_older_relay_at:
            self._blame_older_relay_at = NEVER
            self.context.notice("older relay", OLDER_RELAY, now)
        self.table.step(now)
        return self.table.transmit(now) + self._admission.take_refusals()

    def deadline(self) -> float:
        return min(self.table.deadline(), self._blame_older_relay_at)

    def stop(self, reason: str, now: float) -> None:
        self.is_stopping = True
        for tunnel in self.table.tunnels.values():
            tunnel.stop(reason, now)

    def open_ids(self) -> list[int]:
        return list(self.table.tunnels)

    def abandon(self, tunnel: int, reason: str, now: float) -> None:
        self.table.close(tunnel, now)

    def statistics(self) -> Statistics:
        payloads = [tunnel.payload for tunnel in self.table.tunnels.values() if tunnel.payload]
        return replace(
            self.context.statistics("exit"),
            inbound_loss=self._admission.loss,
            tunnels_open=len(payloads),
            connections_open=self.budget.connections,
            buffer_bytes=self.table.held_bytes + sum(payload.held_bytes for payload in payloads),
        )

    def new_payload(self, direction: Direction, first: int = 0) -> Payload:
        if self.transport == Transport.UDP:
            flows = DatagramFlows(self.context, self.budget, self.delivered, first, direction == Direction.IN)
            flows.is_mute = direction == Direction.IN
            return flows
        return Connections(self.context, self.budget, direction, self.accepted, first)

    def _open(self, first: Prefix, now: float) -> "_FeedbackTunnel | OneWayTunnel":
        if self.is_stopping or not first.one_way:  # which then takes nothing
            return _FeedbackTunnel(self, first)
        new_payload = partial(self.new_payload, Direction.IN)
        return OneWayTunnel(
            self.context, first.transfer, self.transport, new_payload, self.journal, self.timeout
        )


class _FeedbackTunnel(EndSink):
    """Answers an entry's greeting, and then holds its session."""

    one_way = False

    def __init__(self, node: Exit, first: Prefix) -> None:
        self._node = node
        self._context = node.context
        self._id = first.transfer
        self._side = UpstreamSide(node.context, node.table.return_hops, first, node.budget.queue_limit)
        self._session: Session | None = None
        self._session_id = 0
        self._last_greeting = -NEVER

    @property
    def payload(self) -> Payload | None:
        return self._session.payload if self._session else None

    @property
    def held_bytes(self) -> int:
        return self._side.held_bytes + (self._session.held_bytes if self._session else 0)

    @property
    def is_sending(self) -> bool:
        return self._side.is_sending or self._node.is_stopping

    @property
    def is_flushed(self) -> bool:
        return not self._session or self._session.is_flushed

    @property
    def is_drained(self) -> bool:
        return self._side.is_flushed

    def receive(self, arrival: Arrival, now: float) -> None:
        self._side.receive(arrival, self, now)

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        if self._node.is_stopping:
            return
        session = self._session
        for record in session.take(records, lane is None, now) if session else records:
            if is_greeting(record):
                self._take_hello(record, now)
            else:
                self._context.drop("bad_record")
                # A session that nothing has confirmed may be the work of a replayed hello.
                if not (session and session.is_confirmed):
                    self._greet(GreetingKind.UNKNOWN, 0, digest_of(record), now)

    def step(self, most_bytes: int, now: float) -> None:
        self._side.collect(now)
        if session := self._session:
            session.step(now)
            if session.failure:
                if session.payload.is_busy and not session.is_disowned:
                    self._context.notice("session", f"resetting connections: {session.failure}", now, 0.0)
                self._end_session(session.failure)
        self._side.step(now)

    def control(self, now: float) -> list[Datagrams]:
        return self._side.control(now)

    def deadline(self) -> float:
        return min(self._side.deadline(), self._session.deadline() if self._session else NEVER)

    def forget_history(self) -> None:
        self._side.forget_history()

    def stop(self, reason: str, now: float) -> None:
        if self._session:
            self._session.say_goodbye(now)
        self._end_session(reason)

    def close(self, now: float) -> None:
        self._end_session("the tunnel's entry has fallen silent")
        self._side.close(now)

    def _end_session(self, reason: str) -> None:
        if session := self._session:
            self._session = None
            session.payload.end(reason)
            session.close()

    def _take_hello(self, record: bytes, now: float) -> None:
        node, key = self._node, self._context.key
        try:
            word, transport, _, revision = open_greeting(key, self._id, record)
        except MalformedError:
            self._context.drop("bad_record")
            return
        if word != GreetingKind.HELLO or (self._session and self._session.is_confirmed):
            return
        if transport != node.transport:
            warn(self._context, f"refusing a tunnel: {explain_mismatch(transport, node.transport)}", now)
        elif not self._session:
            self._session_id = self._context.draw(64)
            seals = SessionSeals.of(key, self._id, self._session_id, backward=True)
            payload = node.new_payload(Direction.BOTH)
            payload.rtt, payload.may_release = _RTT_UNTIL_MEASURED, revision >= REVISION
            self._session = Session(
                self._context, self._side, node.traits, payload, seals, node.budget, node.timeout, now
            )
        self._greet(GreetingKind.WELCOME, self._session_id, REVISION, now)

    def _greet(self, word: GreetingKind, value: int, detail: bytes, now: float) -> None:
        if now - self._last_greeting >= _GREETING_INTERVAL and self._side.is_drained(Lane.PROMPT):
            self._last_greeting = now
            greeting = Greeting(word, self._node.transport, value, detail)
            nonce = self._context.random_bytes(NONCE_SIZE)
            record = seal_greeting(self._context.key, self._id, nonce, greeting)
            self._side.take(self._node.traits, Lane.PROMPT, [record], now)
