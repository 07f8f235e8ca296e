"""What an outlet has measured of its link.

Each report names the highest sequence number that has arrived, and when. Joined with the record of what
was sent, that gives a point on the link's time line. Between two points, the bytes *sent* over the time
at the *far end* is the rate at which the link consumes traffic. Random loss does not change that rate,
and a queue does, which is what rate control needs to tell them apart.

Loss is tallied a little further back, at the report's frontier, where a packet that is only late has come.
"""

from bisect import bisect_left
from collections import deque
from operator import attrgetter
from typing import NamedTuple, TypeVar

from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.node import TICK
from occnet.wire.feedback import LinkReport

_MAX_UNACKNOWLEDGED_BATCHES = 8192
_MAX_POINTS = 512
_RTT_GAIN = 1 / 8
_RTT_MEMORY = 10.0
_STEP_GAIN = 1 / 8
_LONGEST_STEP = 0.04
_LEAST_DATA_FRAME = 512

# A gap this long, with this many packets in it, says nothing of the link as it is afterwards.
_OUTAGE_SECONDS = 1.0
_OUTAGE_PACKETS = 8


class Totals(NamedTuple):
    time: float = 0.0
    busy: float = 0.0  # time in which packets were waiting for the link
    size: int = 0  # bytes sent
    tallied: int = 0  # packets that have arrived or been lost
    lost: int = 0


class Point(NamedTuple):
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


class Tally(NamedTuple):
    """The running totals up to a packet whose forerunners' fates are known."""

    time: float  # when it was sent
    packets: int
    size: int
    received: int


class _Batch(NamedTuple):
    last: int  # sequence number
    size: int  # bytes sent up to its end
    frame: int
    time: float  # when its last packet leaves
    busy: float
    spacing: float


Mark = TypeVar("Mark", Point, Tally)


class LinkMeasurements:
    def __init__(self, first_sequence: int) -> None:
        # Both start again after an outage, and when the far end does.
        self.points: deque[Point] = deque(maxlen=_MAX_POINTS)
        self.tallies: deque[Tally] = deque(maxlen=_MAX_POINTS)
        self.rtt = 0.0  # smoothed; 0 until measured
        self.least_rtt = 0.0
        self._rtts = RecentMinimum()
        self.step = TICK  # how often the node sends, and so how large its bursts are
        self._stepped: float | None = None
        self.reordering = 0.0
        self.frame = 1514
        self.tallied = 0
        self.acknowledged_size = 0
        self._first = self._next = first_sequence
        self._highest = first_sequence - 1
        self._batches: deque[_Batch] = deque(maxlen=_MAX_UNACKNOWLEDGED_BATCHES)
        self._size = self._lost = 0
        self._busy = 0.0
        self._busy_since: float | None = None
        self._previous_hop: int | None = None

    @property
    def in_flight(self) -> int:
        return self._size - self.acknowledged_size

    def totals(self, now: float) -> Totals:
        return Totals(now, self._busy_until(now), self._size, self.tallied, self._lost)

    def loss_since(self, start: Totals) -> float:
        return min(1.0, max(0.0, (self._lost - start.lost) / max(1, self.tallied - start.tallied)))

    def note_demand(self, waiting: bool, now: float) -> None:
        if self._stepped is not None and now - self._stepped < _LONGEST_STEP:
            self.step += (now - self._stepped - self.step) * _STEP_GAIN
        self._stepped = now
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

    def note_feedback(self, link_report: LinkReport, now: float) -> bool:
        """Return whether the report adds a point."""
        if link_report.highest <= self._highest:
            return False
        self._highest = link_report.highest
        packets = link_report.highest + 1 - self._first
        if link_report.previous_hop != self._previous_hop or self._follows_outage(link_report.clock, packets):
            self._previous_hop = link_report.previous_hop
            self.points.clear()
            self.tallies.clear()
        batch, size = self._find(link_report.highest)
        self.acknowledged_size = max(self.acknowledged_size, size)
        self.points.append(Point(link_report.clock, packets, self.acknowledged_size, batch.time, batch.busy))
        self.reordering = link_report.reordering
        rtt = max(1e-5, now - batch.time - link_report.waited)
        self.least_rtt = self._rtts.add(rtt, now, _RTT_MEMORY)
        self.rtt += (rtt - self.rtt) * (_RTT_GAIN if self.rtt else 1)
        self._tally(link_report)
        return True

    def _follows_outage(self, time: float, packets: int) -> bool:
        previous = self.points[-1]
        return time - previous.time > _OUTAGE_SECONDS and packets - previous.packets >= _OUTAGE_PACKETS

    def _tally(self, link_report: LinkReport) -> None:
        packets = link_report.frontier + 1 - self._first
        if packets <= (self.tallies[-1].packets if self.tallies else 0):
            return
        while self._batches[0].last < link_report.frontier:
            self._batches.popleft()
        if self.tallies:
            previous = self.tallies[-1]
            self.tallied += packets - previous.packets
            self._lost += packets - previous.packets - (link_report.received - previous.received)
        batch, size = self._find(link_report.frontier)
        self.tallies.append(Tally(batch.time, packets, size, link_report.received))

    def _find(self, sequence: int) -> tuple[_Batch, int]:
        """The batch that held this packet, with the packet's own times, and the bytes sent up to it."""
        batch = self._batches[bisect_left(self._batches, sequence, key=attrgetter("last"))]
        earlier = (batch.last - sequence) * batch.spacing
        batch = batch._replace(time=batch.time - earlier, busy=max(0.0, batch.busy - earlier))
        return batch, batch.size - (batch.last - sequence) * batch.frame

    def _busy_until(self, now: float) -> float:
        return self._busy + (0.0 if self._busy_since is None else now - self._busy_since)


def look_back(marks: deque[Mark], seconds: float, packets: int, at_most: float) -> Mark:
    """The latest mark that is so far behind the newest in both respects, or just `at_most` seconds."""
    newest = marks[-1]
    for mark in reversed(marks):
        age = newest.time - mark.time
        if age >= at_most or (age >= seconds and newest.packets - mark.packets >= packets):
            break
    return mark
