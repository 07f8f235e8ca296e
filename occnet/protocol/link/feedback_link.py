"""The link to a neighbour that answers: what its reports say of it, and the rate that follows from that."""

from occnet.datagrams import Datagrams
from occnet.protocol.congestion.controller import make_controller
from occnet.protocol.congestion.measurements import LinkMeasurements, Totals
from occnet.protocol.congestion.parameters import INITIAL_RATE
from occnet.protocol.congestion.return_path import ReturnPath
from occnet.protocol.link.link import Link
from occnet.protocol.link.pacer import Pacer
from occnet.protocol.link.proven_rate import ProvenRate
from occnet.protocol.node import NEVER, Context, Route
from occnet.protocol.path_mtu.black_holes import BlackHoleDetector
from occnet.wire.feedback import HopReport, HopState, LinkReport

# After this long out of use, what was learnt about the link is no longer trusted.
_FORGET_AFTER = 10.0

_PACKETS_TO_MEASURE = 64
_LOSS_UNTIL_MEASURED = 0.2
_LOSS_SAMPLE = 2000  # packets
_MOST_LOSS = 0.9
_BUSY_TIME = 0.1  # after which the controller's rate is no longer a guess

# An answer waits for a packet to cross the link, however slow that may turn out, and for some that are lost.
_LONGEST_PACKET_TIME = 1.3
_PACKETS_TO_AN_ANSWER = 3


class FeedbackLink(Link):
    """Shared by all flows with feedback to one neighbour."""

    def __init__(
        self, context: Context, route: Route, rate: float | None, expected_loss: float | None
    ) -> None:
        super().__init__(context, route, make_controller(LinkMeasurements(0)))
        self._own_rate = rate
        self._expected_loss = expected_loss
        # The rate that each flow's sender has set, for the flows that have something to send.
        self.ceilings: dict[object, float | None] = {}
        self._ceiling = rate
        self.last_used = -NEVER
        self._unfragmented = 0
        self._sizing = context.sizing
        self._size_limit: int | None = None
        self._black_holes = BlackHoleDetector(self.builder.next_sequence)
        self.return_path = ReturnPath()
        self._has_been_busy = False
        self._loss_marks: tuple[Totals, Totals]  # the two latest starts of a sample
        self._start_afresh(0.0)

    @property
    def rtt(self) -> float:
        return self.measurements.rtt

    @property
    def loss(self) -> float:
        return self.measurements.loss_since(Totals())

    @property
    def packet_time(self) -> float:
        return 8 * self.frame / self.pacer.rate

    @property
    def answer_time(self) -> float:
        """How long it should take to hear of a packet."""
        slowest = min(_LONGEST_PACKET_TIME, 8 * self.frame / self.proven_rate)
        return self.rtt + slowest + _PACKETS_TO_AN_ANSWER * self.packet_time

    @property
    def proven_rate(self) -> float:
        """What the link is sure to carry. Unlike the controller's rate, it is never a guess."""
        return self.pacer.rate if self._has_been_busy else min(self.pacer.rate, self._proven.rate)

    @property
    def is_half_full(self) -> bool:
        return 2 * self.in_flight() > self.controller.window()

    def likely_loss(self, declared: float | None) -> float:
        """The measured loss, or until there is one, the best that has been stated."""
        if self.measurements.tallied >= _PACKETS_TO_MEASURE:
            return self.loss
        return next(p for p in (self._expected_loss, declared, _LOSS_UNTIL_MEASURED) if p is not None)

    def recent_loss(self, declared: float | None) -> float:
        """Of the latest few thousand packets. While they are few, it errs towards more."""
        totals, start = self.measurements.totals(0.0), self._loss_marks[0]
        lost, tallied = max(0, totals.lost - start.lost), totals.tallied - start.tallied
        guessed = max(0, _PACKETS_TO_MEASURE - tallied) / 4
        likely = lost + lost**0.5 + guessed * self.likely_loss(declared)
        return min(_MOST_LOSS, likely / (tallied + guessed))

    def take_up(self, now: float) -> None:
        """It has been out of use until now."""
        if now - self.last_used > _FORGET_AFTER:
            self._start_afresh(now)

    def begin_step(self, now: float) -> None:
        if self.ceilings and not self._own_rate:
            inherited = self.ceilings.values()
            self._ceiling = None if None in inherited else sum(filter(None, inherited))
        self.controller.limit_to(self._ceiling)
        self.measurements.step = self.route.step
        super().begin_step(now)

    def note_sent(self, batch: Datagrams, now: float) -> None:
        super().note_sent(batch, now)
        self._black_holes.note_sent(*batch.rows.shape)
        self._proven.note_sent(len(batch.rows), self.frame_of(batch), now)
        leaves = max(now, self.route.free_at - batch.spacing)
        self.measurements.note_sent(len(batch.rows), self.frame_of(batch), now, leaves, batch.spacing)

    def end_step(self, now: float) -> None:
        self.measurements.note_demand(self.waits_for_pacer, now)
        super().end_step(now)

    def in_flight(self) -> int:
        return self.measurements.in_flight

    def hear(self, report: LinkReport, size: int, now: float) -> None:
        """Take in a report that came in a datagram of `size` bytes."""
        self._unfragmented = report.unfragmented
        self._proven.hear(report, now)
        self._watch_size(report, now)
        self.return_path.note_report(report, size, self.route.step, now)
        if self.measurements.note_feedback(report, now):
            self.controller.update(now)
            self._has_been_busy |= (
                self.measurements.points[-1].busy > _BUSY_TIME
                and self.measurements.tallied > _PACKETS_TO_MEASURE
            )
        if self.measurements.tallied - self._loss_marks[1].tallied >= _LOSS_SAMPLE:
            self._loss_marks = self._loss_marks[1], self.measurements.totals(now)

    def hop_report(self, state: HopState, start: Totals, now: float) -> HopReport:
        """This link, as it has been since `start`."""
        totals = self.measurements.totals(now)
        elapsed, busy = totals.time - start.time, totals.busy - start.busy
        bits = 8 * (totals.size - start.size)
        return HopReport(
            state,
            busy=max(0.0, min(1.0, busy / elapsed)) if elapsed > 0 else 0.0,
            loss=self.measurements.loss_since(start),
            capacity=bits / busy if busy > 0.5 * elapsed > 0.25 else self.pacer.rate,
            rate=bits / elapsed if elapsed > 0 else 0.0,
            max_payload=self.max_payload,
            rtt=self.rtt,
        )

    @property
    def max_payload(self) -> int:
        """The interface and a search give exact figures. Fragments show a router, but in steps of 8."""
        local = min(self._size_limit or 0xFFFF, self.route.max_payload or 0xFFFF)
        return self._unfragmented if 0 < self._unfragmented <= local - 8 else local

    def _watch_size(self, report: LinkReport, now: float) -> None:
        if doubted := self._black_holes.hear(report):
            self._sizing.doubt(self.route.id, doubted, now)
        before, self._size_limit = self._size_limit, self._sizing.limit_to(self.route.id)
        if self._size_limit and self._size_limit < (before or NEVER):  # the losses were not congestion
            self.measurements.begin_epoch()
            if self.pacer.rate < 2 * INITIAL_RATE:
                self.controller = make_controller(self.measurements)

    def _start_afresh(self, now: float) -> None:
        self.measurements = LinkMeasurements(self.builder.next_sequence)
        self.controller = make_controller(self.measurements)
        self.pacer = Pacer(self.controller.pace(now), self.route)
        self._ceiling = self._own_rate
        self._loss_marks = Totals(), Totals()
        self._proven, self._has_been_busy = ProvenRate(self.builder.next_sequence), False
