"""The node at which programs enter a tunnel.

`FeedbackEntry` greets the exit as soon as it starts, so that no connection waits for that. Whenever a session
ends it draws a new id for the tunnel and greets again. Its payload outlives the sessions.
"""

from abc import abstractmethod
from collections import deque
from dataclasses import dataclass, replace
from enum import IntEnum, auto

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.events import Statistics
from occnet.limits import MIN_MTU
from occnet.protocol.diagnosis import explain_outlook
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.node import NEVER, Context, Node
from occnet.protocol.stream.downstream import Downstream, DownstreamSide
from occnet.protocol.timers import Timers
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.connection import Direction
from occnet.protocol.tunnel.connections import Connections
from occnet.protocol.tunnel.datagrams import DatagramFlows
from occnet.protocol.tunnel.diagnosis import NO_ORDER, NOTICE_INTERVAL, explain_mismatch, warn
from occnet.protocol.tunnel.keepalive import KEEPALIVE
from occnet.protocol.tunnel.session import EndSink, Session
from occnet.wire.data import LinkAssumptions
from occnet.wire.header import NONCE_SIZE, Kind, Prefix
from occnet.wire.stream.packets import Lane, TunnelTraits, record_size_for
from occnet.wire.stream.records import (
    REVISION,
    Greeting,
    GreetingKind,
    SessionSeals,
    Transport,
    is_greeting,
    open_greeting,
    seal_greeting,
)
from occnet.wire.versions import LATEST_VERSION

_FIRST_HELLO_WAIT = 0.25
_IPV6_AND_UDP_HEADERS = 48
_NARROWEST_LASTS = 60.0  # a narrow link is reported only while it has to cut packets up

# A busy node may make room. An older relay passes on even one unsealed refusal, until its next status.
_REFUSAL_STANDS = 1.0
_COMPLAIN_AFTER = 4.0
_WATCH_INTERVAL = 0.5


class _Timer(IntEnum):
    """What an entry with feedback waits for."""

    HELLO = auto()
    WATCH = auto()  # while there is or may be trouble: look at the way again


@dataclass(frozen=True, kw_only=True)
class EntrySpec:
    """What an entry is told."""

    transport: Transport
    max_payload: int  # of a UDP datagram
    rate: float | tuple[float, ...] | None = None
    expected_loss: float | None = None
    latency: float | None = None
    memory: int
    timeout: float


class EntryNode(Node):
    """What the entries of both modes share. Programs use the `payload`."""

    def __init__(self, context: Context, spec: EntrySpec, direction: Direction) -> None:
        super().__init__(context)
        self.budget = Budget(spec.memory)
        is_tcp = spec.transport == Transport.TCP
        self.payload = (
            Connections(context, self.budget, direction)
            if is_tcp
            else DatagramFlows(context, self.budget, deque(), one_way=direction == Direction.OUT)
        )
        self.payload.latency = spec.latency
        self._spec = spec
        self._next_hops = NextHops(context, spec.rate, spec.expected_loss)
        rate = max(spec.rate) if isinstance(spec.rate, tuple) else spec.rate
        self._traits = TunnelTraits(
            False, not is_tcp, LinkAssumptions(rate, spec.expected_loss).rounded(), not is_tcp, spec.latency
        )
        self._is_stopping = False

    @property
    @abstractmethod
    def is_flushed(self) -> bool:
        """Whether all that has been written has got as far as this node can tell."""

    @property
    @abstractmethod
    def is_drained(self) -> bool:
        """Whether this node has nothing more to do for the records that it has made."""

    @abstractmethod
    def _held_bytes(self) -> int: ...

    def statistics(self) -> Statistics:
        return replace(
            self._next_hops.add_to(self.context.statistics("entry")),
            connections_open=self.budget.connections,
            buffer_bytes=self._held_bytes() + self.payload.held_bytes,
        )

    def _new_prefix(self, one_way: bool) -> Prefix:
        return Prefix(Kind.STREAM, 0, self.context.draw(64), one_way=one_way, version=LATEST_VERSION)


class FeedbackEntry(EntryNode, EndSink):
    """The entry of a tunnel with feedback."""

    def __init__(self, context: Context, spec: EntrySpec, now: float) -> None:
        super().__init__(context, spec, Direction.BOTH)
        self.session: Session | None = None
        self._downstream = Downstream(context, list(self._next_hops))
        self._timers: Timers[_Timer] = Timers()
        self._complaint: str | None = None
        self._narrowest, self._narrowest_until = spec.max_payload, -NEVER
        self._begin(now)

    @property
    def is_flushed(self) -> bool:
        return self.session.is_flushed if self.session else not self.payload.is_busy

    @property
    def is_drained(self) -> bool:
        return self._side.is_flushed

    def receive(self, batch: Datagrams, now: float) -> None:
        if rest := self._downstream.receive(batch, now):
            self._next_hops[batch.peer].receive(rest, now)

    def transmit(self, now: float) -> list[Datagrams]:
        self._timers.stop(_Timer.WATCH)
        self._side.collect(now)
        if self.session:
            self._step_session(self.session, now)
        if not (self.session or self._is_stopping):
            self._greet(now)
        self._side.step(now)
        return self._next_hops.transmit(now) + self._side.control(now)

    def deadline(self) -> float:
        own = min(self._timers.deadline(), self.session.deadline() if self.session else NEVER)
        return min(own, self._side.deadline(), self._next_hops.deadline())

    def stop(self, reason: str, now: float) -> None:
        self._is_stopping, self._timers = True, Timers()
        if self.session:
            self.session.say_goodbye(now)
            self.session.close()
        self.session = None
        self.payload.end(reason)

    def statistics(self) -> Statistics:
        return replace(super().statistics(), tunnels_open=int(self.session is not None))

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        for record in self.session.take(records, lane is None, now) if self.session else records:
            if is_greeting(record):
                self._take_greeting(record, now)
            elif not self.session or self.session.take([record], lane is None, now):
                self.context.drop("bad_record")

    def _held_bytes(self) -> int:
        return self._side.held_bytes + (self.session.held_bytes if self.session else 0)

    def _begin(self, now: float) -> None:
        prefix = self._new_prefix(one_way=False)
        self._tunnel = prefix.transfer
        self._side = DownstreamSide(
            self._downstream, prefix, self._traits, self, self.budget.queue_limit, now
        )
        self._timers.set(_Timer.HELLO, now)
        self._began = self._last_hello = now
        self._waiting_since = self._refused_since = self._broken_since = NEVER
        self._mismatch: str | None = None

    def _greet(self, now: float) -> None:
        self._timers.set(_Timer.WATCH, now + _WATCH_INTERVAL)
        if self._timers.expire(_Timer.HELLO, now):
            self._timers.set(_Timer.HELLO, now + min(KEEPALIVE, _FIRST_HELLO_WAIT + now - self._began))
            # The link keeps trying with the last one, so there is no need to pile them up.
            if self._side.is_drained(Lane.PROMPT):
                nonce = self.context.random_bytes(NONCE_SIZE)
                hello = Greeting(GreetingKind.HELLO, self._spec.transport, detail=REVISION)
                record = seal_greeting(self.context.key, self._tunnel, nonce, hello)
                self._side.take(self._traits, Lane.PROMPT, [record], now)
                self._last_hello = now
        is_refused = self._side.outlook(now).state.is_refusal
        self._refused_since = min(self._refused_since, now) if is_refused else NEVER
        self._waiting_since = min(self._waiting_since, now) if self.payload.is_busy else NEVER
        is_hopeless = bool(self._mismatch) or now >= self._refused_since + _REFUSAL_STANDS
        if is_hopeless or now >= self._began + _COMPLAIN_AFTER:
            self._complain(self._mismatch or self._explain(now), now)
        if self.payload.is_busy and (is_hopeless or now >= self._waiting_since + self._spec.timeout):
            self.payload.end(self._mismatch or self._explain(now))

    def _take_greeting(self, record: bytes, now: float) -> None:
        context, spec = self.context, self._spec
        try:
            word, transport, value, detail = open_greeting(context.key, self._tunnel, record)
        except MalformedError:
            context.drop("bad_record")
            return
        if word == GreetingKind.UNKNOWN and self.session:
            self.session.failure = "the exit has restarted, or has given this tunnel up"
            self.session.is_disowned = True
        elif word == GreetingKind.WELCOME and transport != spec.transport:
            self._mismatch = explain_mismatch(spec.transport, transport)
        elif word == GreetingKind.WELCOME and not (self.session or self._is_stopping):
            self._timers.stop(_Timer.HELLO)
            self.payload.rtt, self.payload.may_release = min(now - self._last_hello, 1.0), detail >= REVISION
            if spec.latency and detail < REVISION:
                warn(context, NO_ORDER, now)
            seals = SessionSeals.of(context.key, self._tunnel, value, backward=False)
            self.session = Session(
                context, self._side, self._traits, self.payload, seals, self.budget, spec.timeout, now
            )

    def _step_session(self, session: Session, now: float) -> None:
        payload = max(MIN_MTU - _IPV6_AND_UDP_HEADERS, self._side.outlook(now).max_payload)
        if payload <= self._narrowest or now >= self._narrowest_until:
            self._narrowest = min(payload, self._spec.max_payload)
            self._narrowest_until = now + _NARROWEST_LASTS
        session.set_record_size(record_size_for(self._narrowest, False, self.context.seal.size))
        session.step(now)
        if session.failure:
            self._end_session(session, session.failure, now)
        else:
            self._watch_way(session, now)

    def _watch_way(self, session: Session, now: float) -> None:
        """Nothing answers a datagram, so for UDP only the links can tell that the way is broken."""
        is_broken = bool(self._side.outlook(now).state)
        self._broken_since = min(self._broken_since, now) if is_broken else NEVER
        if is_broken or session.held_bytes or self._complaint:
            self._timers.set(_Timer.WATCH, now + _WATCH_INTERVAL)
        if max(session.silence(now), now - self._broken_since) >= _COMPLAIN_AFTER:
            # When a link is back, the exit's answer takes a moment longer.
            if is_broken or not self._complaint:
                self._complain(self._explain(now), now)
        elif self._complaint and session.is_confirmed and not (is_broken or session.silence(now)):
            self._complaint = None
            self.context.notice("tunnel up", "the tunnel is working", now, 0.0)

    def _end_session(self, session: Session, reason: str, now: float) -> None:
        """Nothing proves that no server has had a frame that was sent, so no such connection is spared."""
        if not session.is_disowned:
            reason = f"{reason} ({self._explain(now)})"
        if session.held_bytes and isinstance(self.payload, Connections):
            self.payload.doubt_since(session.waiting_since, reason)
        if self.payload.is_busy:
            self.context.notice("session", f"resetting connections: {reason}", now, 0.0)
        self.payload.end(reason, keeps_unsent=session.is_disowned or isinstance(self.payload, DatagramFlows))
        session.close()
        self.session, self._timers = None, Timers()
        self._side.close(now)
        self._begin(now)

    def _explain(self, now: float) -> str:
        route = self._side.route or self.context.routes[0]
        return explain_outlook(self._side.outlook(now), route, self.context.seal.keyed)

    def _complain(self, complaint: str, now: float) -> None:
        interval = NOTICE_INTERVAL if self._complaint else 0.0
        self._complaint = complaint
        self.context.notice(complaint, f"the tunnel is not working: {complaint}", now, interval)
