"""The public codec: one block through an encoder, any number of recoders and a decoder, with no feedback."""

import numpy as np

from occnet.coding.basis import allocate_symbols
from occnet.coding.block import Block
from occnet.coding.code import Code, Layout, layout_of
from occnet.coding.orders import relay_planner, source_plan
from occnet.coding.packets import Packets, Plan
from occnet.coding.solver import Solver
from occnet.errors import UsageError


class Encoder:
    """Codes `data` as `code.k` symbols of `symbol_size` bytes, padded with zeros."""

    def __init__(self, code: Code, data: bytes | bytearray | memoryview, *, seed: int | None = None) -> None:
        source = np.frombuffer(data, np.uint8)
        self.symbol_size = -(-len(source) // code.k)
        symbols = allocate_symbols(code.k, self.symbol_size)
        symbols.reshape(-1)[: len(source)] = source
        symbols.reshape(-1)[len(source) :] = 0
        self._block = Block.at_source(layout_of(code), symbols)
        self._rng = np.random.default_rng(seed)

    def encode(self, *, expect_loss: float = 0.0) -> Packets:
        """Enough packets to cross a link that loses this share of them. Each call draws new ones."""
        return self._block.emit(source_plan(self._block, checked_loss(expect_loss), 0, self._rng), self._rng)


class Recoder:
    """A relay's part, for a next link that loses `expect_loss` of its packets."""

    def __init__(
        self, code: Code, symbol_size: int, *, expect_loss: float = 0.0, seed: int | None = None
    ) -> None:
        self._block = Block.at_relay(layout_of(code), symbol_size)
        self._rng = np.random.default_rng(seed)
        self._planner = relay_planner(self._block, checked_loss(expect_loss), 0, self._rng)

    def recode(self, packets: Packets) -> Packets:
        """Take packets in, in batches of any size, and return the ones to send on."""
        pivots = self._block.absorb(fitting(packets, self._block.layout, self._block.symbol_size))
        plan = Plan.join([self._planner.answer(pivots), self._planner.tail(self._planner.owed)])
        return self._block.emit(plan, self._rng)


class Decoder:
    """Decodes as soon as the packets' joint rank is `code.k`."""

    def __init__(self, code: Code, symbol_size: int) -> None:
        self._solver = Solver(layout_of(code), symbol_size)
        self._symbol_size = symbol_size

    @property
    def rank(self) -> int:
        return self._solver.basis.rank

    @property
    def complete(self) -> bool:
        return self._solver.basis.is_full

    def add(self, packets: Packets) -> int:
        """Take packets in, and return how many of them were innovative."""
        before = self.rank
        self._solver.absorb(fitting(packets, self._solver.layout, self._symbol_size))
        return self.rank - before

    def decode(self) -> bytes:
        """The encoder's data, with its padding."""
        if not self.complete:
            raise UsageError(f"cannot decode yet: the rank is {self.rank} of {self._solver.layout.k}")
        return self._solver.solve().tobytes()


def checked_loss(loss: float) -> float:
    if not 0 <= loss < 1:
        raise UsageError(f"expect_loss is a share from 0 to below 1, not {loss}")
    return loss


def fitting(packets: Packets, layout: Layout, symbol_size: int) -> Packets:
    count = len(packets)
    if packets.vectors.shape != (count, layout.vector_size) or packets.symbols.shape != (count, symbol_size):
        raise UsageError("these packets were made with another aperture or symbol size")
    if count and not 0 <= packets.chunks.min() <= packets.chunks.max() < layout.chunks:
        raise UsageError("these packets name chunks that the code does not have")
    return Packets(
        packets.chunks.astype(np.int32),
        np.ascontiguousarray(packets.vectors, np.uint8),
        np.ascontiguousarray(packets.symbols, np.uint8),
    )
