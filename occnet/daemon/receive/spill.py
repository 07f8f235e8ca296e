"""Keeps a generation's blocks in memory while there is room, and in a nameless file when there is not."""

import tempfile
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from occnet.coding.band import Band
from occnet.coding.code import Layout
from occnet.coding.solver import Solver


class SpillingBlocks(MutableMapping[int, Solver]):
    """A block that is read from the file is a copy: assign it again to keep a change. Raises OSError."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[int, Solver] = {}
        self._spilled: dict[int, tuple[Layout, int]] = {}  # with the symbol size
        self._places: dict[int, int] = {}  # a block's size never changes, so it keeps its place in the file
        self._file: IO[bytes] | None = None

    @property
    def held_bytes(self) -> int:
        return sum(Solver.size(solver.layout, solver.basis.symbol_size) for solver in self._held.values())

    def __getitem__(self, key: int) -> Solver:
        if key in self._held or not self._file:
            return self._held[key]
        solver = Solver(*self._spilled[key])
        self._file.seek(self._places[key])
        for array in _arrays(solver.basis.band):
            if self._file.readinto(array) != len(array):  # type: ignore[attr-defined]
                raise OSError("the file is cut short")
        solver.basis.rank = int(solver.basis.held().sum())
        return solver

    def __setitem__(self, key: int, solver: Solver) -> None:
        self._spilled.pop(key, None)
        self._held[key] = solver

    def __delitem__(self, key: int) -> None:
        del (self._held if key in self._held else self._spilled)[key]

    def __iter__(self) -> Iterator[int]:
        return iter([*self._held, *self._spilled])

    def __len__(self) -> int:
        return len(self._held) + len(self._spilled)

    def spill(self, excess: int) -> None:
        """Free at least so many bytes, or all."""
        while excess > 0 and self._held:
            key, solver = next(iter(self._held.items()))
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.seek(self._places.setdefault(key, self._file.seek(0, 2)))
            for array in _arrays(solver.basis.band):
                self._file.write(array)
            self._file.flush()
            self._spilled[key] = solver.layout, solver.basis.symbol_size
            excess -= Solver.size(*self._spilled[key])
            del self._held[key]

    def close(self) -> None:
        self._held.clear()
        self._spilled.clear()
        if self._file:
            with suppress(OSError):
                self._file.close()


def _arrays(band: Band) -> list[memoryview]:
    return [array.reshape(-1).data.cast("B") for array in (band.vectors, band.symbols, band.ages, band.ends)]
