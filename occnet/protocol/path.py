"""What an outlet has measured of its link.

Each report names the highest sequence number that has arrived, and when. Joined with the record of what
was sent, that gives a point on the link's time line. Between two points, the bytes *sent* over the time
at the *far end* is the rate at which the link consumes traffic. Random loss does not change that rate,
and a queue does, which is what rate control needs to tell them apart.
"""

from collections import deque
from typing import NamedTuple

from occnet.wire.feedback import Arrivals

_MAX_UNACKNOWLEDGED_BATCHES = 8192
_MAX_POINTS = 512
_RTT_GAIN = 1 / 8


class Totals(NamedTuple):
    time: float = 0.0
    busy: float = 0.0  # time in which packets were waiting for the link
    size: int = 0  # bytes sent
    acknowledged: int = 0  # packets that have arrived or been lost
    lost: int = 0


class Point(NamedTuple):
    """One packet's passage, and the running totals up to it."""

    sent: float
    arrived: float  # by the far end's clock
    busy: float
    size: int
    packets: int
    received: int

    @property
    def delay(self) -> float:
        """One way, plus the unknown difference between the two clocks."""
        return self.arrived - self.sent


class _Batch(NamedTuple):
    last: int  # sequence number
    size: int  # bytes sent up to its end
    frame: int
    time: float
    busy: float


class Path:
    def __init__(self, first_sequence: int) -> None:
        self.points: deque[Point] = deque(maxlen=_MAX_POINTS)  # all from one life of the far end
        self.rtt = 0.0  # smoothed; 0 until measured
        self.least_rtt = 0.0
        self.reordering = 0.0
        self.frame = 1514
        self.acknowledged = 0
        self.acknowledged_size = 0
        self._first = self._next = first_sequence
        self._batches: deque[_Batch] = deque(maxlen=_MAX_UNACKNOWLEDGED_BATCHES)
        self._size = self._lost = 0
        self._busy = 0.0
        self._busy_since: float | None = None
        self._inlet: int | None = None
        self._last_heard: float | None = None

    @property
    def in_flight(self) -> int:
        return self._size - self.acknowledged_size

    def silence(self, now: float) -> float:
        if not self.in_flight:
            return 0.0
        return now - max(self._batches[0].time, self._last_heard or self._batches[0].time)

    def totals(self, now: float) -> Totals:
        return Totals(now, self._busy_until(now), self._size, self.acknowledged, self._lost)

    def loss_since(self, start: Totals) -> float:
        return min(1.0, max(0.0, (self._lost - start.lost) / max(1, self.acknowledged - start.acknowledged)))

    def note_demand(self, waiting: bool, now: float) -> None:
        self._busy = self._busy_until(now)
        self._busy_since = now if waiting else None

    def note_sent(self, count: int, frame: int, now: float) -> None:
        self._next += count
        self._size += count * frame
        self.frame = max(frame, self.frame) if count == 1 else frame
        self._batches.append(_Batch(self._next - 1, self._size, frame, now, self._busy_until(now)))

    def note_feedback(self, arrivals: Arrivals, now: float) -> bool:
        """Return whether the report adds a point."""
        packets = arrivals.highest + 1 - self._first
        if packets <= self.acknowledged:
            return False
        while self._batches[0].last < arrivals.highest:
            self._batches.popleft()
        batch = self._batches[0]
        size = max(self.acknowledged_size, batch.size - (batch.last - arrivals.highest) * batch.frame)
        point = Point(batch.time, arrivals.clock, batch.busy, size, packets, arrivals.received)
        if arrivals.inlet != self._inlet:
            self._inlet = arrivals.inlet
            self.points.clear()
        if self.points:
            self._lost += packets - self.acknowledged - (point.received - self.points[-1].received)
        self.points.append(point)
        self.acknowledged, self.acknowledged_size = packets, size
        self.reordering = arrivals.reordering
        self._last_heard = now
        rtt = max(1e-5, now - batch.time - arrivals.waited)
        self.least_rtt = min(self.least_rtt or rtt, rtt)
        self.rtt += (rtt - self.rtt) * (_RTT_GAIN if self.rtt else 1)
        return True

    def look_back(self, seconds: float, packets: int, at_most: float) -> Point:
        """The latest point that is so far behind the newest in both respects, or just `at_most` seconds."""
        newest = self.points[-1]
        for point in reversed(self.points):
            age = newest.arrived - point.arrived
            if age >= at_most or (age >= seconds and newest.packets - point.packets >= packets):
                break
        return point

    def _busy_until(self, now: float) -> float:
        return self._busy + (0.0 if self._busy_since is None else now - self._busy_since)
