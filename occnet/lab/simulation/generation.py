"""What a trial sends, and when the receiver can decode it: one block, or several with or without parity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from occnet.coding.code import Layout
from occnet.coding.outer.generation import decode_at_once
from occnet.coding.outer.parity import ParityEncoder
from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.datagrams import Bytes
from occnet.lab.simulation.propagation import ReceivedBlock


class Generation(NamedTuple):
    """The blocks in the order in which they are sent. With a `seed`, the last is the others' parity."""

    layouts: Sequence[Layout]
    contents: Sequence[Bytes]
    seed: int | None

    @classmethod
    def of(cls, layouts: Sequence[Layout], data: Bytes, seed: int) -> "Generation":
        """Any layout beyond those that the data fills is the parity's."""
        contents = np.split(data, len(data) // layouts[0].k)
        if len(contents) == len(layouts):
            return cls(layouts, contents, None)
        parity = ParityEncoder(seed, layouts[-1].k, data.shape[1])
        parity.add(data)
        return cls(layouts, [*contents, parity.finish(layouts[-1].k)], seed)

    @property
    def data_blocks(self) -> int:
        return len(self.layouts) - (self.seed is not None)

    def decoded_at(self, deliveries: Sequence[ReceivedBlock]) -> float | None:
        """The first moment at which the packets determine the data."""
        gains = [
            times[Solver(layout, packets.symbols.shape[1]).absorb(packets) >= 0]
            for layout, (packets, times) in zip(self.layouts, deliveries, strict=True)
        ]
        moments = np.sort(np.concatenate(gains))[self.data_blocks * self.layouts[0].k - 1 :].tolist()
        if self.seed is None or not moments:
            return next(iter(moments), None)

        def decodes(index: int) -> bool:
            arrived = [packets[times <= moments[index]] for packets, times in deliveries]
            return self.decode(arrived) is not None

        # The equations are nearly independent, so the answer is among the first few.
        too_early, enough = -1, 0
        while not decodes(enough):
            if enough == len(moments) - 1:
                return None
            too_early, enough = enough, min(2 * enough + 2, len(moments) - 1)
        while enough - too_early > 1:
            middle = (too_early + enough) // 2
            too_early, enough = (too_early, middle) if decodes(middle) else (middle, enough)
        return float(moments[enough])

    def decode(self, arrived: Sequence[Packets]) -> Bytes | None:
        solvers = [Solver(layout, self.contents[0].shape[1]) for layout in self.layouts]
        for solver, packets in zip(solvers, arrived, strict=True):
            solver.absorb(packets)
        parity = {} if self.seed is None else {self.seed: solvers[-1]}
        return decode_at_once(solvers[: self.data_blocks], parity)

    def disagreement(self, arrived: Sequence[Packets]) -> str | None:
        """What galois finds wrong with these packets or with their decoding, if anything."""
        from occnet.lab.simulation import reference

        for layout, source, packets in zip(self.layouts, self.contents, arrived, strict=True):
            pivots = Solver(layout, source.shape[1]).absorb(packets)
            if not np.array_equal(np.cumsum(pivots >= 0), reference.ranks(layout, packets)):
                return "the receiver's rank"
            if not np.array_equal(packets.symbols, reference.encode(layout, packets, source)):
                return "the coded symbols"
        decoded = self.decode(arrived)
        if decoded is not None and not np.array_equal(decoded, np.vstack(self.contents[: self.data_blocks])):
            return "the decoded bytes"
        if self.seed is not None:
            *data, parity = zip(self.layouts, arrived, strict=True)
            if (reference.decode_generation(data, [(*parity, self.seed)]) is None) != (decoded is None):
                return "whether the parity mends the blocks"
        return None
