"""Which rows of a transfer's blocks the next hop still needs.

The next hop reports its pivots. Our row at a pivot that it lacks is certain to be innovative there, so
each row is sent once, and again whenever a report shows that it was lost. Nothing is remembered that a
later report cannot undo: a next hop that comes back empty is simply sent everything again.
"""

from collections.abc import Iterator

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.coding.orders import draw
from occnet.coding.packets import Plan
from occnet.protocol.node import NEVER
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import ALL_BLOCKS, EMPTY, FULL, LinkReport, PivotSet, TransferReport
from occnet.wire.header import Prefix

_UNSENT = -1
_MAX_REMEMBERED = 1024
# What an outgoing block keeps of each row: its latest sequence number, and that it is due.
BYTES_PER_ROW = 12
# Before the first report. A link's own first window is smaller, unless the link is known already.
_FIRST_ROOM = 64 << 10
_NO_ROWS = np.empty(0, np.int32)

# Early repairs exceed the expected loss by this factor, and the newest chunk gets a few more.
_EARLY_MARGIN = 1.6
_EARLY_TAIL = 3
_LAST_ROWS = 8  # of a block: even a lossy link brings one of them
_EARLY_STRETCH = 100  # packets: enough that those few more hardly count

# In the random order a relay may send this many packets for each that its link needs to match an arrival.
_RANDOM_HEADROOM = 2


class OutgoingBlock:
    """One block on its way to the next hop."""

    def __init__(self, prefix: Prefix, header: BlockHeader, block: Block) -> None:
        self.prefix = prefix
        self.header = header
        self.block = block
        self.due = _NO_ROWS  # pivots to send
        self.sent_as = np.full(block.layout.k, _UNSENT, np.int64)  # each row's latest sequence number
        self.first_sent: int | None = None
        self.last_sent = _UNSENT
        self.delivered = False
        self.agrees_with: PivotSet | None = None  # a report that says this again changes nothing
        self.repairs: Plan | None = None

    @property
    def size(self) -> int:
        return self.block.layout.k * self.block.symbol_size


class RepairQueue:
    """A flow's blocks, each with the rows that are due, as the next hop's reports revise them."""

    def __init__(self) -> None:
        self.blocks: dict[int, OutgoingBlock] = {}
        self.report: TransferReport | None = None  # the next hop's latest report
        self._report_order = (-1, -1)
        self._acknowledged = _UNSENT
        self._repaired = _UNSENT  # rows sent up to this number have had their early repairs
        self._room = _FIRST_ROOM
        self.latest_begun = -1
        self._flushing = False
        self._credit = 0.0

    def offer(self, prefix: Prefix, header: BlockHeader, block: Block, pivots: Columns | None = None) -> None:
        """Queue the rows that packets have just landed on, or all of a source's."""
        outgoing = self.blocks.get(header.block)
        if outgoing is None:
            outgoing = OutgoingBlock(prefix, header, block)
            outgoing.delivered = self.next_hop_has(header.block)
            latest = next(reversed(self.blocks), -1)
            self.blocks[header.block] = outgoing
            if header.block < latest:
                self.blocks = dict(sorted(self.blocks.items()))
            else:
                self._flushing = False
        if prefix.flush and not (self._flushing or prefix.random_order) and header.block == max(self.blocks):
            # Until a relay has seen the end of the block, its link is busy with the rows that still come.
            self._flushing = pivots is None or bool(pivots.max() >= block.layout.k - _LAST_ROWS)
        outgoing.agrees_with = None
        if prefix.random_order:
            self._credit += NEVER if pivots is None else len(pivots) * _RANDOM_HEADROOM
        elif not outgoing.delivered:
            rows = np.arange(block.layout.k, dtype=np.int32) if pivots is None else pivots[pivots >= 0]
            outgoing.due = np.concatenate([outgoing.due, rows])

    def withdraw(self, number: int) -> None:
        self.blocks.pop(number, None)

    def next_hop_has(self, number: int) -> bool:
        return self.report is not None and self.report.pivots_of(number) == FULL

    def hear(self, link_report: LinkReport, report: TransferReport) -> bool:
        """Take a report in, unless a later one has come already."""
        if (link_report.highest, link_report.counter) <= self._report_order:
            return False
        self._report_order = link_report.highest, link_report.counter
        self._acknowledged = link_report.highest
        self._room = report.room
        for number, outgoing in self.blocks.items():
            if outgoing.first_sent is not None and outgoing.first_sent > link_report.highest:
                self._room -= outgoing.size
            if number < report.complete or number in report.described:
                pivot_set = report.pivots_of(number)
                if pivot_set != outgoing.agrees_with:
                    self.revise(outgoing, pivot_set, link_report.frontier)
                    outgoing.agrees_with = pivot_set if outgoing.last_sent <= link_report.frontier else None
        if self.report and report.described != range(ALL_BLOCKS):
            # One part of a long report leaves what the other parts said as it was.
            elsewhere = {
                number: pivot_set
                for number, pivot_set in self.report.pivot_sets.items()
                if number not in report.described and number >= report.complete
            }
            if len(elsewhere) <= _MAX_REMEMBERED:
                report = report._replace(pivot_sets=elsewhere | report.pivot_sets)
        self.report = report
        return True

    def next_block(self) -> OutgoingBlock | None:
        """The earliest block with something to send."""
        for outgoing in self.blocks.values():
            if outgoing.delivered:
                continue
            if outgoing.prefix.random_order:
                return outgoing if self._credit >= 1 else None
            if len(outgoing.due) or outgoing.repairs:
                return outgoing if self.may_begin(outgoing) else None
        return None

    def may_begin(self, outgoing: OutgoingBlock) -> bool:
        """Without room, the next hop takes only what it has begun, or must have before that."""
        if self._room > 0 or (outgoing.first_sent or _UNSENT) > self._acknowledged:
            return True
        if self.report and self.report.takes_below is not None:
            return outgoing.header.block < self.report.takes_below
        return outgoing.header.block <= self.latest_begun

    def unbegun_before(self, number: int) -> int:
        """How many earlier blocks have yet to send their first packet."""
        return sum(out.first_sent is None and out.header.block < number for out in self._undelivered())

    def waiting_bytes(self) -> int:
        """Of the blocks that the next hop does not yet have whole."""
        return sum(out.block.basis.rank * out.block.symbol_size for out in self._undelivered())

    def backlog(self) -> int:
        """The bytes that are due."""
        return sum(len(out.due) * out.block.symbol_size for out in self.blocks.values())

    def take(
        self, outgoing: OutgoingBlock, most: int, sequence: int, loss: float, rng: np.random.Generator
    ) -> Plan:
        """Plan packets that will go out with the numbers from `sequence` on."""
        outgoing.agrees_with = None
        if outgoing.first_sent is None:
            outgoing.first_sent = sequence
            self._room -= outgoing.size
            self.latest_begun = max(self.latest_begun, outgoing.header.block)
        if outgoing.prefix.random_order:
            count = int(min(most, self._credit / max(0.05, 1 - loss)))
            self._credit -= count * max(0.05, 1 - loss)
            return draw(outgoing.block.layout, count, rng)
        if outgoing.repairs and not len(outgoing.due):
            plan, outgoing.repairs = outgoing.repairs[:most], outgoing.repairs[most:]
            return plan
        pivots, outgoing.due = outgoing.due[:most], outgoing.due[most:]
        outgoing.sent_as[pivots] = np.arange(sequence, sequence + len(pivots))
        outgoing.last_sent = sequence + len(pivots) - 1
        return outgoing.block.plain(pivots)

    def plan_early_repairs(self, loss: float, next_sequence: int, throughout: bool = False) -> None:
        """Cover the rows in flight with coded repairs, without waiting to hear which are lost.

        At the end of a transfer the link would idle for a round trip, so that costs nothing and saves one.
        With `throughout` it is done after every so many packets instead.
        """
        since = max(self._acknowledged, self._repaired)
        uncovered = next_sequence - 1 - since
        if not (uncovered >= _EARLY_STRETCH if throughout else uncovered > 0 and self._flushing):
            return
        self._repaired = next_sequence - 1
        for outgoing in self._undelivered():
            in_flight = np.flatnonzero(outgoing.sent_as > since).astype(np.int32)
            if len(in_flight):
                count = int(len(in_flight) * _EARLY_MARGIN * loss / max(0.1, 1 - loss)) + 1
                earners = in_flight[(np.arange(1, count + 1) * len(in_flight) - 1) // count]
                earners = np.concatenate(
                    [earners, np.repeat(in_flight[-1], min(_EARLY_TAIL, len(in_flight)))]
                )
                outgoing.repairs = Plan.repairs(outgoing.block.chunks_of(earners))

    def _undelivered(self) -> Iterator[OutgoingBlock]:
        return (outgoing for outgoing in self.blocks.values() if not outgoing.delivered)

    def revise(self, outgoing: OutgoingBlock, pivot_set: PivotSet, frontier: int) -> None:
        """Work out afresh which of a block's rows are due."""
        was_delivered, outgoing.delivered = outgoing.delivered, pivot_set == FULL
        if outgoing.delivered:
            outgoing.due, outgoing.repairs = _NO_ROWS, None
        elif not outgoing.prefix.random_order and (
            was_delivered or outgoing.first_sent is not None or pivot_set != EMPTY
        ):
            lost = pivot_set.lacking(outgoing.block.layout.k) & (outgoing.sent_as <= max(frontier, _UNSENT))
            if not outgoing.block.basis.is_full:
                lost &= outgoing.block.basis.held()
            outgoing.due = lost.nonzero()[0].astype(np.int32)
