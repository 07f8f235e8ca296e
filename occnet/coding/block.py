"""What a source or a relay holds of one block, and the packets that it can make from that.

In the sweep order all rows share one basis, so a row serves every chunk that it fits in. In the random
order a relay keeps each chunk's packets apart, as the paper has it: the same basis, with the chunks laid
side by side. A source holds the identity, with the end-around symbols repeated after the last.
"""

from functools import lru_cache
from typing import Self

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.basis import Basis
from occnet.coding.code import Layout
from occnet.coding.kernel import KERNEL, Kernel
from occnet.coding.packets import Packets, Plan
from occnet.datagrams import Bytes


class Block:
    """A basis that knows its chunks, so that it can take packets in and make new ones."""

    def __init__(self, layout: Layout, basis: Basis, pitch: int) -> None:
        self.layout = layout
        self.basis = basis
        self._pitch = pitch  # columns from one chunk's start to the next

    @classmethod
    def at_source(cls, layout: Layout, symbols: Bytes, kernel: Kernel = KERNEL) -> Self:
        if layout.wrapped:
            symbols = np.concatenate([symbols, symbols[: layout.wrapped]])
        return cls(layout, Basis.identity(symbols, layout.span, kernel), layout.stride)

    @classmethod
    def at_relay(cls, layout: Layout, symbol_size: int, kernel: Kernel = KERNEL) -> Self:
        basis = Basis.empty(_relay_columns(layout), layout.span, symbol_size, kernel)
        return cls(layout, basis, layout.span if layout.order == "random" else layout.stride)

    @staticmethod
    def size_at_relay(layout: Layout, symbol_size: int) -> int:
        return Basis.size(_relay_columns(layout), layout.span, symbol_size)

    @property
    def symbol_size(self) -> int:
        return self.basis.symbol_size

    def absorb(self, packets: Packets) -> Columns:
        """Return each packet's pivot, which is negative unless the packet was innovative."""
        return self.basis.insert(packets.chunks * self._pitch, packets.vectors, packets.symbols)

    def chunks_of(self, pivots: Columns) -> Columns:
        """The earliest chunk that holds each of these rows: it has the most older rows to mix with."""
        if self._pitch != self.layout.stride:  # the chunks lie side by side
            return pivots // self._pitch
        return _earliest_chunks(self.layout).take(self.basis.band.ends.take(pivots))

    def plain(self, pivots: Columns) -> Plan:
        """These rows as they are."""
        return Plan(self.chunks_of(pivots), pivots, np.zeros(len(pivots), np.int32))

    def emit(self, plan: Plan, rng: np.random.Generator) -> Packets:
        vectors = np.empty((len(plan), self.layout.vector_size), np.uint8)
        symbols = np.empty((len(plan), self.symbol_size), np.uint8)
        self.emit_into(plan, rng, vectors, symbols)
        return Packets(plan.chunks, vectors, symbols)

    def emit_into(self, plan: Plan, rng: np.random.Generator, vectors: Bytes, symbols: Bytes) -> None:
        size = self.layout.vector_size
        masks = rng.bit_generator.random_raw((len(plan), (size + 7) // 8)).view(np.uint8)[:, :size]
        self.basis.combine(plan.chunks * self._pitch, plan.leads, plan.horizons, masks, vectors, symbols)


@lru_cache(maxsize=16)
def _earliest_chunks(layout: Layout) -> Columns:
    """For each column, the first chunk that reaches as far."""
    overhang = np.arange(layout.k + layout.wrapped, dtype=np.int32) - (layout.aperture - layout.stride)
    chunks: Columns = np.maximum(overhang, 0) // layout.stride
    return chunks


def _relay_columns(layout: Layout) -> int:
    return layout.chunks * layout.span if layout.order == "random" else layout.k
