"""What feedback says, whatever the version that carries it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# As `settled`, it says that the transfer is over. As the end of a range, that the range has none.
ALL_BLOCKS = 0xFFFF_FFFF


class HopState(IntEnum):
    """How the far end of a link responds. All after the first two are reasons in a refusal."""

    ANSWERING = 0
    SILENT = 1
    OTHER_KEY = 2
    BLOCK_TOO_LARGE = 3
    BUSY = 4
    TOO_MANY_HOPS = 5
    OLDER_VERSION = 6  # it has answered a version check


class HopReport(NamedTuple):
    """One link further down the line, as its sending end sees it."""

    state: HopState
    busy: float
    loss: float
    capacity: float  # as far as the node can tell
    rate: float  # what it has sent, on average
    max_payload: int  # the largest datagram that crosses unfragmented
    rtt: float


class LinkReport(NamedTuple):
    """What the receiving end has seen of one link, over all transfers."""

    previous_hop: int  # drawn afresh whenever the counts start again
    counter: int
    highest: int  # sequence number
    frontier: int  # whatever is missing up to here is lost, not late
    received: int  # up to the frontier
    unfragmented: int  # if datagrams come in fragments, the largest payload that would not; else 0
    clock: float  # when `highest` came, by the receiving end's own clock
    waited: float  # since then
    reordering: float  # how late packets have come


class PivotSet(NamedTuple):
    """The pivots that a node has of one block: all below `start`, then those set in `bits`."""

    start: int
    bits: bytes

    @classmethod
    def of(cls, held: NDArray[np.bool_]) -> "PivotSet":
        start = int(held.argmin())
        return cls(start, np.packbits(held[start:], bitorder="little").tobytes().rstrip(b"\0"))

    def lacking(self, k: int) -> NDArray[np.bool_]:
        lacking = np.zeros(k, np.bool_)
        if self.start < k:
            bits = np.frombuffer(self.bits or b"\0", np.uint8)
            lacking[self.start :] = np.unpackbits(bits, count=k - self.start, bitorder="little") == 0
        return lacking


FULL = PivotSet(0xFFFF, b"")
EMPTY = PivotSet(0, b"")


class TransferReport(NamedTuple):
    """Where one transfer stands, at a node and beyond it."""

    settled: int  # the receiver has stored every block below this
    complete: int  # this node needs nothing of the blocks below this
    pivot_sets: dict[int, PivotSet]  # a block in `described` that is not listed is empty
    room: int  # bytes of further blocks that the node would take
    news: int  # changes when the receipt says something that should not wait
    hops: tuple[HopReport, ...]
    receipt: bytes  # sealed from end to end
    described: range = range(ALL_BLOCKS)
    is_brief: bool = False  # it speaks only of the node's own blocks

    def brief(self) -> "TransferReport":
        """What the previous hop needs to repair its losses, without what it only passes on."""
        return TransferReport(0, self.complete, self.pivot_sets, self.room, 0, (), b"", self.described, True)

    def updated_by(self, brief: "TransferReport") -> "TransferReport":
        return self._replace(
            complete=brief.complete, pivot_sets=brief.pivot_sets, room=brief.room, described=brief.described
        )
