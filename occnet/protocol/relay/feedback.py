"""One transfer with feedback, at a relay. A block stays only until the next hop has all of it."""

from occnet.coding.block import Block
from occnet.coding.packets import Packets
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import ReportingTransfer, TransferHost
from occnet.protocol.outbound.next_hop import NextHop
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import ALL_BLOCKS, FULL, HopState, PivotSet, TransferReport
from occnet.wire.header import Prefix

# A relay asks downstream for news only while upstream is asking it, so an abandoned transfer falls quiet.
_INTEREST_LASTS = 3.0

_NOTHING_HEARD = TransferReport(0, 0, {}, 0, 0, (), b"")


class FeedbackRelayTransfer(ReportingTransfer):
    """Offers each arriving row downstream, and reports upstream what it and the nodes beyond hold."""

    def __init__(self, relay: TransferHost, first: Prefix, next_hop: NextHop, now: float) -> None:
        super().__init__(relay, first, now)
        self._next_hop = next_hop
        self._flow = next_hop.open_with_feedback(first.onward(), now)
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, False, self._flow.withdraw)
        self._news = (0, 0)
        self._contact: tuple[bool, HopState | None] = (False, None)
        self._ended = False

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Block.size_at_relay(header.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        for header, packets in blocks:
            if self._flow.queue.next_hop_has(header.block):
                continue
            if block := self.block_for(self._store, header.block, header, packets, Block.at_relay, now):
                pivots = block.absorb(packets)
                self.count(pivots)
                self._flow.offer(prefix.onward(), header, block, pivots)

    def take_report(self, now: float) -> None:
        beyond = self._flow.report or _NOTHING_HEARD
        passed = [number for number in self._store.blocks if self._flow.queue.next_hop_has(number)]
        for number in passed:
            self._store.remove(number)
            self._flow.withdraw(number)
        news, contact = (beyond.settled, beyond.news), (bool(beyond.receipt), self._flow.refusal)
        if progressed := passed or news != self._news:
            self.last_progress = now
        if progressed or contact != self._contact:
            self._news, self._contact = news, contact
            self.node.announce(self, urgent=beyond.settled == ALL_BLOCKS)

    def report(self, now: float) -> TransferReport:
        self._flow.wanted_until = self.last_heard + _INTEREST_LASTS
        beyond = self._flow.report or _NOTHING_HEARD
        pivot_sets = {number: FULL for number, pivot_set in beyond.pivot_sets.items() if pivot_set == FULL}
        for number, block in self._store.blocks.items():
            # In the random order only the receiver can tell when a block has had enough.
            if block.layout.order == "sweep":
                pivot_sets[number] = FULL if block.basis.is_full else PivotSet.of(block.basis.held())
        complete = beyond.complete
        while pivot_sets.get(complete) == FULL:
            del pivot_sets[complete]
            complete += 1
        hops = (self._flow.hop_report(now), *beyond.hops)
        return TransferReport(
            beyond.settled, complete, pivot_sets, self._store.room, beyond.news, hops, beyond.receipt
        )

    def end(self, last_word: bytes, now: float) -> None:
        if not self._ended:
            self._ended = True
            self._next_hop.send_end(self._flow, self._flow.prefix, last_word, now)
            self._release(now, remember=True)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._next_hop.close(self._flow, now)
        self.node.close(self, remember)
