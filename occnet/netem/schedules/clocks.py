"""Relates the clocks at the two ends of a link, from the packets that crossed it.

A packet's apparent delay is its true delay plus the difference between the clocks. The quickest packets all
took the link's least delay, so the line that touches the apparent delays from below has the clocks' drift for
its slope. Its height is their offset plus that least delay, and packets that go one way cannot tell those two
apart. So the height is taken for the delay if it could be one. Otherwise the delay is half the round trip,
or, on a one-way link, zero.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from occnet.netem.ticks import Floats

# Four times what NTP corrects. A steeper line comes from the link, whose queue has grown or drained.
MAX_DRIFT = 2e-3
# A line that rises or falls by less than this in all, in seconds, shows only noise.
_LEAST_GAIN = 0.005
# Without a round trip to go by, clocks count as agreeing if they make the least delay no longer than this.
LONGEST_LIKELY_DELAY = 1.0

_STRETCHES = 512  # only the quickest packet of each can touch the line
_ROUNDING = 0.001  # times of sending are no more exact than this


class Basis(Enum):
    """Where the least delay comes from."""

    CLOCKS = "the clocks agree"
    ROUND_TRIP = "half the round trip"
    UNKNOWN = "one-way, so unknown"


class ClockFit(NamedTuple):
    """The far clock reads `near + offset + drift * (near - origin)`."""

    origin: float
    offset: float
    drift: float
    least_delay: float
    basis: Basis

    def to_near(self, far: Floats) -> Floats:
        return self.origin + (far - self.offset - self.origin) / (1 + self.drift)


def fit_clocks(sent: Floats, arrived: Floats, round_trips: Floats) -> ClockFit:
    """From the packets that arrived, in order of sending. `round_trips` is NaN where none was noted."""
    origin = sent.item(0)
    elapsed, apparent = sent - origin, arrived - sent
    drift = _slope_from_below(elapsed, apparent)
    drift = drift if abs(drift) <= MAX_DRIFT and abs(drift) * elapsed.item(-1) >= _LEAST_GAIN else 0.0
    level = apparent - drift * elapsed
    height = float(level.min())
    noted = np.isfinite(round_trips)
    # A round trip includes the queue that its packet met.
    unqueued = (round_trips - (level - height))[noted]
    round_trip = float(np.clip(np.median(unqueued), 0, round_trips[noted].min())) if noted.any() else None
    if -_ROUNDING <= height <= (LONGEST_LIKELY_DELAY if round_trip is None else round_trip + _ROUNDING):
        delay, basis = max(height, 0.0), Basis.CLOCKS
    else:
        delay, basis = (0.0, Basis.UNKNOWN) if round_trip is None else (round_trip / 2, Basis.ROUND_TRIP)
    return ClockFit(origin, height - delay * (1 + drift), drift, delay, basis)


def _slope_from_below(x: Floats, y: Floats) -> float:
    """Of the nearest line under all the points, which is their lower hull's edge at the mean of `x`."""
    stretches = np.array_split(np.arange(len(x)), min(len(x), _STRETCHES))
    hull: list[tuple[float, float]] = []
    for point in sorted((x.item(at), y.item(at)) for each in stretches for at in [each[y[each].argmin()]]):
        if hull and hull[-1][0] == point[0]:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    if len(hull) < 2:
        return 0.0
    edge = int(np.clip(np.searchsorted([at for at, _ in hull], x.mean()), 1, len(hull) - 1))
    return _slope(hull[edge - 1], hull[edge])


def _slope(start: tuple[float, float], end: tuple[float, float]) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])
