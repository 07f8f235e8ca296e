"""One transfer without feedback, at a relay.

Each innovative packet is passed on at once, and earns repairs. A block ends with a tail of repairs, which is
owed when the block is whole or when it is *closed*: the next block has begun on the same link, or the link
has fallen quiet. A whole block goes once its tail has been made. A closed one stays a little, for stragglers.

A block goes to every branch, and to one path of each.
"""

from dataclasses import dataclass
from typing import NamedTuple

from occnet.coding.block import Block
from occnet.coding.orders import Planner, relay_planner
from occnet.coding.packets import Packets, Plan
from occnet.coding.redundancy import packets_per_block
from occnet.datagrams import Bytes
from occnet.limits import MAX_ONE_WAY_LOSS
from occnet.protocol.diagnosis import mtu_advice
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.memory import BlockStore
from occnet.protocol.inbound.transfer import Transfer, TransferHost
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.mesh.inflow import Inflow
from occnet.protocol.mesh.loops import LoopGuard
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.mesh.shares import Shares
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.one_way_flow import OneWayFlow
from occnet.protocol.timing import burst_of, packets_per_second, silence_of
from occnet.ranges import RangeSet
from occnet.units import format_rate
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.header import Prefix
from occnet.wire.probe import ProbeBody
from occnet.wire.versions import FIRST_VERSION

# The tail of an interleaved block keeps to the block's share of the link, or one outage could take it all.
_TAIL_STEP = 0.02

_MAX_CLOSED_BLOCKS = 4
_MAX_FINISHED_STRETCHES = 128  # beyond them, a straggler of an old block is merely passed on

_RATE_TOLERANCE = 1.02

# Whatever a header asks for, a relay plans for no more than this.
_MAX_BURST = 1 << 16
_MAX_PACKETS_AT_ONCE = 2048


# Nobody answers a one-way probe, so it goes this many times.
_PROBE_COPIES = 3


class _Exit(NamedTuple):
    """A next hop that a block goes to, and what its packets say there."""

    next_hop: Neighbour
    prefix: Prefix
    header: BlockHeader


_Parts = list[tuple[Neighbour, Bytes]]


@dataclass
class _Recoding:
    """A block that is being passed on."""

    exits: list[_Exit]
    header: BlockHeader
    block: Block
    planner: Planner
    packet_size: int
    silence: float  # a pause this long closes it
    link: int = 0  # on which its latest packet came
    heard: float = 0.0
    is_overtaken: bool = False
    is_closed: bool = False
    tail_credit: float = 0.0


class OneWayRelayTransfer(Transfer):
    """Recodes each packet as it comes, with the redundancy that the next link is said to need."""

    def __init__(self, relay: TransferHost, first: Prefix, next_hops: NextHops, now: float) -> None:
        super().__init__(relay, first, now)
        self._prefix = first.onward()
        branches = [[hop for hop in hops if not hop.route.is_backup] for hops in next_hops.branches]
        self._flows = {hop: OneWayFlow(hop, self._note_sent) for hops in branches for hop in hops}
        self._branches = [(hops, Shares([hop.own_rate or 1.0 for hop in hops])) for hops in branches]
        self._guard = LoopGuard(relay, next_hops.node, self._leave_trail)
        self._inflow = Inflow()
        self._charged = 0
        # Keyed by round and block: a further round has to be passed on, though none of it is news.
        self._store: BlockStore[Block] = BlockStore(relay.memory, self.id, True, self._lose)
        self._recodings: dict[int, _Recoding] = {}
        self._finished = RangeSet()  # the blocks whose further packets are of no use
        self._tails: dict[int, _Recoding] = {}
        self._tails_made = now

    @property
    def is_vacant(self) -> bool:
        holds_packets = self._queued_bytes or self._tails or any(b.held_bytes for b in self.reorder_buffers)
        return not holds_packets and all(recoding.is_closed for recoding in self._recodings.values())

    def block_size(self, header: BlockHeader, symbol_size: int) -> int:
        return Block.size_at_relay(header.layout, symbol_size)

    def admits(self, arrival: Arrival, now: float) -> bool:
        return self.closed or self._guard.check(arrival, now) is not None

    def absorb(self, prefix: Prefix, blocks: list[tuple[BlockHeader, Packets]], now: float) -> None:
        self.last_progress = now
        parts: _Parts = []
        for header, packets in blocks:
            key, onward = header.key, self._inflow.restate(prefix, header, now)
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
                    self._begin(key, prefix, header, onward, block, now)
                recoding = self._recodings[key]
                pivots = block.absorb(packets)
                recoding.link, recoding.heard = prefix.link, now
                recoding.is_closed &= not self.count(pivots)
                parts += self._make(recoding, recoding.planner.answer(pivots), now)
                self._settle(key, now)
        self._enqueue(parts, now)

    def on_timer(self, now: float) -> None:
        for key, recoding in list(self._recodings.items()):
            if not recoding.is_closed and now >= recoding.heard + recoding.silence:
                self._close(key, now)
        self._enqueue([], now)

    def end(self, last_word: bytes, now: float) -> None:
        if not self.closed:
            self._release(now, remember=True)
            for hop, flow in self._flows.items():
                hop.send_end(flow.link, self._prefix, last_word, now)

    def give_up(self, reason: str | None, now: float) -> None:
        self._release(now, remember=False)

    @property
    def _queued_bytes(self) -> int:
        return sum(flow.queued_bytes for flow in self._flows.values())

    def _leave_trail(self, trail: tuple[int, ...], now: float) -> None:
        for hop, flow in self._flows.items():
            for _ in range(_PROBE_COPIES):
                hop.scheduler.send_probe(flow.link, self._prefix, ProbeBody(trail).pack(), now)

    def _begin(
        self, key: int, prefix: Prefix, header: BlockHeader, onward: BlockHeader, block: Block, now: float
    ) -> None:
        """`onward` is the header with the rate of all the paths that meet here."""
        size = packet_size(block.layout, block.symbol_size, self.context.seal.size)
        rate, assumed, lean = onward.assumptions.rate or 0.0, header.assumptions.loss, prefix.outer
        if assumed is not None or not lean:
            assumed = min(MAX_ONE_WAY_LOSS, assumed or 0.0)
        own_loss = next(iter(self._flows)).own_loss
        loss = assumed if own_loss is None else own_loss
        burst = min(_MAX_BURST, burst_of(header, size))
        needed, planned = (packets_per_block(block.layout, each, burst, lean) for each in (loss, assumed))
        wanted, exits = rate * needed / planned, []
        for hops, shares in self._branches:
            available = sum(self._flows[hop].follow(rate) for hop in hops)
            hop = hops[shares.deal(block.layout.k)]
            if wanted > available * _RATE_TOLERANCE:
                self._warn(
                    hops,
                    f"is slower or lossier than the sender assumed: at {loss or 0:.0%} loss it needs "
                    f"{format_rate(wanted)} and has {format_rate(available)}, so packets will queue",
                    now,
                )
            if advice := mtu_advice(self.hop + 1, hop.route.max_payload, size, hop.route):
                self.context.notice("mtu", advice, now)
            if len(hops) > 1 and self.version > FIRST_VERSION:
                own_rate = min(rate, hop.own_rate or rate)
                exits.append(_Exit(hop, prefix.onward()._replace(forked=True), onward.at_rate(own_rate)))
            else:
                exits.append(_Exit(hop, prefix.onward(), onward))
        planner = relay_planner(block, loss, burst, self.context.rng, lean)
        self._recodings[key] = _Recoding(exits, header, block, planner, size, silence_of(header, size))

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

    def _make(self, recoding: _Recoding, plan: Plan, now: float) -> _Parts:
        """Each next hop has its own part of the memory for queues, so that a slow one overflows alone."""
        most, size = self.node.memory.limit // 2 // len(self._flows), len(plan) * recoding.packet_size
        parts = []
        for hop, prefix, header in recoding.exits:
            flow = self._flows[hop]
            if flow.queued_bytes + size > most or not self._store.make_room(size, now):
                self.context.drop_at_limit("queue_full", len(plan), now)
                continue
            parts.append((hop, flow.link.builder.make(prefix, header, recoding.block, plan)))
            self._store.charge(size)
            self._charged += size
        return parts

    def _make_tails(self, now: float) -> _Parts:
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

    def _enqueue(self, parts: _Parts, now: float) -> None:
        self._hand_out(parts + self._make_tails(now) if self._is_interleaved() else parts)
        self._hand_out(self._make_tails(now))
        silences = (each.heard + each.silence for each in self._recodings.values() if not each.is_closed)
        self.node.set_timer(self, min([now + _TAIL_STEP if self._tails else NEVER, *silences]))

    def _hand_out(self, parts: _Parts) -> None:
        for hop, flow in self._flows.items():
            flow.enqueue([rows for bound_for, rows in parts if bound_for is hop])

    def _is_interleaved(self) -> bool:
        return any(recoding.header.depth > 1 for recoding in self._tails.values())

    def _note_sent(self, now: float) -> None:
        self.last_progress = now
        self._account()

    def _account(self) -> None:
        self._store.charge(self._queued_bytes - self._charged)
        self._charged = self._queued_bytes

    def _retire(self, key: int) -> None:
        self._finished.add(key, key + 1)
        if len(self._finished) > _MAX_FINISHED_STRETCHES:
            self._finished.remove(*next(iter(self._finished)))
        self._store.remove(key)
        self._forget(key)

    def _lose(self, key: int) -> None:
        if key in self._recodings and not self._recodings[key].is_closed:
            self.context.drop_at_limit("evicted_block", 1, self.last_heard)
        self._forget(key)

    def _forget(self, key: int) -> None:
        self._recodings.pop(key, None)
        self._tails.pop(key, None)

    def _warn(self, hops: list[Neighbour], trouble: str, now: float) -> None:
        names = f" (to {','.join(hop.route.name for hop in hops)})" if len(self._flows) > 1 else ""
        self.context.notice(f"weak link{names}", f"link {self.hop + 1}{names} {trouble}", now, interval=60)

    def _release(self, now: float, remember: bool) -> None:
        self._store.clear()
        self._recodings.clear()
        self._tails.clear()
        self._finished = RangeSet()
        for flow in self._flows.values():
            flow.close(now)
        self._account()
        self.node.close(self, remember)
