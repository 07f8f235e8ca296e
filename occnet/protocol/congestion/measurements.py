"""What a node has measured of the link to a neighbour.

Each report names a sequence number that has arrived, and when. Joined with the record of what was sent, that
gives a *point* on the link's time line. Between two points, the bytes *sent* over the time at the *far end*
is the rate at which the link *consumes* traffic. Random loss does not change that rate, and a queue does,
which is what rate control needs to tell them apart.

Loss is *tallied* a little further back, at the report's frontier, where a packet that is only late has come.

An outage says nothing of the link's rate, delay or loss, so no measurement reaches across one.
"""

import math
from bisect import bisect_left
from collections import deque
from operator import attrgetter
from typing import NamedTuple

from occnet.datagrams import USUAL_FRAME
from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.congestion.parameters import (
    MAX_SAMPLE_TIME,
    MAX_SPAN,
    MEMORY,
    MIN_SPAN,
    MISSED_REPORTS,
    SMOOTHING,
)
from occnet.protocol.node import TICK
from occnet.wire.feedback import LinkReport, Straggler

# A rate is measured over at least so many packets, and steps, so that one more or less matters little.
_RATE_SAMPLE, _SPAN_STEPS = 8, 4
# It shows what the link can carry only if packets were waiting for this share of its time.
_BUSY = 0.8

_MAX_UNACKNOWLEDGED_BATCHES = 8192
_MAX_POINTS = 512
_LEAST_DATA_FRAME = 512
_LEAST_TIME = 1e-5  # keeps quotients finite


class Totals(NamedTuple):
    """A link's running totals at one time."""

    time: float = 0.0
    busy: float = 0.0  # time in which packets were waiting for the link
    size: int = 0  # bytes sent
    tallied: int = 0  # packets that have arrived or been lost
    lost: int = 0


class Point(NamedTuple):
    """One packet's arrival, and the running totals up to it."""

    time: float  # by the far end's clock
    sequence: int
    size: int
    sent: float
    busy: float
    tallied: int
    lost: int

    @property
    def delay(self) -> float:
        """One way, plus the unknown difference between the two clocks."""
        return self.time - self.sent

    def rate_since(self, start: "Point") -> float:
        """At which the link has consumed traffic."""
        return 8 * (self.size - start.size) / max(self.time - start.time, _LEAST_TIME)


class Sample(NamedTuple):
    """What the latest reports show."""

    now: float
    consumed: float
    was_busy: bool
    round: float  # the time that a change of rate takes to show in the reports


class _Batch(NamedTuple):
    """Packets of one size that were sent in a row."""

    last: int  # sequence number
    size: int  # bytes sent up to its end
    frame: int
    time: float  # when its last packet leaves
    busy: float
    spacing: float


class _Outages:
    """Finds the reports that tell of packets which an outage has lost or held up."""

    def __init__(self) -> None:
        self._heard = -math.inf
        self._usual_wait = MAX_SAMPLE_TIME  # for a report that is due
        self._first_after, self._over_at = 0, -math.inf

    def affect(self, report: LinkReport, oldest: Point, next_sequence: int, rtt: float, now: float) -> bool:
        """Whether this is one. `oldest` is the first packet that no earlier report has covered."""
        wait, self._heard = now - max(self._heard, oldest.sent + rtt), now
        is_overdue = wait > MAX_SPAN + MISSED_REPORTS * self._usual_wait
        if is_overdue and next_sequence - oldest.sequence > _RATE_SAMPLE:  # a few may be lost by chance
            # Packets that take longer than this to clear are in the queue of a link that has become slower.
            self._first_after, self._over_at = next_sequence, now + MAX_SAMPLE_TIME
        self._usual_wait = max(min(wait, MAX_SAMPLE_TIME), (1 - SMOOTHING) * self._usual_wait)
        return report.frontier < self._first_after and now < self._over_at


class LinkMeasurements:
    """Joins the record of what a link has sent with the reports that come back."""

    def __init__(self, first_sequence: int) -> None:
        self.epoch = 0  # counts the times that all earlier points have ceased to say anything of the link
        self.points: deque[Point] = deque(maxlen=_MAX_POINTS)  # since the latest epoch or outage
        self.rtt = 0.0  # smoothed; 0 until measured
        self.least_rtt = 0.0
        self.report_gap = 0.0  # how much busy time one report covers; smoothed
        self.step = TICK  # how often the node sends
        self.frame = USUAL_FRAME
        self.reordering = 0.0  # how late packets have come
        self._first = self.next_sequence = first_sequence
        self.tallied = self._lost = 0
        self.acknowledged_size = self._size = 0
        self.proven_size = 0  # acknowledged, outages apart
        self._latest: LinkReport | None = None
        self._rtts = RecentMinimum()
        self._batches: deque[_Batch] = deque(maxlen=_MAX_UNACKNOWLEDGED_BATCHES)
        self._counted = 0, 0  # the frontier and the packets received, as of the newest point
        self._outages = _Outages()
        self._busy = 0.0
        self._busy_since: float | None = None

    @property
    def in_flight(self) -> int:
        return self._size - self.acknowledged_size

    def totals(self, now: float) -> Totals:
        return Totals(now, self._busy_until(now), self._size, self.tallied, self._lost)

    def loss_since(self, start: Totals) -> float:
        return min(1.0, max(0.0, (self._lost - start.lost) / max(1, self.tallied - start.tallied)))

    def look_back(self, seconds: float, packets: int = 0, at_least: int = 0, gaps: int = 0) -> list[Point]:
        """The latest points that cover so many seconds, packets and gaps between reports.

        On a slow link it settles for `MAX_SAMPLE_TIME`, as long as that has `at_least` packets.
        """
        newest, points = self.points[-1], []
        for point in reversed(self.points):
            points.append(point)
            age, count = newest.time - point.time, newest.sequence - point.sequence
            is_enough = age >= seconds and count >= packets
            if len(points) > gaps and (is_enough or (age >= MAX_SAMPLE_TIME and count >= at_least)):
                break
        return points[::-1]

    def span(self, is_starting: bool) -> float:
        """The time to measure a rate over. At the start, being soon matters more than being exact."""
        if is_starting:
            return max(self.step, min(MIN_SPAN, self.least_rtt / 2))
        return min(MAX_SPAN, max(MIN_SPAN, _SPAN_STEPS * self.step, self.least_rtt / 2))

    def sample(self, span: float, now: float) -> Sample | None:
        start, newest = self.look_back(span, _RATE_SAMPLE)[0], self.points[-1]
        is_sparse = newest.sequence - start.sequence < _RATE_SAMPLE / 2
        if newest.time - start.time <= (MAX_SPAN if is_sparse else 0):
            return None
        was_busy = newest.busy - start.busy >= _BUSY * (newest.sent - start.sent)
        return Sample(
            now, newest.rate_since(start), was_busy, self.least_rtt + span + self.report_gap + self.step
        )

    def note_demand(self, waiting: bool, now: float) -> None:
        self._busy = self._busy_until(now)
        self._busy_since = now if waiting else None

    def note_sent(self, count: int, frame: int, now: float, leaves: float, spacing: float) -> None:
        """The last of these packets `leaves` soon after `now`, and the others `spacing` apart before it."""
        self.next_sequence += count
        self._size += count * frame
        self.frame = max(frame, self.frame) if frame < _LEAST_DATA_FRAME else frame
        self._batches.append(
            _Batch(self.next_sequence - 1, self._size, frame, leaves, self._busy_until(leaves), spacing)
        )

    def begin_epoch(self) -> None:
        self.epoch += 1
        self.points.clear()

    def note_feedback(self, report: LinkReport, now: float) -> bool:
        """Return whether the report adds a point."""
        previous = self._latest or report._replace(highest=self._first - 1)
        if report.highest < max(previous.highest, self._first):
            return False
        self._latest, self.reordering = report, report.reordering
        if report.identity != previous.identity or bool(report.straggler) != bool(previous.straggler):
            self.begin_epoch()  # the far end has restarted, or times other packets than it did
        if report.highest == previous.highest and not report.straggler:
            return False
        highest = self._point(report.highest, report.clock)
        oldest = self._point(min(previous.highest + 1, report.highest), 0.0)
        news, self.acknowledged_size = highest.size - self.acknowledged_size, highest.size
        rtt = self.rtt or now - highest.sent - report.waited
        if self._outages.affect(report, oldest, self.next_sequence, rtt, now):
            self.points.clear()
            return False
        self.proven_size += news if self.rtt else min(news, report.received * self.frame)
        self.report_gap += (min(highest.busy - oldest.busy, MAX_SAMPLE_TIME) - self.report_gap) * SMOOTHING
        return self._add_point(report, now)

    def _add_point(self, report: LinkReport, now: float) -> bool:
        timed = report.straggler or Straggler(report.highest, report.clock)
        if self.points and timed.sequence <= self.points[-1].sequence:
            return False
        frontier, received = self._counted
        if self.points and report.frontier > frontier:
            self.tallied += report.frontier - frontier
            self._lost += report.frontier - frontier - (report.received - received)
        if report.frontier > frontier or not self.points:
            self._counted = report.frontier, report.received
        self.points.append(point := self._point(timed.sequence, timed.clock))
        while self._batches[0].last < min(report.frontier, timed.sequence):
            self._batches.popleft()
        rtt = max(_LEAST_TIME, now - point.sent - (report.clock + report.waited - point.time))
        self.least_rtt = self._rtts.add(rtt, now, MEMORY)
        self.rtt += (rtt - self.rtt) * (SMOOTHING if self.rtt else 1)
        return True

    def _point(self, sequence: int, arrival: float) -> Point:
        batch = self._batches[bisect_left(self._batches, sequence, key=attrgetter("last"))]
        later = batch.last - sequence
        earlier = later * batch.spacing
        size, busy = batch.size - later * batch.frame, max(0.0, batch.busy - earlier)
        return Point(arrival, sequence, size, batch.time - earlier, busy, self.tallied, self._lost)

    def _busy_until(self, now: float) -> float:
        return self._busy + (0.0 if self._busy_since is None else now - self._busy_since)
