"""The public face of the outer code: one generation through a source, any number of relays and a receiver."""

from collections.abc import Sequence

import numpy as np

from occnet.coding.block import Block
from occnet.coding.code import Code, Layout, layout_of
from occnet.coding.coders import checked_loss, fitting
from occnet.coding.orders import relay_planner, source_plan
from occnet.coding.outer.generation import decode_at_once
from occnet.coding.outer.parity import ParityEncoder
from occnet.coding.outer.sizing import DEFAULT_PARITY, parity_count
from occnet.coding.packets import Packets, Plan
from occnet.coding.solver import Solver
from occnet.errors import UsageError
from occnet.limits import MAX_PARITY_SYMBOLS


class OuterCode:
    """`blocks` blocks of `code.k` symbols, and then a block of `parity` times as many and a few more.

    Packets travel as a list with one `Packets` for each block, the parity last. Both ends need the same
    `seed`.
    """

    def __init__(
        self, code: Code, blocks: int, symbol_size: int, *, parity: float = DEFAULT_PARITY, seed: int = 0
    ) -> None:
        if blocks < 1 or symbol_size < 0 or not 0 <= parity < np.inf or not 0 <= seed < 2**64:
            raise UsageError(
                "an outer code needs a block at least, a seed of 64 bits, and no negative size or parity"
            )
        self.parity_symbols = parity_count(blocks * code.k, parity)
        if self.parity_symbols > MAX_PARITY_SYMBOLS:
            raise UsageError(
                f"that is {self.parity_symbols} parity symbols, and the limit is {MAX_PARITY_SYMBOLS}"
            )
        self._symbol_size, self._seed = symbol_size, seed
        self._layouts = [layout_of(code)] * blocks + [layout_of(code, self.parity_symbols)]
        self._symbols = blocks * code.k
        self._rng = np.random.default_rng(seed)

    def encode(self, data: bytes | bytearray | memoryview, *, expect_loss: float = 0.0) -> list[Packets]:
        """What a source sends of `data`, padded with zeros, over a link that loses this share."""
        source, loss = np.frombuffer(data, np.uint8), checked_loss(expect_loss)
        symbols = np.zeros((self._symbols, self._symbol_size), np.uint8)
        if len(source) > symbols.size:
            raise UsageError(f"the data is {len(source)} bytes, and the blocks hold {symbols.size}")
        symbols.reshape(-1)[: len(source)] = source
        parity = ParityEncoder(self._seed, self.parity_symbols, self._symbol_size)
        parity.add(symbols)
        contents = [*np.split(symbols, len(self._layouts) - 1), parity.finish(self.parity_symbols)]
        blocks = map(Block.at_source, self._layouts, contents)
        return [block.emit(source_plan(block, loss, 0, self._rng, lean=True), self._rng) for block in blocks]

    def recode(self, arrived: Sequence[Packets], *, expect_loss: float = 0.0) -> list[Packets]:
        """What a relay sends on, once all that will arrive has."""
        loss, sent = checked_loss(expect_loss), []
        for layout, packets in self._checked(arrived):
            block = Block.at_relay(layout, self._symbol_size)
            planner = relay_planner(block, loss, 0, self._rng, lean=True)
            answer = planner.answer(block.absorb(packets))
            planner.close()
            sent.append(block.emit(Plan.join([answer, planner.tail(planner.owed)]), self._rng))
        return sent

    def missing(self, arrived: Sequence[Packets]) -> list[int]:
        """For each block, k less the rank of its packets. Decoding needs a sum below `parity_symbols`."""
        return [solver.missing for solver in self._solvers(arrived)]

    def decode(self, arrived: Sequence[Packets]) -> bytes | None:
        """The data with its padding, or None if the packets do not determine it."""
        *data, parity = self._solvers(arrived)
        symbols = decode_at_once(data, {self._seed: parity})
        return None if symbols is None else symbols.tobytes()

    def _solvers(self, arrived: Sequence[Packets]) -> list[Solver]:
        solvers = []
        for layout, packets in self._checked(arrived):
            solvers.append(Solver(layout, self._symbol_size))
            solvers[-1].absorb(packets)
        return solvers

    def _checked(self, arrived: Sequence[Packets]) -> list[tuple[Layout, Packets]]:
        if len(arrived) != len(self._layouts):
            raise UsageError(
                f"this code takes packets for {len(self._layouts)} blocks, not for {len(arrived)}"
            )
        pairs = zip(self._layouts, arrived, strict=True)
        return [(layout, fitting(packets, layout, self._symbol_size)) for layout, packets in pairs]
