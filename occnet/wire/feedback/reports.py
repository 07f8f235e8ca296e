"""What feedback says, whatever the version that carries it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# As `settled`, it says that the transfer is over. As the end of a range, that the range has none.
ALL_BLOCKS = 0xFFFF_FFFF

_UNLIMITED_RATE = 1e15


class HopState(IntEnum):
    """How the far end of a link responds. Most of these are reasons in a refusal."""

    ANSWERING = 0
    SILENT = 1
    OTHER_KEY = 2
    BLOCK_TOO_LARGE = 3
    BUSY = 4
    TOO_MANY_HOPS = 5
    OLDER_VERSION = 6  # it has answered a version check
    LOOP = 7  # the transfer has passed it before
    CLOSED = 8  # the sender has no more for what lies beyond
    NOT_SERVED = 9  # a tunnel has met a node for files, or the other way round

    @property
    def is_refusal(self) -> bool:
        return self not in (HopState.ANSWERING, HopState.SILENT, HopState.CLOSED)


class HopQueue(NamedTuple):
    """What waits for a link at its sending end. Older nodes do not tell it."""

    waiting: int = 0  # bytes
    reach: int = 0  # the far end's first incomplete block, above 16 bits for the first row that it lacks
    is_down: bool = False  # an answer is a second late, which is sooner than the link counts as silent
    is_full: bool = False  # the far end has no room


class HopReport(NamedTuple):
    """One link further down the line, as its sending end sees it."""

    state: HopState
    busy: float
    loss: float
    capacity: float  # as far as the node can tell
    rate: float  # what it has sent, on average
    max_payload: int  # the largest datagram that crosses unfragmented
    rtt: float
    queue: HopQueue = HopQueue()

    @property
    def is_down(self) -> bool:
        return self.state == HopState.SILENT or (self.state == HopState.ANSWERING and self.queue.is_down)


class Outlook(NamedTuple):
    """What awaits a row that reaches a node, from there to the receiver."""

    rate: float  # of the slowest link; 0 if there is no way through
    backlog: float  # seconds in queues at relays
    rtt: float

    @property
    def delay(self) -> float:
        return self.backlog + self.rtt / 2


class LinkId(NamedTuple):
    """Names a link of a mesh."""

    start: int  # the number of the node that sends on it
    position: int  # among that node's next hops


class MeshLink(NamedTuple):
    """One link of a mesh, as the node that sends on it sees it."""

    id: LinkId
    siblings: int  # how many next hops that node has
    branch: int
    end: int  # the number of the node at its far end; 0 until that has answered
    stamp: int  # by that node's own clock, so that the later of two accounts can be told
    name: str  # the far end's address
    hop: HopReport

    @classmethod
    def alone(cls, start: int, end: int, hop: HopReport) -> "MeshLink":
        return cls(LinkId(start, 0), 1, 0, end, 0, "", hop)


class MeshReport(NamedTuple):
    """Takes the place of a line's hops and receipt, wherever a transfer forks before or after the node."""

    node: int  # the number of the node that reports
    outlook: Outlook
    links: tuple[MeshLink, ...]
    receipts: tuple[bytes, ...]
    is_partial: bool = False


class Straggler(NamedTuple):
    """A recent packet that others have overtaken."""

    sequence: int
    clock: float  # when it came


class LinkReport(NamedTuple):
    """What the receiving end has seen of one link, over all transfers."""

    identity: int  # drawn afresh whenever the counts start again
    counter: int
    highest: int  # sequence number
    frontier: int  # whatever is missing up to here is lost, not late
    received: int  # up to the frontier
    unfragmented: int  # if datagrams come in fragments, the largest payload that would not; else 0
    clock: float  # when `highest` came, by the receiving end's own clock
    waited: float  # since then
    reordering: float  # how late packets have come
    straggler: Straggler | None = None  # only where packets overtake each other as a rule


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

    def common(self, other: "PivotSet") -> "PivotSet":
        if FULL in (self, other):
            return other if self == FULL else self
        return self._of_mask(self._mask & other._mask)

    def combined(self, other: "PivotSet") -> "PivotSet":
        return FULL if FULL in (self, other) else self._of_mask(self._mask | other._mask)

    @property
    def _mask(self) -> int:
        return (int.from_bytes(self.bits, "little") + 1 << self.start) - 1

    @classmethod
    def _of_mask(cls, mask: int) -> "PivotSet":
        start = min((mask ^ mask + 1).bit_length() - 1, FULL.start - 1)
        rest = mask >> start
        return cls(start, rest.to_bytes((rest.bit_length() + 7) // 8, "little"))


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
    mesh: MeshReport | None = None
    takes_below: int | None = None  # without room: it still takes these blocks, in place of later ones

    @property
    def outlook(self) -> Outlook:
        """A line's relays do not tell their backlog."""
        if self.mesh:
            return self.mesh.outlook
        rates = [hop.capacity if hop.state == HopState.ANSWERING else 0.0 for hop in self.hops]
        return Outlook(min([_UNLIMITED_RATE, *rates]), 0.0, sum(hop.rtt for hop in self.hops))

    def pivots_of(self, block: int) -> PivotSet:
        return FULL if block < self.complete else self.pivot_sets.get(block, EMPTY)

    def brief(self) -> "TransferReport":
        """What the previous hop needs to repair its losses, without what it only passes on."""
        return self._replace(settled=0, news=0, hops=(), receipt=b"", is_brief=True, mesh=None)

    def updated_by(self, brief: "TransferReport") -> "TransferReport":
        return brief._replace(
            settled=self.settled,
            news=self.news,
            hops=self.hops,
            receipt=self.receipt,
            is_brief=False,
            mesh=self.mesh,
        )


NOTHING_HEARD = TransferReport(0, 0, {}, 0, 0, (), b"")
