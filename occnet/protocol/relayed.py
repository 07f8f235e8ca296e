"""One transfer with feedback, at a relay. A block stays only until the next hop has all of it."""

from typing import Any

from occnet.coding.block import Block
from occnet.coding.packets import Packets
from occnet.protocol.listener import Listener
from occnet.protocol.outlet import Outlet
from occnet.protocol.store import BlockStore
from occnet.protocol.transfer import Transfer
from occnet.wire.data import Label
from occnet.wire.feedback import ALL_BLOCKS, FULL, Holding, Standing
from occnet.wire.header import Kind, Prefix

# A relay asks downstream for news only while upstream is asking it, so an abandoned transfer falls quiet.
_INTEREST_LASTS = 3.0

_NOTHING_HEARD = Standing(0, 0, {}, 0, 0, (), b"")


class Relayed(Transfer):
    def __init__(self, relay: Listener[Any], first: Prefix, outlet: Outlet, now: float) -> None:
        super().__init__(relay, first, now)
        self._outlet = outlet
        self._flow = outlet.open(Prefix(Kind.DATA, 0, self.id, self.hop + 1), now)
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, False, self._flow.withdraw)
        self._news = (0, 0)
        self._ended = False

    def block_size(self, label: Label, symbol_size: int) -> int:
        return Block.size_at_relay(label.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[Label, Packets]], now: float) -> None:
        self.last_progress = now
        for label, packets in blocks:
            if self._flow.next_hop_has(label.block):
                continue
            if block := self.block_for(self._store, label.block, label, packets, Block.at_relay, now):
                pivots = block.absorb(packets)
                self.count(pivots)
                self._flow.offer(prefix._replace(hop=self.hop + 1), label, block, pivots)

    def take_report(self, now: float) -> None:
        beyond = self._flow.standing or _NOTHING_HEARD
        passed = [number for number in self._store.blocks if self._flow.next_hop_has(number)]
        for number in passed:
            self._store.remove(number)
            self._flow.withdraw(number)
        news = beyond.settled, beyond.news
        if passed or news != self._news:
            self._news, self.last_progress = news, now
            self.node.announce(self, urgent=beyond.settled == ALL_BLOCKS)

    def standing(self, now: float) -> Standing:
        self._flow.wanted_until = self.last_heard + _INTEREST_LASTS
        beyond = self._flow.standing or _NOTHING_HEARD
        holdings = {number: FULL for number, holding in beyond.holdings.items() if holding == FULL}
        for number, block in self._store.blocks.items():
            # In the random order only the receiver can tell when a block has had enough.
            if block.layout.order == "sweep":
                holdings[number] = FULL if block.basis.is_full else Holding.of(block.basis.held())
        complete = beyond.complete
        while holdings.get(complete) == FULL:
            del holdings[complete]
            complete += 1
        hops = (self._outlet.report(self._flow, now), *beyond.hops)
        return Standing(
            beyond.settled, complete, holdings, self._store.room, beyond.news, hops, beyond.receipt
        )

    def end(self, last_word: bytes, now: float) -> None:
        if not self._ended:
            self._ended = True
            self._outlet.send_end(self._flow.prefix, last_word, now)
            self._release(now, remember=True)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._outlet.close(self._flow, now)
        self.node.close(self, remember)
