"""One transfer without feedback, at a relay. A block stays until its tail of repairs has been made."""

from dataclasses import dataclass

from occnet.coding.block import Block
from occnet.coding.orders import Planner, relay_planner
from occnet.coding.packets import Packets, Plan
from occnet.coding.redundancy import packets_per_block
from occnet.datagrams import Bytes
from occnet.limits import MAX_ONE_WAY_LOSS
from occnet.protocol.diagnosis import mtu_advice
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.numbers import NumberSet
from occnet.protocol.inbound.transfer import Transfer, TransferHost
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.outbound.one_way_flow import burst_of, packets_per_second
from occnet.units import format_rate
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.header import Prefix

# The tail of an interleaved block keeps to the block's share of the link, or one outage could take it all.
_TAIL_STEP = 0.02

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
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, True, self._forget)
        self._recodings: dict[int, _Recoding] = {}
        self._finished = NumberSet()
        self._tails: dict[int, _Recoding] = {}
        self._tails_made = now

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Block.size_at_relay(header.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        parts = []
        for header, packets in blocks:
            key = header.round << 32 | header.block
            if not header.assumptions.rate:
                self.context.drop("malformed", len(packets))
            elif key not in self._finished and (
                block := self.block_for(self._store, key, header, packets, Block.at_relay, now)
            ):
                recoding = self._recodings.get(key) or self._begin(key, prefix, header, block, now)
                pivots = block.absorb(packets)
                self.count(pivots)
                parts += self._make(recoding, recoding.planner.answer(pivots), now)
                if recoding.planner.owed:
                    self._tails_made = self._tails_made if self._tails else now
                    self._tails[key] = recoding
                self._retire_if_finished(key)
        self._enqueue(parts, now)

    def on_timer(self, now: float) -> None:
        self._enqueue([], now)

    def end(self, last_word: bytes, now: float) -> None:
        if not self.closed:
            self._release(now, remember=True)
            self._next_hop.send_end(self._flow, self._prefix, last_word, now)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    def _begin(self, key: int, prefix: Prefix, header: BlockHeader, block: Block, now: float) -> _Recoding:
        size = packet_size(block.layout, block.symbol_size, self.context.seal.size)
        assumed, rate = min(MAX_ONE_WAY_LOSS, header.assumptions.loss or 0.0), header.assumptions.rate or 0.0
        loss = assumed if self._next_hop.own_loss is None else self._next_hop.own_loss
        burst = min(_MAX_BURST, burst_of(header, size))
        available, route = self._flow.follow(rate), self._next_hop.route
        growth = packets_per_block(block.layout, loss, burst) / packets_per_block(
            block.layout, assumed, burst
        )
        if rate * growth > available * _RATE_TOLERANCE:
            self._warn(
                "weak link",
                f"is slower or lossier than the sender assumed: at {loss:.0%} loss it needs "
                f"{format_rate(rate * growth)} and has {format_rate(available)}, so packets will queue",
                now,
            )
        if advice := mtu_advice(self.hop + 1, route.max_payload, size, route):
            self.context.notice("mtu", advice, now)
        planner = relay_planner(block, loss, burst, self.context.rng)
        self._recodings[key] = _Recoding(prefix.onward(), header, block, planner, size)
        return self._recodings[key]

    def _make(self, recoding: _Recoding, plan: Plan, now: float) -> list[Bytes]:
        memory, size = self.node.memory, len(plan) * recoding.packet_size
        if self._flow.queued_bytes + size > memory.limit // 2 or not self._store.make_room(size, now):
            self.context.drop("queue_full", len(plan))
            self._warn(
                "full queue",
                "cannot keep up with the sender, and packets are being dropped; lower its --rate",
                now,
            )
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
            self._retire_if_finished(key)
        return parts

    def _enqueue(self, parts: list[Bytes], now: float) -> None:
        self._flow.enqueue(parts + self._make_tails(now))
        self.node.set_timer(self, now + _TAIL_STEP if self._tails else NEVER)

    def _note_sent(self, now: float) -> None:
        self.last_progress = now
        self._account()

    def _account(self) -> None:
        self._store.charge(self._flow.queued_bytes - self._charged)
        self._charged = self._flow.queued_bytes

    def _retire_if_finished(self, key: int) -> None:
        if key in self._recodings and self._recodings[key].planner.finished:
            self._finished.add(key)
            self._store.remove(key)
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
