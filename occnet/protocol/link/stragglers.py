"""Finds the packet that shows a link's true delay, where packets overtake each other.

Reports name the highest sequence number. If some packets jump the link's queue, that is always one of them,
and the queue stays hidden. So where overtaking is the rule, reports also name a *straggler*: the lowest
number among the latest packets that were overtaken. Where it is the exception, a straggler says nothing of
the rest.
"""

import numpy as np
from numpy.typing import NDArray

# The share of overtaken packets is a running mean over about this many.
_SAMPLE = 32
# Upstream measures the link afresh at each change, so the two thresholds are far apart.
_DISORDERLY, _ORDERLY = 1 / 4, 1 / 32


class Stragglers:
    """Watches the order in which one link's packets arrive."""

    def __init__(self) -> None:
        self._overtaken = 0.0
        self.latest: tuple[int, float] | None = None  # its number and when it came; None on an orderly link

    def note_orderly(self, count: int) -> None:
        self._overtaken *= (1 - 1 / _SAMPLE) ** count
        if self._overtaken < _ORDERLY:
            self.latest = None

    def note_disorderly(self, sequences: NDArray[np.int64], highest: int, now: float) -> None:
        """`sequences` are in order of arrival, and `highest` is the highest number before them."""
        late = sequences[sequences < np.maximum(highest, np.maximum.accumulate(sequences))]
        kept = (1 - 1 / _SAMPLE) ** len(sequences)
        self._overtaken = self._overtaken * kept + (1 - kept) * len(late) / len(sequences)
        if self._overtaken < _ORDERLY:
            self.latest = None
        elif len(late) and (self.latest or self._overtaken > _DISORDERLY):
            self.latest = int(late.min()), now
