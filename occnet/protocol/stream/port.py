"""One tunnel's exchange with one neighbour that answers: two lanes each way, and the statuses about them.

The code is the same towards either end. A status is a tunnel's report, and one that asks for an answer is its
probe.

A port is *confirmed* once a status has echoed the id of the link that it sends on. Only a neighbour that
receives at that address can know the id. Until then a port towards the entry sends no records, and no more
bytes than have come from there.
"""

from enum import Enum, auto
from functools import partial

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.link.exchange import Exchange
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.link.liveness import State
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import NEVER
from occnet.protocol.stream.builder import StreamBuilder
from occnet.protocol.stream.lanes import FeedbackLane
from occnet.protocol.stream.queue import MOST_NOTES, RecordSink
from occnet.protocol.stream.receiver import ReportingReceiver
from occnet.protocol.timers import Timers
from occnet.wire.data import sequences_of
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.status import Status, TunnelOutlook, parse_status

# A status may wait for a pause in the records, so a probe waits longer than that.
_PROBE_DELAY = 0.06
_FIRST_PROBE_DELAY = 0.25  # a round trip at 9600 bit/s
_STATUS_SHARE = 0.15  # of the link that they go on, at most

# An idle link is probed this often. That holds a NAT's mapping, and shows a restarted node the way back. On a
# line the entry's notes, which come a little sooner, do as well. Among paths only an answer will do, since a
# dead path must be known before it is needed; so there the node at the other end probes too.
_KEEPALIVE, _KEEPALIVE_BACK = 5.25, 6.0


class _Timer(Enum):
    """A port's own timers. Its neighbour times the probes, and its receiver the statuses."""

    STEP = auto()  # something has come, or a lane or the receiver has fallen quiet
    KEEPALIVE = auto()


class Port(Exchange):
    """Its side gives the lanes their queues while this port is in use, and says when it is on standby."""

    def __init__(
        self, neighbour: Neighbour, prefix: Prefix, traits: TunnelTraits, sink: RecordSink, now: float
    ) -> None:
        super().__init__(prefix, now)
        self.neighbour = neighbour
        self.link = neighbour.link
        neighbour.open(self, now)
        self.builder = StreamBuilder(neighbour.context, self.link, prefix, traits)
        self.lanes = [FeedbackLane(self.builder, lane, partial(neighbour.note_data, self)) for lane in Lane]
        self.receiver = ReportingReceiver(neighbour.context, sink, not traits.backward, None, now)
        self.beyond = TunnelOutlook()  # as the neighbour tells it
        self._told = TunnelOutlook()
        self._changed = self._last_status = now
        self._sink = sink
        self._notes: list[bytes] = []
        self._wants_answer = True
        self._known_state = self._state
        self._timers: Timers[_Timer] = Timers()
        self._timers.set(_Timer.STEP, -NEVER)
        self.last_asked = -NEVER

    @property
    def is_confirmed(self) -> bool:
        return self.has_report

    @property
    def held_bytes(self) -> int:
        return self.receiver.held_bytes + sum(lane.held_bytes for lane in self.lanes)

    @property
    def is_sending(self) -> bool:
        return self.lanes[0].has_turn or self.lanes[1].has_turn

    @property
    def is_waiting(self) -> bool:
        """Whether it has records that the neighbour has yet to take or to acknowledge."""
        return self.lanes[0].is_waiting or self.lanes[1].is_waiting

    @property
    def wants_report(self) -> bool:
        return self.is_waiting or (self._wants_answer and not self.refusal)

    @property
    def latency(self) -> float | None:
        """The entry's --latency, if it has one."""
        return self.builder.traits.latency or self.beyond.latency or self._told.latency

    def outlook(self) -> TunnelOutlook:
        """The way from here on, this link included."""
        state, link, max_payload, rtt, latency = self.beyond
        if (own := self.neighbour.state_for(self)) or self.neighbour.liveness.is_down:
            state, link = own or HopState.SILENT, self.prefix.hop
        elif not self.is_confirmed:
            link = self.prefix.hop
        max_payload = min(max_payload, self.link.max_payload)
        return TunnelOutlook(state, link, max_payload, self.link.rtt + (rtt or 0.0), latency)

    def renumber(self, hop: int) -> None:
        self.prefix = self.prefix._replace(hop=hop)
        self.builder.prefix = self.builder.prefix._replace(hop=hop)

    def ask(self, now: float) -> None:
        """Probe until the neighbour has answered."""
        if not self.wants_report:
            self.quiet_since = now
        self._wants_answer = True

    def keep_alive(self, now: float) -> None:
        """Call in each step, for as long as the port may be needed."""
        if self._timers.expire(_Timer.KEEPALIVE, now):
            self.ask(now)
        if not self._wants_answer:
            self._timers.set_by(_Timer.KEEPALIVE, now + (_KEEPALIVE_BACK if self._backward else _KEEPALIVE))

    def send_notes(self, records: list[bytes]) -> None:
        if not self.neighbour.is_silent:
            self._notes = [*self._notes, *records][:MOST_NOTES]

    def receive(self, arrival: Arrival, now: float) -> None:
        context = self.neighbour.context
        self._timers.set(_Timer.STEP, -NEVER)
        self._timers.stop(_Timer.KEEPALIVE)
        if arrival.prefix.kind == Kind.STREAM_STATUS:
            for row, sequence in zip(arrival.rows, sequences_of(arrival.rows).tolist(), strict=True):
                try:
                    status = parse_status(row[: -context.seal.size].tobytes())
                except MalformedError:
                    context.drop("malformed_feedback")
                else:
                    self._hear(status, arrival.incoming, sequence, len(row), now)
        elif arrival.incoming is self.receiver.link:
            self.neighbour.note_traffic(arrival.rows, now)
            self.receiver.add_packets(arrival, now)
        else:
            context.drop("unknown_link", len(arrival.rows))

    def step(self, now: float) -> None:
        """Call before the neighbour's step."""
        self._known_state = self._state
        for lane in self.lanes:
            lane.step(self.neighbour.scheduler, now)
            if self.refusal:  # it only probes, until it is let in
                lane.has_turn = False
                self.neighbour.scheduler.remove(lane)
        if self.is_waiting:
            self.link.ceilings[self] = self.builder.traits.assumptions.rate
        else:
            self.link.ceilings.pop(self, None)

    def control(self, now: float) -> list[Datagrams]:
        """Call after the neighbour's step, so that a status does not hold up a record."""
        notes, self._notes = self._notes, []
        if self.refusal:
            notes, self.receiver.timer.wanted_at = [], NEVER
        datagrams = [self.builder.note(record, self._is_in_doubt) for record in notes]
        if notes and not self.prefix.forked:
            self._timers.set(_Timer.KEEPALIVE, now + _KEEPALIVE)
        if self.is_confirmed and not self.refusal:
            self.receiver.offer_room(self.link.rtt)
            if self._news(now).differs_from(self._told):
                self.ask(now)
                self._changed = now
            elif (
                self.quiet_since > self._last_status
                and now > 2 * self._last_status - self._changed + _FIRST_PROBE_DELAY
            ):
                # Only a later record may have been answered, so news is repeated ever less often.
                self.receiver.timer.want()
        timer = self.receiver.timer
        if now >= timer.deadline():
            datagrams += self._statuses(timer.copies, now, asks=not self.is_confirmed)
        for datagram in datagrams:
            self.link.note_sent(datagram, now)
        if datagrams and self.link.is_half_full:  # nothing else would take these off the bytes in flight
            self.ask(now)
        self._timers.expire(_Timer.KEEPALIVE, now)  # if it is still running, the port is not needed
        rests_at = min(self.lanes[0].rests_at(), self.lanes[1].rests_at())
        self._timers.set(_Timer.STEP, min(rests_at, self.receiver.forgets_at))
        return datagrams

    def deadline(self) -> float:
        if self._known_state != self._state:
            return -NEVER
        return min(self._timers.deadline(), self.receiver.timer.deadline())

    def close(self, now: float) -> None:
        for lane in self.lanes:
            lane.close(now)
            self.neighbour.scheduler.remove(lane)
        self.neighbour.close(self, now)

    def least_wait(self) -> float:
        if not self.link.rtt:
            return _FIRST_PROBE_DELAY
        # Should a status that waited be lost, nothing else would open a window that has just filled.
        is_blocked = self.link.is_backlogged and not self.link.waits_for_pacer
        if is_blocked and self.last_asked == self.quiet_since:
            return self.link.rtt / 2
        return 1.5 * self.link.rtt + max(_PROBE_DELAY, 2 * self.link.packet_time)

    def make_probe(self, now: float) -> list[Datagrams]:
        return self._statuses(1, now, asks=True, is_padded=self._is_in_doubt)

    def make_train(self, count: int, now: float) -> list[Datagrams]:
        """Only for records that wait, since the neighbour may have restarted under another name."""
        return self._statuses(count, now, asks=True) if self.is_waiting else []

    @property
    def _state(self) -> tuple[State, HopState | None]:
        return self.neighbour.liveness.state, self.refusal

    @property
    def _backward(self) -> bool:
        return self.builder.traits.backward

    @property
    def _is_in_doubt(self) -> bool:
        """Whether the next hop may have restarted, and so answers no more bytes than it gets."""
        is_answering = self.is_confirmed and self.neighbour.liveness.state == State.ANSWERING
        return not (self._backward or is_answering)

    def _hear(self, status: Status, incoming: IncomingLink, sequence: int, size: int, now: float) -> None:
        context, builder, report = self.neighbour.context, self.link.builder, status.link_report
        if not (report and status.link == builder.id and report.highest < builder.next_sequence):
            report = None
        if report and incoming is not self.receiver.link and not self._backward:
            # The next hop has restarted, or has found this node at a new address.
            self.receiver = ReportingReceiver(context, self._sink, True, incoming, now)
        if status.backward == self._backward or not self.receiver.add_status(status, incoming, sequence, now):
            context.drop("stale_feedback")
            return
        self.beyond = status.outlook
        if report:
            self.neighbour.hear(self, report, size, now)
            self._wants_answer &= self.neighbour.liveness.asked_since < NEVER
            for lane, heard in zip(self.lanes, status.lanes, strict=True):
                lane.hear(heard, report.frontier)
                lane.protect(self.latency)

    def _news(self, now: float) -> TunnelOutlook:
        """What lies beyond this node, seen from the neighbour."""
        state, link, max_payload, rtt, latency = self._sink.outlook(now)
        if self._backward:  # the entry sizes the records of both directions
            return TunnelOutlook(state, link, min(max_payload, self.link.max_payload), rtt)
        if self.is_standby:
            state = state or HopState.CLOSED
        return TunnelOutlook(state, link, max_payload, rtt, self.builder.traits.latency or latency)

    def _statuses(self, count: int, now: float, asks: bool, is_padded: bool = False) -> list[Datagrams]:
        self._told, self._last_status, incoming = self._news(now), now, self.receiver.link
        status = Status(
            self._backward,
            asks,
            self.receiver.report(self.link.rtt),
            self._told._replace(rtt=self._told.rtt or 0.0),
            incoming.link if incoming else 0,
            incoming.link_report(now) if incoming else None,
            self.link.return_path.report_rate(now),
        )
        datagram = self.builder.status(status, is_padded)
        size = len(datagram) + self.neighbour.context.seal.size
        is_free = self.is_confirmed or not self._backward
        statuses = [
            self.link.builder.stamp_control(datagram)
            for _ in range(count)
            if is_free or (incoming and incoming.afford(size))
        ]
        self.receiver.timer.note_sent(incoming, statuses, now, _STATUS_SHARE * self.link.pacer.rate)
        self.neighbour.context.counters.feedback_sent += len(statuses)
        return statuses
