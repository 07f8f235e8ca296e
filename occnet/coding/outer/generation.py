"""Decodes a generation: its data blocks and its parity as one system of equations.

A block that has fallen short keeps its basis, and its free pivots become unknowns (inactivation). So does
every symbol of a block that was lost outright, and so do the free pivots of the parity blocks themselves.

1. Back-substitution with the unknowns at zero gives each block provisional symbols. Added into the checks,
   these leave a *syndrome*: what the unknowns must account for.
2. Pushing each symbol's checks through the block's rows, from the lowest pivot up, gives each unknown's
   column in those equations.
3. One dense solve finds the d unknowns, in about d²/2 row operations. It uses the band kernel, with a band
   as wide as the system.
4. A second back-substitution, with their true values, gives the blocks.

Nothing is changed until step 3 has succeeded, so a failed attempt can be repeated when more has come.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.basis import Basis
from occnet.coding.kernel import KERNEL, Kernel
from occnet.coding.outer.parity import data_checks, parity_checks
from occnet.coding.solver import Solver
from occnet.datagrams import Bytes
from occnet.errors import MalformedError
from occnet.limits import MAX_PARITY_SYMBOLS

# Equations are unpacked to a byte a coefficient, so they are taken in parts.
_EQUATIONS_AT_ONCE = 256


class _Parity(NamedTuple):
    """One parity block. Its checks are the equations from `first` on."""

    seed: int
    checks: int
    first: int


class GenerationDecoder:
    """Takes what has arrived of each block, in any order and in any number of parts.

    It keeps them in `blocks`: data under its offset, and parity under negative keys.
    """

    def __init__(self, blocks: MutableMapping[int, Solver], kernel: Kernel = KERNEL) -> None:
        self.size: int | None = None  # data symbols; unknown until the parity or the last block says
        self._blocks = blocks
        self._kernel = kernel
        self._symbol_size: int | None = None
        self._offsets: list[int] = []
        self._sizes: dict[int, int] = {}
        self._missing: dict[int, int] = {}
        self._parity: dict[int, _Parity] = {}
        self._keys = 0
        self._failed_with = -1  # spare equations

    @property
    def extent(self) -> int:
        """The data symbols that are known to have been sent."""
        return self.size or (self._offsets[-1] + self._sizes[self._offsets[-1]] if self._offsets else 0)

    @property
    def missing(self) -> int:
        """How many of those are undetermined."""
        return self.extent - sum(self._sizes[offset] - self._missing[offset] for offset in self._offsets)

    @property
    def is_whole(self) -> bool:
        return self.size is not None and not self.missing

    @property
    def parity_received(self) -> int:
        return sum(parity.checks - self._missing[key] for key, parity in self._parity.items())

    @property
    def short_share(self) -> float:
        """The share of the blocks that have come in part only, among those that have come at all."""
        return sum(self._missing[offset] > 0 for offset in self._offsets) / max(1, len(self._offsets))

    def end_at(self, size: int) -> None:
        if self.size not in (None, size) or size < self.extent:
            raise MalformedError("the generation's blocks disagree about its size")
        self.size = size

    def add_data(self, offset: int, part: Solver) -> Bytes | None:
        """Return the block's symbols if this part completes it."""
        if offset not in self._sizes:
            self._check_place(offset, part.layout.k)
        elif not self._missing[offset]:
            return None
        solver = self._merged(offset, part)
        if offset not in self._sizes:
            self._sizes[offset] = part.layout.k
            insort(self._offsets, offset)
        symbols = None if solver.missing else solver.solve()
        self._blocks[offset] = solver
        return symbols

    def add_parity(self, seed: int, part: Solver) -> None:
        """Blocks with different seeds are further equations. If there are too many, the oldest go."""
        key = next((key for key, parity in self._parity.items() if parity.seed == seed), self._keys - 1)
        self._blocks[key] = self._merged(key, part)
        self._keys = min(self._keys, key)
        counts = {key: parity[:2] for key, parity in self._parity.items()} | {key: (seed, part.layout.k)}
        while sum(count for _, count in counts.values()) > MAX_PARITY_SYMBOLS:
            oldest = next(iter(counts))
            del counts[oldest], self._blocks[oldest], self._missing[oldest]
            self._failed_with = -1
        self._parity, first = {}, 0
        for key, (seed, count) in counts.items():
            self._parity[key] = _Parity(seed, count, first)
            first += count

    def solve(self) -> Iterator[tuple[int, Bytes]] | None:
        """Each stretch of data that was not whole, with its offset; or None if the equations fall short."""
        spare = self.parity_received - self.missing
        if self.size is None or not self._parity or spare <= self._failed_with:
            return None
        values = self._find_unknowns()
        if values is None:
            self._failed_with = spare
            return None
        return self._corrected(values[len(values) - self.missing :])

    def _check_place(self, offset: int, k: int) -> None:
        index = bisect_left(self._offsets, offset)
        before = self._offsets[index - 1] + self._sizes[self._offsets[index - 1]] if index else 0
        after = self._offsets[index] if index < len(self._offsets) else self.size
        if offset < before or (after is not None and offset + k > after):
            raise MalformedError("the generation's blocks overlap")

    def _merged(self, key: int, part: Solver) -> Solver:
        earlier = self._blocks.get(key)
        if self._symbol_size not in (None, part.basis.symbol_size) or (
            earlier and earlier.layout != part.layout
        ):
            raise MalformedError("the generation's blocks disagree about their shape")
        self._symbol_size = part.basis.symbol_size
        if earlier and part.missing:
            earlier.basis.merge(part.basis)
            part = earlier
        self._missing[key] = part.missing
        return part

    def _stretches(self) -> Iterator[tuple[int, int]]:
        """The blocks and the gaps between them, in order."""
        at = 0
        for offset in self._offsets:
            if at < offset:
                yield at, offset
            at = offset + self._sizes[offset]
            yield offset, at
        if at < self.extent:
            yield at, self.extent

    def _find_unknowns(self) -> Bytes | None:
        """Those of the parity come first: they are sparse, and so cost next to nothing to eliminate."""
        equations = sum(parity.checks for parity in self._parity.values())
        # The extra row takes what belongs to no equation.
        syndrome = np.zeros((equations + 1, self._symbol_size or 0), np.uint8)
        columns = []
        for key, (_, count, first) in self._parity.items():
            checks = parity_checks(count)
            checks = np.where(checks == count, equations, checks + first).astype(np.int32)
            own = self._account_for(self._blocks[key], checks, syndrome)
            columns.append(own[np.argsort((own != 0).argmax(axis=1), kind="stable")])
        for start, stop in self._stretches():
            picks = [
                data_checks(seed, start, stop, count) + first for seed, count, first in self._parity.values()
            ]
            columns.append(self._account_for(self._blocks.get(start), np.hstack(picks), syndrome))
        return self._solve_densely(np.concatenate(columns), syndrome[:-1])

    def _account_for(self, solver: Solver | None, checks: Columns, syndrome: Bytes) -> Bytes:
        """Add a stretch's provisional symbols to the syndrome, and return its unknowns' columns."""
        width = (len(syndrome) + 7) // 8
        if solver and not solver.missing:
            self._kernel.scatter(solver.solve(), checks, syndrome)
            return np.empty((0, width), np.uint8)
        weights = np.zeros((len(checks), width), np.uint8)
        for picks in checks.T:
            weights[np.arange(len(checks)), picks >> 3] ^= (1 << (picks & 7)).astype(np.uint8)
        if solver is None:
            return weights
        self._kernel.scatter(solver.solve_with(0), checks, syndrome)
        return solver.influence(weights)

    def _solve_densely(self, columns: Bytes, syndrome: Bytes) -> Bytes | None:
        basis = Basis.empty(len(columns), max(1, len(columns)), syndrome.shape[1], self._kernel)
        for start in range(0, len(syndrome), _EQUATIONS_AT_ONCE):
            if basis.is_full:
                break
            sums = syndrome[start : start + _EQUATIONS_AT_ONCE]
            bits = np.unpackbits(columns[:, start // 8 :], axis=1, count=len(sums), bitorder="little")
            vectors = np.packbits(np.ascontiguousarray(bits.T), axis=1, bitorder="little")
            basis.insert(np.zeros(len(sums), np.int32), vectors, sums)
        return basis.solve() if basis.is_full else None

    def _corrected(self, values: Bytes) -> Iterator[tuple[int, Bytes]]:
        for start, stop in self._stretches():
            if count := self._missing.get(start, stop - start):
                own, values = values[:count], values[count:]
                yield start, self._blocks[start].solve_with(own) if start in self._sizes else own


def decode_at_once(data: Sequence[Solver], parity: Mapping[int, Solver]) -> Bytes | None:
    """The symbols of a generation of which no more will come. `parity` is keyed by seed."""
    decoder = GenerationDecoder({})
    *offsets, size = accumulate((solver.layout.k for solver in data), initial=0)
    decoder.end_at(size)
    for seed, solver in parity.items():
        decoder.add_parity(seed, solver)
    blocks = {offset: decoder.add_data(offset, solver) for offset, solver in zip(offsets, data, strict=True)}
    if (mended := iter(()) if decoder.is_whole else decoder.solve()) is None:
        return None
    return np.vstack([block for block in (blocks | dict(mended)).values() if block is not None])
