"""One transfer without feedback, at a relay. A block stays until its tail of repairs has been made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from occnet.coding.block import Block
from occnet.coding.orders import Planner, relay_planner
from occnet.coding.packets import Packets, Plan
from occnet.coding.redundancy import packets_per_block
from occnet.datagrams import Bytes, Datagrams
from occnet.limits import MAX_ONE_WAY_LOSS
from occnet.protocol.diagnosis import mtu_advice
from occnet.protocol.listener import Listener
from occnet.protocol.node import NEVER
from occnet.protocol.numbers import NumberSet
from occnet.protocol.one_way import OneWayOutlet, burst_of, packets_per_second
from occnet.protocol.pacer import Pacer
from occnet.protocol.store import BlockStore
from occnet.protocol.transfer import Transfer
from occnet.units import format_rate
from occnet.wire.data import Label, packet_size
from occnet.wire.header import Kind, Prefix

# The tail of an interleaved block keeps to the block's share of the link, or one outage could take it all.
_TAIL_STEP = 0.02

_RATE_TOLERANCE = 1.02

# Whatever a header asks for, a relay plans for no more than this.
_MAX_BURST = 1 << 16
_MAX_PACKETS_AT_ONCE = 2048


@dataclass
class _Recoding:
    prefix: Prefix
    label: Label
    block: Block
    planner: Planner
    packet_size: int
    tail_credit: float = 0.0


class RelayedOneWay(Transfer):
    def __init__(
        self,
        relay: Listener[Any],
        first: Prefix,
        own_pacer: Pacer | None,
        own_loss: float | None,
        wake: Callable[["RelayedOneWay"], None],
        now: float,
    ) -> None:
        super().__init__(relay, first, now)
        self._own_rate = own_pacer is not None
        self._own_loss = own_loss
        self._wake = wake
        self.pacer = own_pacer or Pacer(0.0)
        self._outlet = OneWayOutlet(self.context, self.pacer)
        self._charged = 0
        # Keyed by round and block: a further round has to be passed on, though none of it is news.
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, True, self._forget)
        self._recodings: dict[int, _Recoding] = {}
        self._finished = NumberSet()
        self._tails: dict[int, _Recoding] = {}
        self._tails_made = now
        self._ends: list[Datagrams] = []

    @property
    def is_sending(self) -> bool:
        return bool(self._outlet.queued_bytes or self._tails or self._ends)

    def block_size(self, label: Label, symbol_size: int) -> int:
        return Block.size_at_relay(label.layout, symbol_size)

    def absorb(self, prefix: Prefix, blocks: list[tuple[Label, Packets]], now: float) -> None:
        self.last_progress = now
        parts = []
        for label, packets in blocks:
            key = label.round << 32 | label.block
            if not label.terms.rate:
                self.context.drop("malformed", len(packets))
            elif key not in self._finished and (
                block := self.block_for(self._store, key, label, packets, Block.at_relay, now)
            ):
                recoding = self._recodings.get(key) or self._begin(key, prefix, label, block, now)
                pivots = block.absorb(packets)
                self.count(pivots)
                parts += self._make(recoding, recoding.planner.answer(pivots), now)
                if recoding.planner.owed:
                    self._tails_made = self._tails_made if self._tails else now
                    self._tails[key] = recoding
                self._retire_if_finished(key)
        self._enqueue(parts + self._make_tails(now))

    def transmit(self, now: float, allowance: int) -> list[Datagrams]:
        if self._tails and now >= self._tails_made + _TAIL_STEP:
            self._enqueue(self._make_tails(now))
        batches, self._ends = self._outlet.transmit(now, allowance) + self._ends, []
        if batches:
            self.last_progress = now
            self._account()
        if not (self._own_rate or self._outlet.queued_bytes):
            self.pacer.rest()
        return batches

    def deadline(self) -> float:
        return min(self._outlet.deadline(), self._tails_made + _TAIL_STEP if self._tails else NEVER)

    def end(self, last_word: bytes, now: float) -> None:
        if not self.closed:
            self._release(remember=True)
            self._ends = self._outlet.link.end(Prefix(Kind.END, 0, self.id, self.hop + 1, True), last_word)
            self._wake(self)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(remember=False)

    def _begin(self, key: int, prefix: Prefix, label: Label, block: Block, now: float) -> _Recoding:
        size = packet_size(block.layout, block.symbol_size, self.context.seal.size)
        assumed, rate = min(MAX_ONE_WAY_LOSS, label.terms.loss or 0.0), label.terms.rate or 0.0
        loss = assumed if self._own_loss is None else self._own_loss
        burst = min(_MAX_BURST, burst_of(label, size))
        if not self._own_rate:
            self.pacer.rate = rate
        growth = packets_per_block(block.layout, loss, burst) / packets_per_block(
            block.layout, assumed, burst
        )
        if rate * growth > self.pacer.rate * _RATE_TOLERANCE:
            self._warn(
                "weak link",
                f"is slower or lossier than the sender assumed: at {loss:.0%} loss it needs "
                f"{format_rate(rate * growth)} and has {format_rate(self.pacer.rate)}, so packets will queue",
                now,
            )
        if advice := mtu_advice(self.hop + 1, self.context.next_hop.max_payload, size, self.context.next_hop):
            self.context.notice("mtu", advice, now)
        planner = relay_planner(block, loss, burst, self.context.rng)
        self._recodings[key] = _Recoding(prefix._replace(hop=self.hop + 1), label, block, planner, size)
        return self._recodings[key]

    def _make(self, recoding: _Recoding, plan: Plan, now: float) -> list[Bytes]:
        memory, size = self.node.memory, len(plan) * recoding.packet_size
        if self._outlet.queued_bytes + size > memory.limit // 2 or not self._store.make_room(size, now):
            self.context.drop("queue_full", len(plan))
            self._warn(
                "full queue",
                "cannot keep up with the sender, and packets are being dropped; lower its --rate",
                now,
            )
            return []
        rows = self._outlet.link.make(recoding.prefix, recoding.label, recoding.block, plan)
        self._store.charge(rows.size)
        self._charged += rows.size
        return [rows]

    def _make_tails(self, now: float) -> list[Bytes]:
        elapsed, self._tails_made = now - self._tails_made, now
        parts = []
        for key, recoding in list(self._tails.items()):
            label = recoding.label
            recoding.tail_credit += (
                elapsed * packets_per_second(label.terms, recoding.packet_size) / label.depth
            )
            count = min(
                _MAX_PACKETS_AT_ONCE, int(recoding.tail_credit) if label.depth > 1 else recoding.planner.owed
            )
            recoding.tail_credit -= count
            parts += self._make(recoding, recoding.planner.tail(count), now)
            self._retire_if_finished(key)
        return parts

    def _enqueue(self, parts: list[Bytes]) -> None:
        self._outlet.enqueue(parts)
        self._wake(self)

    def _account(self) -> None:
        self._store.charge(self._outlet.queued_bytes - self._charged)
        self._charged = self._outlet.queued_bytes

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

    def _release(self, remember: bool) -> None:
        self._store.clear()
        self._recodings.clear()
        self._tails.clear()
        self._outlet.clear()
        self._account()
        self.node.close(self, remember)
