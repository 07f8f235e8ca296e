"""Deals a one-way transfer to the paths of a branch, in proportion to their rates.

Paths get whole blocks. Each relay then sees blocks just as on a line and repairs its own link in full, and a
path that dies takes whole blocks with it, which the parity can give back.
"""

import math
from collections.abc import Collection, Sequence

# Each block costs a tail of repairs, so a slow path gets few blocks rather than tiny ones.
_SMALLEST_BLOCK = 64

# Times the data, what must be left when a path is lost.
_ENOUGH_TO_DECODE = 1.02


class Shares:
    """Counts the symbols that each path has been given."""

    def __init__(self, rates: Sequence[float]) -> None:
        self.weights = [rate / sum(rates) for rate in rates]
        self.given = [0] * len(rates)

    def deal(self, symbols: int) -> int:
        """The path for a block whose size is settled: the one that would be halfway through it first."""
        path = min(self._paths, key=lambda path: (self.given[path] + symbols / 2) / self.weights[path])
        self.give(path, symbols)
        return path

    def next_turn(self, largest: int, left: float) -> tuple[int, int]:
        """The path that is free first, and a size for its block.

        A block takes each path equally long, and the last ones are cut so that all finish together. `left` is
        about how many symbols are still to come.
        """
        smallest, total = min(largest, _SMALLEST_BLOCK), sum(self.given) + left
        owed = [weight * total - given for weight, given in zip(self.weights, self.given, strict=True)]
        willing = [path for path in self._paths if owed[path] >= smallest / 2] or [owed.index(max(owed))]
        path = min(willing, key=lambda path: (self.given[path] / self.weights[path], -self.weights[path]))
        return path, max(
            smallest, math.ceil(min(largest * self.weights[path] / max(self.weights), owed[path]))
        )

    def give(self, path: int, symbols: int) -> None:
        self.given[path] += symbols

    def start_again(self) -> None:
        self.given = [0] * len(self.weights)

    def can_spare(self, paths: Collection[int], parity: float) -> bool:
        """Whether so much parity, as a share of the data, makes up for all that these paths are given."""
        return (1 - sum(self.weights[path] for path in paths)) * (1 + parity) >= _ENOUGH_TO_DECODE

    def level(self, symbols: int) -> list[int]:
        """Divide so many further symbols, so that each path's total comes as near to its share as it can."""
        behind = list(self._paths)
        while True:
            time = (symbols + sum(self.given[path] for path in behind)) / sum(self.weights[p] for p in behind)
            owed = {path: time * self.weights[path] - self.given[path] for path in behind}
            if min(owed.values()) >= 0 or len(behind) == 1:
                return [math.ceil(owed.get(path, 0) - 1e-6) for path in self._paths]
            behind.remove(min(owed, key=owed.__getitem__))

    @property
    def _paths(self) -> range:
        return range(len(self.weights))
