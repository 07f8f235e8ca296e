"""The band code for a stream: one endless block, of which only the latest symbols are kept.

Symbols are numbered, and may differ in length; a shorter one counts as padded with zeros. Each is sent as it
is. A *repair* is the sum of some of the latest symbols, all within one aperture, and its vector says which.

The decoder keeps the symbols that it has, and the repairs that still mix in one that it lacks. Whenever that
changes, it lays both into a band basis. A symbol is then known if back-substitution gives it the same value
whatever stands at the free pivots, so one loss is mended without waiting for the others.
"""

from collections.abc import Sequence

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.basis import Basis
from occnet.datagrams import Bytes

# The decoder keeps this many apertures, for repairs that come late or wait for further ones.
_HISTORY = 3

# A start, a vector and the sum of the symbols that it names: bit j stands for symbol `start` + j.
Combination = tuple[int, int, bytes]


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
        self._symbol_bytes = 0
        self._aperture = aperture
        self._base = 0  # nothing below this is kept
        self._symbols: dict[int, bytes] = {}
        self._known = 0  # bit j: whether symbol base + j is held
        self._repairs: list[Combination] = []

    @property
    def held_bytes(self) -> int:
        return self._symbol_bytes + sum([len(symbol) for _, _, symbol in self._repairs])

    def add(self, combinations: Sequence[Combination]) -> list[tuple[int, bytes]]:
        """The symbols that are new, by number. One from before the history may have been given out before."""
        if not self._repairs and all(vector == 1 for _, vector, _ in combinations):
            return self._add_some(combinations)  # no repair needs the history on the way
        found = []
        for at in range(0, len(combinations), self._aperture):
            found += self._add_some(combinations[at : at + self._aperture])
        return found

    def forget(self) -> None:
        """Free the history of a stream that has fallen quiet."""
        self._symbols, self._repairs, self._known, self._symbol_bytes = {}, [], 0, 0

    def _add_some(self, combinations: Sequence[Combination]) -> list[tuple[int, bytes]]:
        held = self._symbols
        plain = {start: symbol for start, vector, symbol in combinations if vector == 1 and start not in held}
        repairs = [each for each in combinations if each[1] != 1]
        if not (plain or repairs):
            return []
        self._slide(max([*plain, *map(_stop_of, repairs)]))
        self._keep(plain)
        if repairs or self._repairs:
            useful = [each for each in self._repairs + repairs if each[0] >= self._base and self._lacks(each)]
            self._repairs = useful[-self._aperture :]
        return [*plain.items(), *self._solve().items()] if self._repairs else list(plain.items())

    def _lacks(self, repair: Combination) -> bool:
        return bool(repair[1] & ~(self._known >> repair[0] - self._base))

    def _keep(self, symbols: dict[int, bytes]) -> None:
        base = self._base
        if symbols and min(symbols) < base:
            symbols = {number: symbol for number, symbol in symbols.items() if number >= base}
        self._symbols |= symbols
        self._known |= sum([1 << number - base for number in symbols])
        self._symbol_bytes += sum(map(len, symbols.values()))

    def _slide(self, stop: int) -> None:
        """The base moves half an aperture or more at a time, so that moving it is rare."""
        if stop - self._base > (_HISTORY + 0.5) * self._aperture:
            base = stop - _HISTORY * self._aperture
            self._known >>= min(base - self._base, self._known.bit_length())
            self._base = base
            self._symbols = {number: symbol for number, symbol in self._symbols.items() if number >= base}
            self._symbol_bytes = sum(map(len, self._symbols.values()))

    def _solve(self) -> dict[int, bytes]:
        repairs, held = self._repairs, self._symbols
        first = min(start for start, _, _ in repairs)
        stop = max(map(_stop_of, repairs))
        plain = [number for number in range(first, stop) if number in held]
        starts = np.array([n - first for n in plain] + [start - first for start, _, _ in repairs], np.int32)
        symbols = _padded([held[number] for number in plain] + [symbol for _, _, symbol in repairs])
        size = self._aperture // 8
        vectors = np.zeros((len(starts), size), np.uint8)
        vectors[: len(plain), 0] = 1
        vectors[len(plain) :] = _padded([vector.to_bytes(size, "little") for _, vector, _ in repairs])

        basis = Basis.empty(stop - first, self._aperture, symbols.shape[1])
        pivots = basis.insert(starts, vectors, symbols)[len(plain) :].tolist()
        columns = [column for column in _determined(basis) if first + column not in held]
        solution = basis.solve_with(0) if columns else symbols
        found = {first + column: solution[column].tobytes() for column in columns}
        self._keep(found)
        landed = zip(repairs, pivots, strict=True)
        self._repairs = [repair for repair, pivot in landed if pivot >= 0 and self._lacks(repair)]
        return found


def _stop_of(combination: Combination) -> int:
    return combination[0] + combination[1].bit_length()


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
