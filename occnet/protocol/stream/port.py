"""One tunnel's exchange with one neighbour that answers: two lanes each way, and the statuses about them.

The code is the same towards either end. A status is sent when packets have come, and when the neighbour asks
for one. A port asks when it has waited too long for an acknowledgement or for room, so an idle one is silent.

A port is *confirmed* once a status has echoed the id of the link that it sends on. Only a neighbour that
receives at that address can know the id. Until then a port towards the entry sends no records, and no more
bytes than have come from there.
"""

from typing import Protocol

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.protocol.congestion.measurements import Totals
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.previous_hop import PreviousHop
from occnet.protocol.node import NEVER, Context
from occnet.protocol.outbound.feedback_link import FeedbackLink
from occnet.protocol.outbound.scheduler import Scheduler
from occnet.protocol.stream.builder import StreamBuilder
from occnet.protocol.stream.lanes import FeedbackLane
from occnet.protocol.stream.queue import MOST_NOTES, RecordSink
from occnet.protocol.stream.receiver import StreamReceiver
from occnet.protocol.stream.repairs import RepairPolicy, protection_for
from occnet.wire.data import sequences_of
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.status import LaneReport, Status, TunnelOutlook, parse_status

# A status costs both nodes a step. While a few prompt records come and none is missing, it waits for a pause.
_LAZY_PAUSE, _LAZY_DELAY, _LAZY_PACKETS = 0.04, 0.15, 64
_LAZY_SIZE = 512  # a longer packet counts as many, since the link's rate control then needs prompt reports
_STATUS_INTERVAL = 0.01
_STATUS_BITS = 8 * 160
_STATUS_SHARE = 0.3  # of the link's rate, at most
_MOST_GAPS = 200

_LEAST_PATIENCE, _MOST_PATIENCE = 0.06, 1.0
_BACKOFF = 0.2
_SILENT_AFTER = 0.5
_QUESTIONS_TO_A_CHECK = 4

# Notes are not acknowledged, but the link's count of bytes in flight must not creep up.
_NOTES_TO_A_QUESTION = 32

# By lane: the risk of waiting for the second repairs, and that of waiting for a resend.
_RISKS = {Lane.PROMPT: (5e-4, 2e-5), Lane.BULK: (1.0, 1e-3)}
_QUIET = {Lane.PROMPT: 0.05, Lane.BULK: 0.06}
# On a shorter link, mixing older records into a new one's repairs costs more time than it can save.
_RTT_WORTH_MIXING = 0.015
_LOSS_SAMPLE = 2000  # packets


class Neighbour(Protocol):
    """The way to a next hop, or back to a previous one."""

    scheduler: Scheduler
    feedback_link: FeedbackLink


class Port:
    """Its side gives the lanes their queues while this is the port in use."""

    def __init__(
        self,
        context: Context,
        neighbour: Neighbour,
        prefix: Prefix,
        traits: TunnelTraits,
        sink: RecordSink,
        now: float,
    ) -> None:
        self.neighbour = neighbour
        self.link = neighbour.feedback_link
        self.builder = StreamBuilder(context, self.link, prefix, traits)
        self.inbound: PreviousHop | None = None  # the link on which the neighbour sends
        self.is_confirmed = False
        self.refusal: HopState | None = None
        self._beyond = TunnelOutlook()
        self.last_heard = now
        self._context = context
        self._sink = sink
        self._backward = traits.backward
        self._loss_marks = [self.link.join(now)] * 2
        self.lanes = [
            FeedbackLane(self.builder, lane, self._protection(lane, 0.0), _QUIET[lane]) for lane in Lane
        ]
        self._receiver = StreamReceiver(context, one_way=False, backward=not traits.backward)
        self._notes: list[bytes] = []
        self._notes_sent = self._questions = 0
        self._latest_status = -1  # its sequence number
        self._echoed = -1  # the highest of this node's that a status has named
        self._told = TunnelOutlook()
        self._half_used = 0  # where the prompt lane has used half the room that it was told of
        self._lazy_due = NEVER
        self._limits = dict.fromkeys(Lane, 0)  # how far the neighbour has been told that it may send
        self._status_due = self._last_status = self._last_question = self._last_answer = -NEVER
        self._wants_answer = True
        self._waiting_since: float | None = now  # for any gain
        self._unanswered_since: float | None = now
        self._measure_loss(now)
        self._unreported, self._unreported_since = 0, NEVER  # packets
        self._deadline = -NEVER

    @property
    def held_bytes(self) -> int:
        return self._receiver.held_bytes + sum(lane.held_bytes for lane in self.lanes)

    @property
    def is_sending(self) -> bool:
        return self.lanes[0].has_turn or self.lanes[1].has_turn

    @property
    def is_waiting(self) -> bool:
        """Whether it has records that the neighbour has yet to take or to acknowledge."""
        return self.lanes[0].is_waiting or self.lanes[1].is_waiting

    def is_silent(self, now: float) -> bool:
        since = self._unanswered_since
        return since is not None and now - since > _SILENT_AFTER + 4 * (self.link.rtt or _SILENT_AFTER)

    def outlook(self, now: float) -> TunnelOutlook:
        """The way from here on, this link included."""
        if self.refusal or self.is_silent(now):
            return self._beyond._replace(state=self.refusal or HopState.SILENT, link=self.builder.prefix.hop)
        return self._beyond

    def ask(self) -> None:
        """Keep asking until the neighbour has answered."""
        self._wants_answer = True

    def refuse(self, reason: HopState, now: float) -> None:
        # Anyone could have said that the key is wrong, so that counts only while nothing better is heard.
        if reason != HopState.OTHER_KEY or not self.is_confirmed or self.is_silent(now):
            self.refusal, self._deadline, self._wants_answer = reason, -NEVER, False

    def send_notes(self, records: list[bytes]) -> None:
        if self.is_confirmed or not self._backward:
            self._notes = [*self._notes, *records][:MOST_NOTES]

    def receive(self, arrival: Arrival, now: float) -> None:
        self._deadline = -NEVER
        if arrival.prefix.kind == Kind.STREAM_STATUS:
            for row, sequence in zip(arrival.rows, sequences_of(arrival.rows).tolist(), strict=True):
                try:
                    status = parse_status(row[: -self._context.seal.size].tobytes())
                except MalformedError:
                    self._context.drop("malformed_feedback")
                else:
                    self._hear(status, arrival.previous_hop, sequence, len(row), now)
        elif arrival.previous_hop is not self.inbound:
            self._context.drop("unknown_link", len(arrival.rows))
        else:
            self.last_heard = now
            if self._receiver.add(arrival):
                self._unreported += len(arrival.rows) * (
                    1 if arrival.rows.shape[1] < _LAZY_SIZE else _LAZY_PACKETS // 4
                )

    def collect(self, now: float) -> None:
        lanes = self._receiver.collect(self._sink.take, now)
        if not lanes:
            return
        prompt = self._receiver.lanes[Lane.PROMPT].arrivals
        if (
            Lane.BULK in lanes
            or prompt.has_gaps
            or prompt.stop >= self._half_used
            or self._unreported > _LAZY_PACKETS
        ):
            self._owe_status(now)
        else:
            self._unreported_since = min(self._unreported_since, now)
            self._lazy_due = min(now + _LAZY_PAUSE, self._unreported_since + _LAZY_DELAY)

    def step(self, now: float) -> None:
        """Call before the scheduler's step."""
        prompt, bulk = self.lanes
        prompt.step(self.neighbour.scheduler, now)
        bulk.step(self.neighbour.scheduler, now)
        if self.is_waiting:
            self.link.ceilings[self] = self.builder.traits.assumptions.rate
        else:
            self.link.ceilings.pop(self, None)

    def control(self, now: float) -> list[Datagrams]:
        """Call after the scheduler's step, so that a status does not hold up a record."""
        datagrams = self._take_notes() if self._notes else []
        self._note_waiting(now)
        if self._status_due == NEVER and self.is_confirmed and self._has_news(now):
            self._owe_status(now)
        question_due = self._question_due()
        if now >= min(question_due, self._status_due, self._lazy_due):
            datagrams += self._status(now >= question_due or not self.is_confirmed, now)
            question_due = self._question_due()
        for datagram in datagrams:
            self.link.note_sent(datagram, now)
        self._deadline = min(
            question_due,
            self._status_due,
            self._lazy_due,
            self._receiver.forgets_at,
            self.lanes[0].rests_at(),
            self.lanes[1].rests_at(),
        )
        return datagrams

    def deadline(self) -> float:
        """At once if anything has come since the latest step."""
        return self._deadline

    def close(self, now: float) -> None:
        for lane in self.lanes:
            lane.close(now)
            self.neighbour.scheduler.remove(lane)
        self.link.ceilings.pop(self, None)
        self.link.leave(now)

    def _take_notes(self) -> list[Datagrams]:
        notes, self._notes = self._notes, []
        self._notes_sent += len(notes)
        if self._notes_sent >= _NOTES_TO_A_QUESTION:
            self._notes_sent, self._wants_answer = 0, True
        return [self.builder.note(record) for record in notes]

    def _hear(self, status: Status, inbound: PreviousHop, sequence: int, size: int, now: float) -> None:
        builder, report = self.link.builder, status.link_report
        if not (report and status.link == builder.id and report.highest < builder.next_sequence):
            report = None
        if report and inbound is not self.inbound and not self._backward:
            # The next hop has restarted, or has found this node at a new address.
            self.inbound, self._latest_status = inbound, -1
            self._receiver = StreamReceiver(self._context, one_way=False, backward=True)
        if status.backward == self._backward or inbound is not self.inbound or sequence < self._latest_status:
            self._context.drop("stale_feedback")
            return
        self._latest_status, self.last_heard = sequence, now
        self._context.counters.feedback_received += 1
        if status.asks:
            self._status_due = now
        if not report:
            return
        self.is_confirmed, self.refusal = True, None
        if report.highest > self._echoed:
            self._echoed, self._last_answer = report.highest, now
            self._wants_answer, self._unanswered_since = False, None
        self.link.hear(report, size, now)
        self._beyond = status.outlook._replace(
            max_payload=min(status.outlook.max_payload, self.link.max_payload)
        )
        self._measure_loss(now)
        gains = [
            lane.hear(heard, report.frontier) for lane, heard in zip(self.lanes, status.lanes, strict=True)
        ]
        if any(gains):
            self._waiting_since = None

    def _measure_loss(self, now: float) -> None:
        """Go by the latest few thousand packets, and err towards more loss while they are few."""
        totals, marks = self.link.measurements.totals(now), self._loss_marks
        if totals.tallied < marks[1].tallied:
            marks[:] = Totals(), Totals()
        elif totals.tallied - marks[1].tallied >= _LOSS_SAMPLE:
            marks[:] = marks[1], totals
        stated = self.link.likely_loss(self.builder.traits.assumptions.loss)
        lost, tallied = max(0, totals.lost - marks[0].lost), totals.tallied - marks[0].tallied
        loss = min(0.9, (lost + 1 + 16 * stated) / (tallied + 16))
        for lane, sender in zip(Lane, self.lanes, strict=True):
            sender.protection = self._protection(lane, loss)
            sender.repairs.mixes = self.link.measurements.least_rtt >= _RTT_WORTH_MIXING

    def _protection(self, lane: Lane, loss: float) -> RepairPolicy:
        return protection_for(float(f"{loss:.1e}"), *_RISKS[lane], self.builder.aperture)

    def _note_waiting(self, now: float) -> None:
        if not (self._wants_answer or self.is_waiting):
            self._waiting_since = None
            return
        if self._waiting_since is None:
            self._waiting_since = now
        if self._unanswered_since is None and self._last_asked() >= self._last_answer:
            self._unanswered_since = now

    def _last_asked(self) -> float:
        return max(self._last_question, self.lanes[0].last_sent, self.lanes[1].last_sent)

    def _question_due(self) -> float:
        if self._waiting_since is None:
            return NEVER
        asked, link = self._last_asked(), self.link
        # A lazy status may be lost, and the next one would come only when the window has long been full.
        is_pressed = 2 * link.in_flight() > link.controller.window()
        if is_pressed and asked >= self._last_answer > self._last_question:
            return -NEVER
        least = max(1.5 * link.rtt + (0.0 if is_pressed else _LEAST_PATIENCE), self._status_interval())
        return asked + max(least, min(_MOST_PATIENCE, _BACKOFF * (asked - self._waiting_since)))

    def _status_interval(self) -> float:
        return max(_STATUS_INTERVAL, _STATUS_BITS / (_STATUS_SHARE * self.link.pacer.rate))

    def _owe_status(self, earliest: float) -> None:
        if self._status_due == NEVER:
            self._status_due = max(earliest, self._last_status + self._status_interval())

    def _has_news(self, now: float) -> bool:
        """Whether the way ahead has changed, or the neighbour may be waiting for room that there now is."""
        if self._backward and self._sink.outlook(now) != self._told:
            return True
        for lane, limit in self._limits.items():
            if (
                limit <= self._receiver.lanes[lane].arrivals.stop + 1
                and self._sink.room(lane, self.link.rtt) > 2
            ):
                return True
        return False

    def _status(self, asks: bool, now: float) -> list[Datagrams]:
        lanes = tuple(
            LaneReport(receiver.arrivals.ack(_MOST_GAPS), self._sink.room(lane, self.link.rtt))
            for lane, receiver in zip(Lane, self._receiver.lanes, strict=True)
        )
        self._limits = {lane: lanes[lane].ack.stop + lanes[lane].room for lane in Lane}
        self._half_used = lanes[Lane.PROMPT].ack.stop + lanes[Lane.PROMPT].room // 2
        self._told = self._sink.outlook(now) if self._backward else TunnelOutlook()
        inbound = self.inbound
        # Only the listening socket can tell that datagrams come in fragments.
        report = inbound.link_report(now, self._context.unfragmented * self._backward) if inbound else None
        status = Status(self._backward, asks, lanes, self._told, inbound.link if inbound else 0, report)
        datagram = self.builder.status(status)
        datagrams = [self.link.builder.stamp_control(datagram)] if self._may_send(datagram) else []
        self._status_due = self._lazy_due = self._unreported_since = NEVER
        self._last_status, self._unreported = now, 0
        self._context.counters.feedback_sent += len(datagrams)
        if asks:
            self._last_question = now
            self._questions += 1
            doubts = not self.is_confirmed or self.is_silent(now)
            if doubts and not self._backward and self._questions % _QUESTIONS_TO_A_CHECK == 0:
                datagrams.append(self.link.builder.probe(self.builder.prefix.version_check()))
        return datagrams

    def _may_send(self, datagram: bytes) -> bool:
        if self.is_confirmed or not self._backward:
            return True
        return self.inbound is not None and self.inbound.afford(len(datagram) + self._context.seal.size)
