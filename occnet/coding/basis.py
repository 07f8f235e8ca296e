"""The band basis: rows in echelon form, at most one to a pivot, none longer than the band is wide.

A packet is added by subtracting the row at its lowest column until it lands on a free pivot or vanishes.
Both rows of such a step lie within one width of that column, so their sum does too, and a row never
outgrows the band.

A row does not change once it has landed, and it remembers its age: the rank at which it came. So the
basis of any earlier moment is still there, as the rows below some age. That lets a node take in a whole
batch and then answer each packet as if it had come alone.
"""

from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from occnet.coding.band import FREE, Band, Columns, words_per_row
from occnet.coding.kernel import KERNEL, Kernel
from occnet.datagrams import Bytes

_CACHE_LINE = 64


class Basis:
    """A band's arrays, with the rank and the kernel that works on them."""

    def __init__(self, band: Band, rank: int, kernel: Kernel) -> None:
        self.band = band
        self.rank = rank
        self._kernel = kernel

    @classmethod
    def empty(cls, columns: int, width: int, symbol_size: int, kernel: Kernel = KERNEL) -> Self:
        vectors = np.zeros((columns, words_per_row(width)), np.uint64)
        ages, ends = np.full(columns, FREE, np.int32), np.zeros(columns, np.int32)
        return cls(Band(vectors, allocate_symbols(columns, symbol_size), ages, ends, width), 0, kernel)

    @classmethod
    def identity(cls, symbols: Bytes, width: int, kernel: Kernel = KERNEL) -> Self:
        """The basis of a source. It uses `symbols` in place."""
        return cls(_identity(len(symbols), width)._replace(symbols=symbols), len(symbols), kernel)

    @staticmethod
    def size(columns: int, width: int, symbol_size: int) -> int:
        """The bytes that such a basis takes."""
        return columns * (symbol_size + 8 * words_per_row(width) + 8)

    @property
    def is_full(self) -> bool:
        return self.rank == len(self.band.ages)

    @property
    def symbol_size(self) -> int:
        return int(self.band.symbols.shape[1])

    def held(self) -> NDArray[np.bool_]:
        """Which pivots have a row."""
        held: NDArray[np.bool_] = self.band.ages != FREE
        return held

    def insert(self, starts: Columns, vectors: Bytes, symbols: Bytes) -> Columns:
        """Return each packet's pivot, or REDUNDANT or INVALID."""
        pivots = np.empty(len(starts), np.int32)
        self.rank = self._kernel.insert(self.band, self.rank, starts, vectors, symbols, pivots)
        return pivots

    def combine(
        self, starts: Columns, leads: Columns, horizons: Columns, masks: Bytes, vectors: Bytes, symbols: Bytes
    ) -> None:
        self._kernel.combine(self.band, starts, leads, horizons, masks, vectors, symbols)

    def solve(self) -> Bytes:
        self._kernel.solve(self.band)
        return self.band.symbols

    def merge(self, other: "Basis") -> None:
        """Add the rows of another basis of the same shape."""
        pivots = np.flatnonzero(other.held()).astype(np.int32)
        vectors = np.empty((len(pivots), (self.band.width + 7) // 8), np.uint8)
        symbols = allocate_symbols(len(pivots), self.symbol_size)
        other.combine(pivots, pivots, np.zeros_like(pivots), np.zeros_like(vectors), vectors, symbols)
        self.insert(pivots, vectors, symbols)

    def with_symbols(self, symbols: Bytes) -> "Basis":
        """The same coefficients over other symbols."""
        return Basis(self.band._replace(symbols=symbols), self.rank, self._kernel)

    def solve_with(self, free_symbols: Bytes | int) -> Bytes:
        """The solution that has these symbols at the free pivots. The basis stays as it is."""
        symbols = allocate_symbols(*self.band.symbols.shape)
        symbols[:] = self.band.symbols
        symbols[~self.held()] = free_symbols
        self._kernel.substitute(self.band._replace(symbols=symbols))
        return symbols

    def influence(self, weights: Bytes) -> Bytes:
        """For each free pivot, the sum of the weights of all columns whose solution depends on it.

        `weights` has a row for each column, and is used up.
        """
        self._kernel.propagate(self.band._replace(symbols=weights))
        return weights[~self.held()]


def allocate_symbols(count: int, symbol_size: int) -> Bytes:
    """Uninitialised rows that start on a cache line, so that no vector load straddles two."""
    memory = np.empty(count * symbol_size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + count * symbol_size].reshape(count, symbol_size)


@lru_cache(maxsize=4)
def _identity(columns: int, width: int) -> Band:
    positions = np.arange(columns, dtype=np.int32)
    vectors = np.zeros((columns, words_per_row(width)), np.uint64)
    bits = np.arange(columns) % 64
    vectors.view(np.uint8)[positions, bits // 8] = 1 << bits % 8
    vectors.flags.writeable = positions.flags.writeable = False
    return Band(vectors, np.empty((columns, 0), np.uint8), positions, positions, width)
