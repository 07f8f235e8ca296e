"""A limit on a rate that wears off with time."""

import math

from occnet.protocol.congestion.parameters import LIMIT_GROWTH

_MAX_EXPONENT = 20.0  # far beyond any link, and far from overflow


class RisingLimit:
    """Stays near the rate that it was set to at first, then rises ever faster until it is no limit."""

    def __init__(self) -> None:
        self._rate = math.inf
        self.since = -math.inf

    @property
    def is_set(self) -> bool:
        return self._rate < math.inf

    def set(self, rate: float, now: float) -> None:
        self._rate, self.since = rate, now

    def clear(self) -> None:
        self._rate = math.inf

    def at(self, now: float, round_time: float) -> float:
        return self._rate * self.growth(now, round_time)

    def growth(self, now: float, round_time: float) -> float:
        return math.exp(min(_MAX_EXPONENT, LIMIT_GROWTH * ((now - self.since) / round_time) ** 2))
