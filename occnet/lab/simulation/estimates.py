"""What a run of trials says about the capacity needed, with 95% confidence intervals.

A trial that never decodes needs infinite capacity. It counts as such in the quantiles and in the probability
of decoding; the mean can only be that of the others.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_Z = NormalDist().inv_cdf(0.975)


class Estimate(NamedTuple):
    """A figure and its interval. None is a figure or a limit that the trials do not give."""

    value: float | None
    low: float | None
    high: float | None


class Point(NamedTuple):
    """The probability of decoding within one capacity, and its interval."""

    capacity: int
    probability: float
    low: float
    high: float


class Sample:
    """The results of all the trials of one experiment."""

    def __init__(self, outcomes: Iterable[int | None]) -> None:
        every = list(outcomes)
        self.trials = len(every)
        self.needed = np.sort(np.array([needed for needed in every if needed is not None], np.int64))
        self.decoded = len(self.needed)

    def mean(self) -> Estimate:
        """With Student's interval."""
        if not self.decoded:
            return Estimate(None, None, None)
        mean = float(self.needed.mean())
        if self.decoded == 1:
            return Estimate(mean, None, None)
        margin = _student(self.decoded - 1) * float(self.needed.std(ddof=1)) / math.sqrt(self.decoded)
        return Estimate(mean, mean - margin, mean + margin)

    def quantile(self, percent: int) -> Estimate:
        """The least capacity at which this share decoded, between two order statistics."""
        middle = self.trials * percent / 100
        margin = _Z * math.sqrt(middle * (1 - percent / 100))
        places = math.ceil(middle), math.floor(middle - margin), math.ceil(middle + margin) + 1
        return Estimate(*(self.needed.item(at - 1) if 1 <= at <= self.decoded else None for at in places))

    def at(self, capacity: int) -> Point:
        """The probability of decoding within this capacity, with Wilson's interval."""
        share = int(self.needed.searchsorted(capacity, "right")) / self.trials
        weight = _Z**2 / self.trials
        centre = (share + weight / 2) / (1 + weight)
        margin = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
        return Point(
            capacity, share, max(0.0, min(share, centre - margin)), min(1.0, max(share, centre + margin))
        )

    def curve(self) -> list[Point]:
        """Every step of that probability, from just before the first."""
        steps = np.unique(self.needed).tolist()
        return [self.at(capacity) for capacity in ([steps[0] - 1, *steps] if steps else [])]


def _student(freedom: int) -> float:
    """The 97.5% point of Student's t. Past the exact values, Fisher's series is within 0.6%."""
    if freedom <= 5:
        return (12.706, 4.303, 3.182, 2.776, 2.571)[freedom - 1]
    return _Z + (_Z**3 + _Z) / (4 * freedom) + (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / (96 * freedom**2)
