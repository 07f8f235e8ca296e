"""What a node has measured of the link to a next hop.

Each report names a sequence number that has arrived, and when. Joined with the record of what was sent, that
gives a *point* on the link's time line. Between two points, the bytes *sent* over the time at the *far end*
is the rate at which the link *consumes* traffic. Random loss does not change that rate, and a queue does,
which is what rate control needs to tell them apart.

Loss is counted in *tallies* a little further back, at the report's frontier, where a packet that is only late
has come.
"""

from bisect import bisect_left
from collections import deque
from operator import attrgetter
from typing import NamedTuple, Self, TypeVar

from occnet.datagrams import USUAL_FRAME
from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.congestion.parameters import MAX_SAMPLE_TIME, MEMORY, RATE_SAMPLE, SMOOTHING
from occnet.protocol.node import TICK
from occnet.wire.feedback import LinkReport

_MAX_UNACKNOWLEDGED_BATCHES = 8192
_MAX_POINTS = 512
_LEAST_DATA_FRAME = 512

# These keep quotients finite.
_LEAST_TIME = 1e-5
_LEAST_SURVIVAL = 0.01


class Totals(NamedTuple):
    """A link's running totals at one time."""

    time: float = 0.0
    busy: float = 0.0  # time in which packets were waiting for the link
    size: int = 0  # bytes sent
    tallied: int = 0  # packets that have arrived or been lost
    lost: int = 0


class DeliveryPoint(NamedTuple):
    """One packet's arrival, and the running totals up to it."""

    time: float  # by the far end's clock
    packets: int
    size: int
    sent: float
    busy: float

    @property
    def delay(self) -> float:
        """One way, plus the unknown difference between the two clocks."""
        return self.time - self.sent

    def rate_since(self, start: "DeliveryPoint") -> float:
        """At which the link has consumed traffic."""
        return 8 * (self.size - start.size) / max(self.time - start.time, _LEAST_TIME)


class Tally(NamedTuple):
    """The running totals up to a packet whose forerunners' fates are known."""

    time: float  # when it was sent
    packets: int
    size: int
    received: int

    def rate_since(self, start: "Tally") -> float:
        """At which the node has sent."""
        return 8 * (self.size - start.size) / max(self.time - start.time, TICK)


class LossSample(NamedTuple):
    """So many packets, of which so many were lost."""

    packets: float = 0.0
    lost: float = 0.0

    @classmethod
    def between(cls, start: Tally, stop: Tally) -> Self:
        packets = stop.packets - start.packets
        return cls(packets, min(packets, max(0, packets - (stop.received - start.received))))

    @property
    def survival(self) -> float:
        return max(_LEAST_SURVIVAL, 1 - self.lost / self.packets) if self.packets else 1.0

    @property
    def loss(self) -> float:
        return 1 - self.survival


class _Batch(NamedTuple):
    """Packets of one size that were sent in a row."""

    last: int  # sequence number
    size: int  # bytes sent up to its end
    frame: int
    time: float  # when its last packet leaves
    busy: float
    spacing: float


Mark = TypeVar("Mark", DeliveryPoint, Tally)


class LinkMeasurements:
    """Joins the record of what a link has sent with the reports that come back."""

    def __init__(self, first_sequence: int) -> None:
        # The points and tallies start again, in a new epoch, whenever the old ones say nothing of the new.
        self.epoch = 0
        self.points: deque[DeliveryPoint] = deque(maxlen=_MAX_POINTS)
        self.tallies: deque[Tally] = deque(maxlen=_MAX_POINTS)
        self.rtt = 0.0  # smoothed; 0 until measured
        self.least_rtt = 0.0
        self.report_gap = 0.0  # how much busy time one report covers; smoothed
        self.reordering = 0.0  # how late packets have come
        self.step = TICK  # how often the node sends
        self.frame = USUAL_FRAME
        self.tallied = 0
        self.acknowledged_size = 0
        self._rtts = RecentMinimum()
        self._first = self._next = first_sequence
        self._latest: LinkReport | None = None
        self._batches: deque[_Batch] = deque(maxlen=_MAX_UNACKNOWLEDGED_BATCHES)
        self._size = self._lost = 0
        self._busy = 0.0
        self._busy_since: float | None = None

    @property
    def in_flight(self) -> int:
        return self._size - self.acknowledged_size

    def totals(self, now: float) -> Totals:
        return Totals(now, self._busy_until(now), self._size, self.tallied, self._lost)

    def loss_since(self, start: Totals) -> float:
        return min(1.0, max(0.0, (self._lost - start.lost) / max(1, self.tallied - start.tallied)))

    def note_demand(self, waiting: bool, now: float) -> None:
        self._busy = self._busy_until(now)
        self._busy_since = now if waiting else None

    def note_sent(self, count: int, frame: int, now: float, leaves: float, spacing: float) -> None:
        """The last of these packets `leaves` soon after `now`, and the others `spacing` apart before it."""
        self._next += count
        self._size += count * frame
        self.frame = max(frame, self.frame) if frame < _LEAST_DATA_FRAME else frame
        self._batches.append(
            _Batch(self._next - 1, self._size, frame, leaves, self._busy_until(leaves), spacing)
        )

    def begin_epoch(self) -> None:
        self.epoch += 1
        self.points.clear()
        self.tallies.clear()

    def note_feedback(self, report: LinkReport, now: float) -> bool:
        """Return whether the report adds a point."""
        previous = self._latest
        if report.highest < (previous.highest if previous else self._first):
            return False
        self._latest, self.reordering = report, report.reordering
        if previous and self._breaks_with(previous, report):
            self.begin_epoch()
        highest = self._point(report.highest, report.clock)
        self.acknowledged_size = max(self.acknowledged_size, highest.size)
        point = highest
        if report.straggler:
            point = self._point(report.straggler.sequence, report.straggler.clock)
        is_new = not self.points or point.packets > self.points[-1].packets
        if is_new:
            self.points.append(point)
            self._time(point, report.clock + report.waited - point.time, now)
        if previous and report.highest > previous.highest:
            covered = max(0.0, highest.busy - self._point(previous.highest + 1, 0.0).busy)
            self.report_gap += (min(covered, MAX_SAMPLE_TIME) - self.report_gap) * SMOOTHING
        self._tally(report)
        return is_new

    def _breaks_with(self, previous: LinkReport, report: LinkReport) -> bool:
        """Whether the far end has restarted, times other packets than it did, or has been out of reach."""
        if report.previous_hop != previous.previous_hop or bool(report.straggler) != bool(previous.straggler):
            return True
        received = report.received - previous.received
        lost = report.frontier - previous.frontier - received
        return report.clock - previous.clock > MAX_SAMPLE_TIME and lost > received + RATE_SAMPLE

    def _time(self, point: DeliveryPoint, waited: float, now: float) -> None:
        rtt = max(_LEAST_TIME, now - point.sent - waited)
        self.least_rtt = self._rtts.add(rtt, now, MEMORY)
        self.rtt += (rtt - self.rtt) * (SMOOTHING if self.rtt else 1)

    def _tally(self, report: LinkReport) -> None:
        if report.frontier + 1 - self._first <= (self.tallies[-1].packets if self.tallies else 0):
            return
        while self._batches[0].last < report.frontier:
            self._batches.popleft()
        point = self._point(report.frontier, 0.0)
        if self.tallies:
            previous = self.tallies[-1]
            self.tallied += point.packets - previous.packets
            self._lost += point.packets - previous.packets - (report.received - previous.received)
        self.tallies.append(Tally(point.sent, point.packets, point.size, report.received))

    def _point(self, sequence: int, arrival: float) -> DeliveryPoint:
        batch = self._batches[bisect_left(self._batches, sequence, key=attrgetter("last"))]
        later = batch.last - sequence
        earlier = later * batch.spacing
        size = batch.size - later * batch.frame
        return DeliveryPoint(
            arrival, sequence + 1 - self._first, size, batch.time - earlier, max(0.0, batch.busy - earlier)
        )

    def _busy_until(self, now: float) -> float:
        return self._busy + (0.0 if self._busy_since is None else now - self._busy_since)


def look_back(marks: deque[Mark], seconds: float, packets: int = 0, at_least: int = 0) -> Mark:
    """The latest mark that is so far behind the newest in both respects.

    On a slow link it settles for `MAX_SAMPLE_TIME`, as long as that has `at_least` packets.
    """
    newest = marks[-1]
    for mark in reversed(marks):
        age, count = newest.time - mark.time, newest.packets - mark.packets
        if (age >= seconds and count >= packets) or (age >= MAX_SAMPLE_TIME and count >= at_least):
            break
    return mark
