"""Batches of coded packets, and of the recipes that they are made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from occnet.coding.band import FREE, NO_LEAD, Columns
from occnet.datagrams import Bytes

Selection = slice | NDArray[Any]


@dataclass(slots=True, eq=False)
class Packets:
    """The paper's packets, one to a row. Index with a slice, a mask or positions to lose or reorder some."""

    chunks: Columns
    vectors: Bytes  # bit j, counted from the first byte's lowest, stands for the chunk's symbol j
    symbols: Bytes

    def __len__(self) -> int:
        return len(self.chunks)

    def __getitem__(self, selection: Selection) -> "Packets":
        return Packets(
            np.ascontiguousarray(self.chunks[selection]), self.vectors[selection], self.symbols[selection]
        )


@dataclass(slots=True, eq=False)
class Plan:
    """Packets yet to be made. Each is its lead row plus a uniform combination of its chunk's older rows."""

    chunks: Columns
    leads: Columns  # a pivot, or NO_LEAD
    horizons: Columns  # the age below which rows are mixed in: 0 for none, FREE for all

    @classmethod
    def repairs(cls, chunks: Columns) -> Self:
        return cls(chunks, np.full(len(chunks), NO_LEAD, np.int32), np.full(len(chunks), FREE, np.int32))

    @classmethod
    def join(cls, plans: Sequence["Plan"]) -> Self:
        return cls(
            np.concatenate([plan.chunks for plan in plans]),
            np.concatenate([plan.leads for plan in plans]),
            np.concatenate([plan.horizons for plan in plans]),
        )

    def __len__(self) -> int:
        return len(self.chunks)

    def __getitem__(self, selection: Selection) -> "Plan":
        return Plan(self.chunks[selection], self.leads[selection], self.horizons[selection])
