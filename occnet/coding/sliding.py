"""The band code for a stream: one endless block, of which only the latest symbols are kept.

Symbols are numbered, and may differ in length; a shorter one counts as padded with zeros. Each is sent as it
is. A *repair* is the sum of some of the latest symbols, all within one aperture, and its vector says which.

The decoder keeps the symbols that it has, and the repairs that still mix in one that it lacks. Whenever that
changes, it lays both into a band basis. A symbol is then known if back-substitution gives it the same value
whatever stands at the free pivots, so one loss is mended without waiting for the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.basis import Basis
from occnet.datagrams import Bytes

# The decoder keeps this many apertures, for repairs that come late or wait for further ones.
_HISTORY = 3


class Combination(NamedTuple):
    """A sum of symbols. Bit j of the vector stands for symbol `start` + j."""

    start: int
    vector: int
    symbol: bytes


def combine(
    symbols: Sequence[bytes], leads: Columns, horizons: Columns, aperture: int, rng: np.random.Generator
) -> tuple[Bytes, Bytes]:
    """Vectors and symbols of repairs. Each is its lead plus a random choice of those before its horizon."""
    count, rows = len(leads), _padded(symbols)
    masks = rng.bit_generator.random_raw((count, aperture // 64)).view(np.uint8)
    vectors, sums = np.empty_like(masks), np.empty((count, rows.shape[1]), np.uint8)
    window = np.empty((aperture, rows.shape[1]), np.uint8)
    window[: len(rows)] = rows
    horizons = np.minimum(horizons, len(rows))
    Basis.identity(window, aperture).combine(np.zeros_like(leads), leads, horizons, masks, vectors, sums)
    return vectors, sums


class SlidingDecoder:
    """Takes symbols and repairs in any order, and gives out each symbol as soon as it is known."""

    def __init__(self, aperture: int) -> None:
        self.held_bytes = 0
        self._aperture = aperture
        self._base = 0  # nothing below this is kept
        self._symbols: dict[int, bytes] = {}
        self._known = 0  # bit j: whether symbol base + j is held
        self._repairs: list[Combination] = []

    def add(self, combinations: Sequence[Combination]) -> list[tuple[int, bytes]]:
        """The symbols that are new, by number. One from before the history may have been given out before."""
        found, changed = [], False
        for combination in combinations:
            start, vector, symbol = combination
            self._slide(start + vector.bit_length())
            if vector == 1 and start not in self._symbols:
                found.append((start, symbol))
                self._keep(start, symbol)
                changed = True
            elif start >= self._base and self._lacks(combination):
                self._repairs.append(combination)
                changed = True
        if changed and self._repairs:
            self._repairs = [repair for repair in self._repairs[-self._aperture :] if self._lacks(repair)]
            found += self._solve() if self._repairs else ()
        return found

    def forget(self) -> None:
        """Free the history of a stream that has fallen quiet."""
        self._symbols, self._repairs, self._known, self.held_bytes = {}, [], 0, 0

    def _lacks(self, repair: Combination) -> bool:
        return bool(repair.vector & ~(self._known >> repair.start - self._base))

    def _keep(self, number: int, symbol: bytes) -> None:
        if number >= self._base:
            self._symbols[number] = symbol
            self._known |= 1 << number - self._base
            self.held_bytes += len(symbol)

    def _slide(self, stop: int) -> None:
        """The base moves half an aperture or more at a time, so that moving it is rare."""
        if stop - self._base > (_HISTORY + 0.5) * self._aperture:
            base = stop - _HISTORY * self._aperture
            self._known >>= min(base - self._base, self._known.bit_length())
            self._base = base
            self._symbols = {number: symbol for number, symbol in self._symbols.items() if number >= base}
            self._repairs = [repair for repair in self._repairs if repair.start >= base]
            self.held_bytes = sum(map(len, self._symbols.values()))

    def _solve(self) -> list[tuple[int, bytes]]:
        repairs, held = self._repairs, self._symbols
        first = min(repair.start for repair in repairs)
        stop = max(repair.start + repair.vector.bit_length() for repair in repairs)
        plain = [number for number in range(first, stop) if number in held]
        starts = np.array([n - first for n in plain] + [r.start - first for r in repairs], np.int32)
        symbols = _padded([held[number] for number in plain] + [repair.symbol for repair in repairs])
        size = self._aperture // 8
        vectors = np.zeros((len(starts), size), np.uint8)
        vectors[: len(plain), 0] = 1
        vectors[len(plain) :] = _padded([repair.vector.to_bytes(size, "little") for repair in repairs])

        basis = Basis.empty(stop - first, self._aperture, symbols.shape[1])
        pivots = basis.insert(starts, vectors, symbols)[len(plain) :].tolist()
        columns = [column for column in _determined(basis) if first + column not in held]
        solution = basis.solve_with(0) if columns else symbols
        found = [(first + column, solution[column].tobytes()) for column in columns]
        for number, symbol in found:
            self._keep(number, symbol)
        landed = zip(repairs, pivots, strict=True)
        self._repairs = [repair for repair, pivot in landed if pivot >= 0 and self._lacks(repair)]
        return found


def _determined(basis: Basis) -> list[int]:
    """The columns that depend on no free pivot. Each of those gets a bit, to see where that goes."""
    columns = len(basis.band.ages)
    if basis.is_full:
        return list(range(columns))
    marks = np.packbits(np.eye(columns - basis.rank, dtype=np.uint8), axis=1)
    reached = basis.with_symbols(np.zeros((columns, marks.shape[1]), np.uint8)).solve_with(marks)
    determined: list[int] = np.flatnonzero(~reached.any(axis=1)).tolist()
    return determined


def _padded(symbols: Sequence[bytes]) -> Bytes:
    size = max(map(len, symbols))
    flat = b"".join([symbol.ljust(size, b"\0") for symbol in symbols])
    return np.frombuffer(flat, np.uint8).reshape(len(symbols), size)
