"""What a relay and a receiver both keep of one transfer, and what the table of transfers asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from occnet.coding.band import INVALID, Columns
from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.protocol.reporter import Reporter
from occnet.protocol.resequencer import Resequencer
from occnet.protocol.store import BlockStore
from occnet.wire.data import Label
from occnet.wire.feedback import Standing
from occnet.wire.header import Prefix

if TYPE_CHECKING:
    from occnet.protocol.listener import Listener

_PACKETS_TO_PROVE = 3

B = TypeVar("B", Block, Solver)


class Transfer(ABC):
    def __init__(self, node: "Listener[Any]", first: Prefix, now: float) -> None:
        self.node = node
        self.context = node.context
        self.id = first.transfer
        self.hop = first.hop
        self.one_way = first.one_way
        self.reporter = Reporter(node.context, node.intake, self.id)
        self.resequencers: list[Resequencer] = []
        self.packets = 0
        self.started = self.last_heard = self.last_progress = now
        self.closed = False

    @abstractmethod
    def absorb(self, prefix: Prefix, blocks: list[tuple[Label, Packets]], now: float) -> None: ...

    @abstractmethod
    def block_size(self, label: Label, symbol_size: int) -> int: ...

    @abstractmethod
    def end(self, last_word: bytes, now: float) -> None:
        """The sender has finished, or given up."""

    @abstractmethod
    def give_up(self, reason: str | None, now: float) -> None:
        """Close the transfer and free its blocks. No reason means that it has stalled."""

    def standing(self, now: float) -> Standing:
        """What to report upstream. A one-way transfer is never asked."""
        raise NotImplementedError

    @property
    def is_proven(self) -> bool:
        return self.packets >= _PACKETS_TO_PROVE

    def block_for(
        self,
        store: BlockStore[B],
        key: int,
        label: Label,
        packets: Packets,
        make: Callable[[Layout, int], B],
        now: float,
    ) -> B | None:
        """The block that these packets belong in, or None after counting them as dropped."""
        symbol_size = packets.symbols.shape[1]
        block = store.touch(key, now) or store.create(
            key, self.block_size(label, symbol_size), lambda: make(label.layout, symbol_size), now
        )
        if block is None:
            self.context.drop("memory_full", len(packets))
        elif (block.layout, block.basis.symbol_size) != (label.layout, symbol_size):
            self.context.drop("malformed", len(packets))
            return None
        return block

    def count(self, pivots: Columns) -> int:
        """Count what a basis made of some packets, and return how many were innovative."""
        innovative = int(np.count_nonzero(pivots >= 0))
        if innovative < len(pivots):
            self.context.drop("malformed", int(np.count_nonzero(pivots == INVALID)))
        self.context.counters.packets_innovative += innovative
        return innovative
