"""How many repairs a lane owes, and what goes into them.

With loss p, a lone record is best protected by copies: c of them leave a risk of p^(c+1). In a run of records
a random sum mends any one loss with a chance of (1-p)/2, so a run needs a fixed number of sums, plus a share
for each record. Each new record therefore adds its copies to the debt, but never past that bound.

There are two debts. The first is paid as soon as the link has time. The second lowers the risk further, and
is paid only once the lane has fallen quiet: until then, the repairs of later records do that work.
"""

import math
from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from occnet.coding.sliding import Combination, combine
from occnet.protocol.node import NEVER

_MOST_COPIES = 40

# A symbol whose repairs have gone stays in the window this much longer, in case they were lost in one burst.
# A node that has missed it cannot use the repairs that mix it in, so this is also how long a gap lingers.
_AFTERLIFE = 0.05
_LEAST_COVER = 8

# In a steady run, the risk that a loss leaves the aperture unmended is e to the minus this.
_STEADY_EXPONENT = 20.0


class RepairCount(NamedTuple):
    """The repairs that bring a record's risk down to some level."""

    copies: int = 0  # for a lone record
    sums: int = 0  # for a run of them


class RepairPolicy(NamedTuple):
    """What each record is owed."""

    first: RepairCount = RepairCount()
    second: RepairCount = RepairCount()
    share: float = 0.0  # further sums for each record of a run


@lru_cache(maxsize=256)
def protection_for(loss: float, first_risk: float, last_risk: float, aperture: int) -> RepairPolicy:
    first, both = _dose(loss, first_risk), _dose(loss, last_risk)
    second = RepairCount(both.copies - first.copies, both.sums - first.sums)
    return RepairPolicy(first, second, _share(loss, aperture) if first.copies else 0.0)


def _dose(loss: float, risk: float) -> RepairCount:
    if loss <= risk:
        return RepairCount()
    copies = math.ceil(math.log(risk / loss, loss))
    return RepairCount(min(_MOST_COPIES, copies), math.ceil(math.log(risk / loss, (1 + loss) / 2)))


def _share(loss: float, aperture: int) -> float:
    """Losses queue for repairs. This share makes a wait of one aperture as unlikely as wanted."""
    decay = _STEADY_EXPONENT / aperture
    tilt = min(2.0, 1 + math.expm1(decay) / loss)  # in GF(2), a sum misses a given loss half the time
    return decay / -math.log(loss + (1 - loss) / tilt)


class RepairWindow:
    """The latest symbols of a lane, and the repairs that are owed for them."""

    def __init__(self, aperture: int, rng: np.random.Generator) -> None:
        self.mixes = True  # whether a lone symbol's repairs hold older ones too, or are mere copies
        self._aperture = aperture
        self._rng = rng
        self._symbols: deque[bytes] = deque(maxlen=aperture)
        self._times: deque[float] = deque(maxlen=aperture)
        self._stop = 0
        self._due = self._deferred = 0.0
        self._fresh = self._unrested = 0  # how many of the latest symbols each debt is for
        self._turn = 0
        self._bound = 0.0

    @property
    def is_due(self) -> bool:
        return self._due > 0

    @property
    def overdue(self) -> int:
        """The repairs of a steady run. Where nothing is sent again, they cannot wait for idle time."""
        return max(0, int(self._due - self._bound))

    def add(self, start: int, symbols: list[bytes], protection: RepairPolicy, now: float) -> None:
        first, second, share = protection
        if not self.is_due:
            self._fresh = self._turn = 0
            # Those that are still owed the second debt stay longer, for the repairs that take its place.
            while len(self._times) > min(self._unrested, _LEAST_COVER) and self._times[0] < now - _AFTERLIFE:
                self._drop_oldest()
        count = len(symbols)
        self._symbols += symbols
        self._times += [now] * count
        self._stop = start + count
        self._fresh += count
        self._unrested += count
        self._bound = first.sums
        in_a_run = min(max(self._due, first.sums) + share * count, first.sums + share * self._aperture)
        self._due = min(self._due + first.copies * count, in_a_run)
        self._deferred = min(self._deferred + second.copies * count, second.sums)

    def forget_below(self, floor: int) -> None:
        """The neighbour has these."""
        for _ in range(min(len(self._symbols), floor - self._stop + len(self._symbols))):
            self._drop_oldest()
        if not self._symbols:
            self._due = self._deferred = 0.0
            self._unrested = 0

    def rests_at(self, quiet: float) -> float:
        return self._times[-1] + quiet if self._deferred else NEVER

    def rest(self) -> None:
        """The lane has fallen quiet, so the second debt is due."""
        self._due += self._deferred
        self._bound += self._deferred
        self._fresh = max(self._fresh, self._unrested)
        self._deferred, self._unrested = 0.0, 0

    def write_off(self) -> None:
        """What is due is not worth its price."""
        self._due = 0.0

    def size(self) -> int:
        return len(self._symbols[-1]) if self._is_copying() else max(map(len, self._symbols))

    def take(self, most: int) -> list[Combination]:
        """Each repair is sure to hold one of the symbols that it is owed for; they take turns."""
        count, held = min(most, math.ceil(self._due)), len(self._symbols)
        self._due = max(0.0, self._due - count)
        if self._is_copying():
            return [(self._stop - 1, 1, self._symbols[-1])] * count
        start, fresh = self._stop - held, max(1, min(self._fresh, held))
        # While each has copies of its own, mixing in only older symbols keeps the repairs independent.
        is_sparse = fresh * 3 <= self._bound
        leads = (held - 1 - np.arange(self._turn, self._turn + count) % fresh).astype(np.int32)
        self._turn += count
        horizons = leads if is_sparse else np.full(count, held, np.int32)
        vectors, sums = combine(self._symbols, leads, horizons, self._aperture, self._rng)
        return [
            (start, int.from_bytes(vector.tobytes(), "little"), symbol.tobytes())
            for vector, symbol in zip(vectors, sums, strict=True)
        ]

    def _is_copying(self) -> bool:
        return len(self._symbols) == 1 or (self._fresh == 1 and not self.mixes)

    def _drop_oldest(self) -> None:
        self._symbols.popleft()
        self._times.popleft()
