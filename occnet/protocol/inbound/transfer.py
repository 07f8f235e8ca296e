"""What a relay and a receiver both keep of one transfer, and what the table of transfers asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from occnet.coding.band import INVALID, Columns
from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.inbound.memory import BlockStore, Memory
from occnet.protocol.inbound.reordering import ReorderBuffer
from occnet.protocol.inbound.reports import Reporter
from occnet.protocol.node import Context
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import TransferReport
from occnet.wire.header import Prefix

_PACKETS_TO_PROVE = 3

B = TypeVar("B", Block, Solver)


class TransferHost(Protocol):
    """What a transfer needs of the node that it lives in."""

    context: Context
    admission: Admission
    memory: Memory

    def announce(self, transfer: "ReportingTransfer", urgent: bool = False) -> None:
        """Report upstream though nobody has asked."""

    def set_timer(self, transfer: "Transfer", when: float) -> None:
        """Have `on_timer` called then, in place of any earlier wish. NEVER cancels it."""

    def close(self, transfer: "Transfer", remember: bool = True) -> None:
        """Take a transfer off the table."""


class Transfer(ABC):
    """One transfer as a relay or the receiver sees it: an entry of the node's table."""

    def __init__(self, node: TransferHost, first: Prefix, now: float) -> None:
        self.node = node
        self.context = node.context
        self.id = first.transfer
        self.hop = first.hop
        self.one_way = first.one_way
        self.version = first.version
        self.reorder_buffers: list[ReorderBuffer] = []
        self.packets = 0
        self.started = self.last_heard = self.last_progress = now
        self.closed = False

    @abstractmethod
    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None: ...

    @abstractmethod
    def block_size(self, header: BlockHeader, symbol_size: int) -> int: ...

    @abstractmethod
    def end(self, last_word: bytes, now: float) -> None:
        """The sender has finished, or given up."""

    @abstractmethod
    def give_up(self, reason: str | None, now: float) -> None:
        """Close the transfer and free its blocks. No reason means that it has stalled."""

    def admits(self, arrival: Arrival, now: float) -> bool:
        """Sees each arrival first. What it does not admit is neither used nor answered."""
        return True

    def on_timer(self, now: float) -> None:  # noqa: B027
        """The time that was given to `set_timer` has come."""

    @property
    def is_vacant(self) -> bool:
        """Whether it has nothing left to lose, so that its place can be given away without a word."""
        return False

    @property
    def is_proven(self) -> bool:
        return self.packets >= _PACKETS_TO_PROVE

    def block_for(
        self,
        store: BlockStore[B],
        key: int,
        header: BlockHeader,
        packets: Packets,
        make: Callable[[Layout, int], B],
        now: float,
    ) -> B | None:
        """The block that these packets belong in, or None after counting them as dropped."""
        symbol_size = packets.symbols.shape[1]
        block = store.touch(key, now) or store.create(
            key, self.block_size(header, symbol_size), lambda: make(header.layout, symbol_size), now
        )
        if block is None:
            self.context.drop_at_limit("memory_full", len(packets), now, self.one_way)
        elif (block.layout, block.basis.symbol_size) != (header.layout, symbol_size):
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


class ReportingTransfer(Transfer):
    """A transfer that can tell upstream where it stands. It is asked only if it has feedback."""

    def __init__(self, node: TransferHost, first: Prefix, now: float) -> None:
        super().__init__(node, first, now)
        self.reporter = Reporter(node.context, node.admission, first)

    @abstractmethod
    def report(self, now: float) -> TransferReport: ...
