"""One transfer without feedback, at a relay.

Each innovative packet is passed on at once, and earns repairs. A block ends with a tail of repairs, which is
owed when the block is whole or when it is *closed*: the next block has begun on the same link, or the link
has fallen quiet. A whole block goes once its tail has been made. A closed one stays a little, for stragglers.
"""

from dataclasses import dataclass

from occnet.coding.block import Block
from occnet.coding.orders import Planner, relay_planner
from occnet.coding.packets import Packets, Plan
from occnet.coding.redundancy import packets_per_block
from occnet.datagrams import Bytes
from occnet.limits import MAX_ONE_WAY_LOSS
from occnet.protocol.diagnosis import mtu_advice
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import Transfer, TransferHost
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.timing import burst_of, packets_per_second, silence_of
from occnet.units import format_rate
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.header import Prefix

# The tail of an interleaved block keeps to the block's share of the link, or one outage could take it all.
_TAIL_STEP = 0.02

_MAX_CLOSED_BLOCKS = 4
_MAX_FINISHED_BLOCKS = 1024

_RATE_TOLERANCE = 1.02

# Whatever a header asks for, a relay plans for no more than this.
_MAX_BURST = 1 << 16
_MAX_PACKETS_AT_ONCE = 2048


@dataclass
class _Recoding:
    """A block that is being passed on."""

    prefix: Prefix
    header: BlockHeader
    block: Block
    planner: Planner
    packet_size: int
    patience: float  # how long a silence closes it
    link: int = 0  # on which its latest packet came
    heard: float = 0.0
    is_overtaken: bool = False
    is_closed: bool = False
    tail_credit: float = 0.0


class OneWayRelayTransfer(Transfer):
    """Recodes each packet as it comes, with the redundancy that the next link is said to need."""

    def __init__(self, relay: TransferHost, first: Prefix, next_hop: NextHop, now: float) -> None:
        super().__init__(relay, first, now)
        self._prefix = first.onward()
        self._next_hop = next_hop
        self._flow = next_hop.open_one_way(self._note_sent)
        self._charged = 0
        # Keyed by round and block: a further round has to be passed on, though none of it is news.
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, True, self._lose)
        self._recodings: dict[int, _Recoding] = {}
        self._finished: dict[int, None] = {}  # the latest, whose further packets are of no use
        self._tails: dict[int, _Recoding] = {}
        self._tails_made = now

    @property
    def is_vacant(self) -> bool:
        holds_packets = (
            self._flow.queued_bytes or self._tails or any(b.held_bytes for b in self.reorder_buffers)
        )
        return not holds_packets and all(recoding.is_closed for recoding in self._recodings.values())

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Block.size_at_relay(header.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        parts: list[Bytes] = []
        for header, packets in blocks:
            key = header.key
            if not header.assumptions.rate:
                self.context.drop("malformed", len(packets))
            elif key not in self._finished and (
                block := self.block_for(self._store, key, header, packets, Block.at_relay, now)
            ):
                if key not in self._recodings:
                    if header.depth == 1:
                        self._close_overtaken(prefix.link, now)
                        # Packets of interleaved blocks are spread among each other; these must go in turn.
                        self._enqueue(parts, now)
                        parts = []
                    self._begin(key, prefix, header, block, now)
                recoding = self._recodings[key]
                pivots = block.absorb(packets)
                recoding.link, recoding.heard = prefix.link, now
                recoding.is_closed &= not self.count(pivots)
                parts += self._make(recoding, recoding.planner.answer(pivots), now)
                self._settle(key, now)
        self._enqueue(parts, now)

    def on_timer(self, now: float) -> None:
        for key, recoding in list(self._recodings.items()):
            if not recoding.is_closed and now >= recoding.heard + recoding.patience:
                self._close(key, now)
        self._enqueue([], now)

    def end(self, last_word: bytes, now: float) -> None:
        if not self.closed:
            self._release(now, remember=True)
            self._next_hop.send_end(self._flow, self._prefix, last_word, now)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    def _begin(self, key: int, prefix: Prefix, header: BlockHeader, block: Block, now: float) -> None:
        size = packet_size(block.layout, block.symbol_size, self.context.seal.size)
        rate, assumed, lean = header.assumptions.rate or 0.0, header.assumptions.loss, prefix.outer
        if assumed is not None or not lean:
            assumed = min(MAX_ONE_WAY_LOSS, assumed or 0.0)
        loss = assumed if self._next_hop.own_loss is None else self._next_hop.own_loss
        burst = min(_MAX_BURST, burst_of(header, size))
        available, route = self._flow.follow(rate), self._next_hop.route
        needed, planned = (packets_per_block(block.layout, each, burst, lean) for each in (loss, assumed))
        growth = needed / planned
        if rate * growth > available * _RATE_TOLERANCE:
            self._warn(
                "weak link",
                f"is slower or lossier than the sender assumed: at {loss or 0:.0%} loss it needs "
                f"{format_rate(rate * growth)} and has {format_rate(available)}, so packets will queue",
                now,
            )
        if advice := mtu_advice(self.hop + 1, route.max_payload, size, route):
            self.context.notice("mtu", advice, now)
        planner = relay_planner(block, loss, burst, self.context.rng, lean)
        self._recodings[key] = _Recoding(
            prefix.onward(), header, block, planner, size, silence_of(header, size)
        )

    def _close_overtaken(self, link: int, now: float) -> None:
        for key, recoding in list(self._recodings.items()):
            if recoding.link == link and recoding.header.depth == 1 and not recoding.is_overtaken:
                recoding.is_overtaken = True
                self._close(key, now)

    def _close(self, key: int, now: float) -> None:
        if recoding := self._recodings.get(key):
            recoding.is_closed = True
            recoding.planner.close()
            self._settle(key, now)
            spent = [
                key for key, each in self._recodings.items() if each.is_closed and key not in self._tails
            ]
            for old in spent[: -max(_MAX_CLOSED_BLOCKS, recoding.header.depth)]:
                self._retire(old)

    def _settle(self, key: int, now: float) -> None:
        """See to what a block owes, or let it go if it is finished."""
        if not (recoding := self._recodings.get(key)):
            return
        if recoding.planner.owed:
            self._tails_made = self._tails_made if self._tails else now
            self._tails[key] = recoding
        elif recoding.planner.finished:
            self._retire(key)
        else:
            self._tails.pop(key, None)

    def _make(self, recoding: _Recoding, plan: Plan, now: float) -> list[Bytes]:
        memory, size = self.node.memory, len(plan) * recoding.packet_size
        if self._flow.queued_bytes + size > memory.limit // 2 or not self._store.make_room(size, now):
            self.context.drop_at_limit("queue_full", len(plan), now)
            return []
        rows = self._flow.link.builder.make(recoding.prefix, recoding.header, recoding.block, plan)
        self._store.charge(rows.size)
        self._charged += rows.size
        return [rows]

    def _make_tails(self, now: float) -> list[Bytes]:
        elapsed, self._tails_made = now - self._tails_made, now
        parts = []
        for key, recoding in list(self._tails.items()):
            header = recoding.header
            recoding.tail_credit += (
                elapsed * packets_per_second(header.assumptions, recoding.packet_size) / header.depth
            )
            count = min(
                _MAX_PACKETS_AT_ONCE, int(recoding.tail_credit) if header.depth > 1 else recoding.planner.owed
            )
            recoding.tail_credit -= count
            parts += self._make(recoding, recoding.planner.tail(count), now)
            self._settle(key, now)
        return parts

    def _enqueue(self, parts: list[Bytes], now: float) -> None:
        self._flow.enqueue(parts + self._make_tails(now) if self._is_interleaved() else parts)
        self._flow.enqueue(self._make_tails(now))
        silences = (each.heard + each.patience for each in self._recodings.values() if not each.is_closed)
        self.node.set_timer(self, min([now + _TAIL_STEP if self._tails else NEVER, *silences]))

    def _is_interleaved(self) -> bool:
        return any(recoding.header.depth > 1 for recoding in self._tails.values())

    def _note_sent(self, now: float) -> None:
        self.last_progress = now
        self._account()

    def _account(self) -> None:
        self._store.charge(self._flow.queued_bytes - self._charged)
        self._charged = self._flow.queued_bytes

    def _retire(self, key: int) -> None:
        self._finished[key] = None
        if len(self._finished) > _MAX_FINISHED_BLOCKS:
            del self._finished[next(iter(self._finished))]
        self._store.remove(key)
        self._forget(key)

    def _lose(self, key: int) -> None:
        if key in self._recodings and not self._recodings[key].is_closed:
            self.context.drop_at_limit("evicted_block", 1, self.last_heard)
        self._forget(key)

    def _forget(self, key: int) -> None:
        self._recodings.pop(key, None)
        self._tails.pop(key, None)

    def _warn(self, topic: str, trouble: str, now: float) -> None:
        self.context.notice(topic, f"link {self.hop + 1} {trouble}", now, interval=60)

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._recodings.clear()
        self._tails.clear()
        self._next_hop.close(self._flow, now)
        self._account()
        self.node.close(self, remember)
