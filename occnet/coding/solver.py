"""The exact decoder of one block: it is full if and only if the packets' joint rank is k.

End-around rows would break the band, since they touch both ends of the block. Folding the ring of
symbols flat (first, last, second, last but one, ...) keeps neighbours at most two columns apart, so every
chunk lies within a band of twice the aperture. One band basis then does all the work, at O(aperture) row
operations to a symbol, and knows the rank after every packet.
"""

import numpy as np

from occnet.coding.band import INVALID, Columns
from occnet.coding.basis import Basis
from occnet.coding.code import Layout
from occnet.coding.kernel import KERNEL, Kernel
from occnet.coding.packets import Packets
from occnet.datagrams import Bytes

# Folding unpacks each coefficient to several bytes, so it takes a long batch in parts.
_COEFFICIENTS_AT_ONCE = 1 << 18


class Solver:
    """What the receiver holds of one block. Its methods speak of symbols, whatever their columns."""

    def __init__(self, layout: Layout, symbol_size: int, kernel: Kernel = KERNEL) -> None:
        self.layout = layout
        self.basis = Basis.empty(layout.k, _width(layout), symbol_size, kernel)

    @staticmethod
    def size(layout: Layout, symbol_size: int) -> int:
        return Basis.size(layout.k, _width(layout), symbol_size)

    def absorb(self, packets: Packets) -> Columns:
        """Return each packet's pivot, which is negative unless the packet was innovative."""
        if not self.layout.wrapped:
            return self.basis.insert(packets.chunks * self.layout.stride, packets.vectors, packets.symbols)
        step = _COEFFICIENTS_AT_ONCE // self.layout.aperture
        parts = range(0, max(1, len(packets)), step)
        return np.concatenate([self._absorb_folded(packets[at : at + step]) for at in parts])

    def solve(self) -> Bytes:
        """The source symbols of a full basis."""
        return self._unfolded(self.basis.solve())

    @property
    def missing(self) -> int:
        """How many unknowns are left: k less the rank."""
        return self.layout.k - self.basis.rank

    def solve_with(self, unknowns: Bytes | int) -> Bytes:
        """The source symbols, if the unknowns have these values."""
        return self._unfolded(self.basis.solve_with(unknowns))

    def influence(self, weights: Bytes) -> Bytes:
        """For each unknown, the sum of the weights of the symbols that depend on it."""
        return self.basis.influence(
            weights[_fold(self.layout.k).argsort()] if self.layout.wrapped else weights
        )

    def _unfolded(self, columns: Bytes) -> Bytes:
        return columns[_fold(self.layout.k)] if self.layout.wrapped else columns

    def _absorb_folded(self, packets: Packets) -> Columns:
        k, span = self.layout.k, self.layout.span
        ring = np.tile(_fold(k), 2)
        columns = np.lib.stride_tricks.sliding_window_view(ring, span)[packets.chunks * self.layout.stride]
        starts = columns.min(axis=1)
        bits = np.unpackbits(packets.vectors, axis=1, bitorder="little")
        overlong = bits[:, span:].any(axis=1)
        bits[overlong] = 0
        folded = np.zeros((len(packets), self.basis.band.width), np.uint8)
        np.put_along_axis(folded, columns - starts[:, None], bits[:, :span], axis=1)
        pivots = self.basis.insert(starts, np.packbits(folded, axis=1, bitorder="little"), packets.symbols)
        pivots[overlong] = INVALID
        return pivots


def _width(layout: Layout) -> int:
    return min(layout.k, 2 * layout.span) if layout.wrapped else layout.span


def _fold(k: int) -> Columns:
    """Each symbol's column."""
    doubled = 2 * np.arange(k, dtype=np.int32)
    return np.minimum(doubled, 2 * k - 1 - doubled)
