"""One transfer's blocks at the receiver, from their first packet until the driver takes them."""

from collections.abc import Callable

from occnet.coding.solver import Solver
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import Transfer
from occnet.protocol.node import NEVER
from occnet.protocol.timing import silence_of
from occnet.ranges import RangeSet
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import FULL, PivotSet

# Parity is handed over in parts, since its first few symbols are usually all that is needed.
_PARITY_PARTS = 4
_SMALLEST_PARITY_PART = 128

# Beyond so many gaps, a whole block is not remembered. If it comes again, it is merely stored again.
_MAX_GAPS = 4096
_BYTES_PER_GAP = 80

# Takes a block's number, the block, what it is charged, and its header if it is under the outer code.
HandOver = Callable[[int, Solver, int, BlockHeader | None], None]


class Gathering:
    """Decides when a block is handed over: when it is whole, or when only the parity can mend it."""

    def __init__(self, transfer: Transfer, hand_over: HandOver) -> None:
        self.store: BlockStore[Solver] = BlockStore(
            transfer.node.memory, transfer.id, transfer.one_way, self._lose
        )
        self.whole = RangeSet()  # the numbers of the blocks that were handed over whole
        self.packets = 0
        self.largest = 0  # the bytes of one block
        self.lacked_memory = False
        self.has_handed_over = False
        self.in_hand = 0  # blocks that the driver has yet to report on
        self._transfer = transfer
        self._hand_over = hand_over
        self._headers: dict[int, BlockHeader] = {}  # of the blocks in the store that are under the outer code
        self._silence = NEVER  # after which such a block has fallen short

    def pivot_sets(self) -> dict[int, PivotSet]:
        return {
            number: FULL if solver.basis.is_full else PivotSet.of(solver.basis.held())
            for number, solver in self.store.blocks.items()
            if solver.basis.is_full or solver.layout.order == "sweep"
        }

    def note_growth(self, key: int, header: BlockHeader, solver: Solver, now: float) -> None:
        """Packets have been added to this block."""
        if header.membership:
            if not self._headers:
                self._silence = silence_of(header, solver.basis.symbol_size)
                self._transfer.node.set_timer(self._transfer, now + self._silence)
            self._headers[key] = header
        part = max(_SMALLEST_PARITY_PART, header.layout.k // _PARITY_PARTS)
        is_ready = solver.basis.is_full or (header.is_parity and solver.basis.rank >= part)
        if is_ready and header.is_parity:
            # What they have goes first, or the parity would be spent on all of a block that lacks little.
            for short in [each for each, its in self._headers.items() if _is_mended_by(its, header)]:
                self._hand(short)
        if is_ready and (self._transfer.one_way or header.membership):
            self._hand(key)
        # With feedback, blocks are handed over in order: a pipe needs that, and a file is hashed only once.
        while (due := self.store.blocks.get(number := self.whole.reach(0))) and due.basis.is_full:
            self._hand(number)

    def hand_over_short_blocks(self, now: float) -> None:
        for key in self.store.untouched_since(now - self._silence):
            if key in self._headers:
                self._hand(key)
        if self._headers:
            self._transfer.node.set_timer(self._transfer, now + self._silence / 2)

    def close(self, mendable_too: bool) -> None:
        """No more packets will come. With `mendable_too`, blocks that have fallen short are handed over."""
        for key in list(self._headers) if mendable_too else ():
            self._hand(key)
        self._headers.clear()
        self.store.clear()
        self.store.charge(-self._size_of_gaps)
        self.whole = RangeSet([(0, self.whole.reach(0))])

    @property
    def _size_of_gaps(self) -> int:
        return _BYTES_PER_GAP * max(0, len(self.whole) - 1)

    def _hand(self, key: int) -> None:
        solver, header = self.store.blocks[key], self._headers.pop(key, None)
        has_room = len(self.whole) < _MAX_GAPS or key == self.whole.reach(0)
        if solver.basis.is_full and not (header and header.is_parity) and has_room:
            before = self._size_of_gaps
            self.whole.add(key, key + 1)
            self.store.charge(self._size_of_gaps - before)
        self.has_handed_over = True
        self.in_hand += 1
        self._hand_over(header.block if header else key, solver, self.store.detach(key), header)

    def _lose(self, key: int) -> None:
        self._headers.pop(key, None)
        self.lacked_memory = True
        transfer = self._transfer
        transfer.context.drop_at_limit("evicted_block", 1, transfer.last_heard, transfer.one_way)


def _is_mended_by(block: BlockHeader, parity: BlockHeader) -> bool:
    """A parity block has the number that follows its generation."""
    generation = parity.membership.blocks_before if parity.membership else 0
    return not block.is_parity and parity.block - generation <= block.block < parity.block
