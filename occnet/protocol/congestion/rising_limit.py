"""A limit on a rate that wears off with time."""

import math
from typing import NamedTuple


class RisingLimit(NamedTuple):
    """CUBIC's curve: from a `share` of the `capacity` up to all of it, level there, then ever faster."""

    capacity: float
    share: float = 1.0  # 1 makes it constant
    since: float = 0.0
    recovery: float = math.inf  # seconds until it is back at the capacity

    def at(self, now: float) -> float:
        # Ten recoveries on, it is far beyond any link, and still far from overflow.
        return self.capacity * float(self.share ** (max(-9.0, 1 - (now - self.since) / self.recovery) ** 3))


NO_LIMIT = RisingLimit(math.inf)
