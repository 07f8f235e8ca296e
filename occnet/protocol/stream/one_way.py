"""A tunnel's lanes on links without feedback. Repairs are all there is, so a steady share of them is forced.

Nothing tells a node that a path is dead, so every next hop gets every record. Where paths meet again, the
second copy is dropped.
"""

from collections import OrderedDict
from collections.abc import Sequence

from occnet.coding.sliding import Combination
from occnet.datagrams import Datagrams
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.builder import StreamBuilder
from occnet.protocol.stream.lanes import CodingLane
from occnet.protocol.stream.queue import MOST_NOTES, SHELF_LIFE, RecordQueue, drop_late
from occnet.protocol.stream.receiver import HandOn, StreamReceiver
from occnet.protocol.stream.repairs import protection_for
from occnet.wire.end_seal import TAG_SIZE
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import Lane, TunnelTraits

# The risks that the first and the second repairs leave. A datagram is lost alone; a connection goes with any
# of its records.
_RISKS = {Lane.PROMPT: (2e-3, 1e-6), Lane.BULK: (1e-5, 1e-9)}
_QUIET = 0.015
_MOST_BETWEEN_REPAIRS = 32

# The code is sized for somewhat more loss than was stated.
_LOSS_FACTOR, _LOSS_MARGIN, _MOST_LOSS = 1.15, 0.01, 0.96

_MAX_LINKS = 8
_REMEMBERED_RECORDS = 1 << 14


class OneWayLane(CodingLane):
    """One tunnel's traffic to one next hop, on a link of its own."""

    queue: RecordQueue

    def __init__(
        self, context: Context, hop: Neighbour, prefix: Prefix, traits: TunnelTraits, pace: float
    ) -> None:
        builder = StreamBuilder(context, hop.one_way_link(), prefix, traits)
        lane = Lane.PROMPT if traits.perishable else Lane.BULK
        stated = traits.assumptions.loss if hop.own_loss is None else hop.own_loss
        loss = min(_MOST_LOSS, (stated or 0.0) * _LOSS_FACTOR + _LOSS_MARGIN)
        super().__init__(builder, lane, protection_for(loss, *_RISKS[lane], builder.aperture), _QUIET)
        self.queue = RecordQueue()
        self.rate = pace * (hop.own_rate or traits.assumptions.rate or 0.0)
        self.link.controller.limit_to(self.rate)
        self.notes: list[bytes] = []
        self.scheduler = hop.scheduler

    @property
    def is_drained(self) -> bool:
        return not self.next_size() and self.rests_at() == NEVER

    def control(self, now: float) -> list[Datagrams]:
        notes, self.notes = self.notes, []
        return [self.builder.note(record) for record in notes]

    def close(self, now: float) -> None:
        self.scheduler.remove(self)

    def _repairs_go_first(self) -> bool:
        return bool(self.repairs.overdue) or (not self.queue and self.repairs.is_due)

    def _next_symbol_size(self) -> int:
        return self.repairs.size() if self._repairs_go_first() else self._first_in_queue()

    def _take_alike(self, most: int, sequence: int, now: float) -> list[Combination]:
        if self._repairs_go_first():
            return self._take_repairs(min(most, self.repairs.overdue) if self.queue else most)
        return self._number(self.queue.pop_alike(min(most, _MOST_BETWEEN_REPAIRS), now), now)


class OneWayEncoder:
    """Sends records to every next hop, at `pace` times the stated rate."""

    def __init__(
        self, context: Context, hops: Sequence[Neighbour], prefix: Prefix, most_bytes: int, pace: float = 1.0
    ) -> None:
        self.most_bytes = most_bytes
        self.lanes: list[OneWayLane] = []
        self._context = context
        self._hops = hops
        self._prefix = prefix
        self._pace = pace
        self._shelf_life = NEVER

    @property
    def held_bytes(self) -> int:
        return sum(lane.queue.size for lane in self.lanes)

    @property
    def is_sending(self) -> bool:
        return any(lane.has_turn for lane in self.lanes)

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        if not traits.assumptions.rate:
            self._context.drop("malformed", len(records))
            return
        if not self.lanes:
            self.lanes = [
                OneWayLane(self._context, hop, self._prefix, traits, self._pace)
                for hop in self._hops
                if not hop.route.is_backup
            ]
            self._shelf_life = SHELF_LIFE if traits.perishable else NEVER
        if traits.latency:
            self._shelf_life = traits.latency
            for each in self.lanes:
                each.builder.traits = traits
        for each in self.lanes:
            if lane is None:
                each.notes = [*each.notes, *records][:MOST_NOTES]
            elif each.queue.size > self.most_bytes:
                self._context.drop_at_limit("tunnel_queue_full", len(records), now)
            else:
                each.queue.extend(records, now)

    def room(self, lane: Lane, rtt: float) -> int:
        """The slowest path sets the pace."""
        return min(
            (each.queue.room(each.rate, rtt, self._context.tick, self.most_bytes) for each in self.lanes),
            default=1,
        )

    def step(self, now: float) -> None:
        for lane in self.lanes:
            if late := lane.queue.drop_before(now - self._shelf_life):
                drop_late(self._context, late, self._shelf_life, lane.link.route, now)
            lane.step(lane.scheduler, now)
            if lane.notes:
                lane.has_turn = True
                lane.scheduler.add(lane)

    def deadline(self) -> float:
        return min([NEVER, *(lane.rests_at() for lane in self.lanes)])

    def close(self, now: float) -> None:
        for lane in self.lanes:
            lane.close(now)


class OneWayDecoder:
    """Decodes what comes on each link, and hands each record on once."""

    def __init__(self, context: Context, hand_on: HandOn) -> None:
        self._context = context
        self._hand_on = hand_on
        self._receivers: OrderedDict[int, StreamReceiver] = OrderedDict()  # by link, the latest last
        self._tags: OrderedDict[bytes, None] = OrderedDict()  # of the latest records

    @property
    def held_bytes(self) -> int:
        return sum(receiver.held_bytes for receiver in self._receivers.values())

    def receive(self, arrival: Arrival) -> None:
        if arrival.prefix.kind != Kind.STREAM:
            self._context.drop("misdirected", len(arrival.rows))
            return
        link = arrival.incoming.link
        receiver = self._receivers.pop(link, None) or StreamReceiver(
            self._context, one_way=True, backward=False
        )
        self._receivers[link] = receiver
        if len(self._receivers) > _MAX_LINKS:
            self._receivers.popitem(last=False)
        receiver.add(arrival)

    def collect(self, now: float) -> None:
        for receiver in self._receivers.values():
            receiver.collect(self._take if len(self._receivers) > 1 else self._hand_on, now)

    def forget_history(self) -> None:
        for receiver in self._receivers.values():
            receiver.forget_history()

    def deadline(self) -> float:
        return min([NEVER, *(receiver.deadline() for receiver in self._receivers.values())])

    def _take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        tags = self._tags
        fresh = [record for record in records if record[-TAG_SIZE:] not in tags]
        tags.update(dict.fromkeys(record[-TAG_SIZE:] for record in fresh))
        while len(tags) > _REMEMBERED_RECORDS:
            tags.popitem(last=False)
        if fresh:
            self._hand_on(traits, lane, fresh, now)
