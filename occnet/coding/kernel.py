"""The hot loops' interface, and the choice between the C and the numpy implementation."""

import os
from typing import Protocol

from occnet.coding import numpy_kernel
from occnet.coding.band import Band, Columns
from occnet.datagrams import Bytes


class Kernel(Protocol):
    """Bit j of a packed vector, counted from the first byte's lowest, stands for column start + j."""

    name: str

    def insert(
        self, band: Band, rank: int, starts: Columns, vectors: Bytes, symbols: Bytes, pivots: Columns, /
    ) -> int:
        """Add packets in order. Write where each landed to `pivots`, and return the new rank."""

    def combine(
        self,
        band: Band,
        starts: Columns,
        leads: Columns,
        horizons: Columns,
        masks: Bytes,
        vectors: Bytes,
        symbols: Bytes,
        /,
    ) -> None:
        """Make each packet the sum of its lead and of the rows that its mask picks.

        A picked row counts only if it fits the window from the start and its age is below the horizon.
        """

    def solve(self, band: Band, /) -> None:
        """Turn a full basis into the identity, which leaves the source symbols in place."""

    def substitute(self, band: Band, /) -> None:
        """Back-substitute in the symbols alone. A free pivot's symbol is taken as it stands."""

    def propagate(self, band: Band, /) -> None:
        """The transpose of `substitute`: from the lowest pivot up, add each symbol to those of its row."""

    def scatter(self, rows: Bytes, targets: Columns, sums: Bytes, /) -> None:
        """Add row i to each of the sums that row i of `targets` names."""

    def checksum(self, rows: Bytes, sums: Bytes, /) -> None:
        """Write each row's CRC-32 as four big-endian bytes."""


def _available() -> dict[str, Kernel]:
    try:
        from occnet.coding import _native
    except ImportError:
        return {"numpy": numpy_kernel}
    return {"c": _native, "numpy": numpy_kernel}


KERNELS = _available()
KERNEL = KERNELS.get(os.environ.get("OCCNET_KERNEL") or "c", numpy_kernel)
