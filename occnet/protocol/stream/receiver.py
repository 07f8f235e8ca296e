"""The receiving end of one tunnel on one link, in either mode."""

from collections.abc import Callable, Collection

from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.lanes import LaneReceiver
from occnet.wire.stream.packets import Lane, StreamPacket, Traits, aperture_for, parse_packets, record_of

# No repair comes this long after the packet before it, so a quiet tunnel need keep no symbols.
_HISTORY_LASTS = 10.0

HandOn = Callable[[Traits, Lane | None, list[bytes], float], None]


class StreamReceiver:
    """Sorts packets into their lanes, and hands on the records that they yield."""

    def __init__(self, context: Context, one_way: bool, backward: bool) -> None:
        self._context = context
        self._one_way = one_way
        self._backward = backward
        self._aperture = aperture_for(one_way)
        self.lanes = [LaneReceiver(context, self._aperture) for _ in Lane]
        self.forgets_at = NEVER
        self._gathered: dict[Lane | None, list[StreamPacket]] = {}

    @property
    def held_bytes(self) -> int:
        return self.lanes[0].decoder.held_bytes + self.lanes[1].decoder.held_bytes

    def deadline(self) -> float:
        return -NEVER if self._gathered else self.forgets_at

    def add(self, arrival: Arrival) -> bool:
        """Return whether there were packets of a lane."""
        by_lane = self._parse(arrival)
        for lane, packets in by_lane.items():
            self._gathered.setdefault(lane, []).extend(packets)
        return bool(by_lane.keys() - {None})

    def collect(self, hand_on: HandOn, now: float) -> Collection[Lane]:
        """Take a step's packets together, since they come sorted by size. Return the lanes that had any."""
        if not self._gathered:
            if now >= self.forgets_at:
                self.forgets_at = NEVER
                for receiver in self.lanes:
                    receiver.decoder.forget()
            return ()
        gathered, self._gathered = self._gathered, {}
        for lane, packets in gathered.items():
            if lane is None:
                records = [record_of(packet.combination.symbol) for packet in packets]
            else:
                records = self.lanes[lane].take(packets, has_floor=not self._one_way)
                self.forgets_at = now + _HISTORY_LASTS
            if records:
                hand_on(packets[-1].traits, lane, records, now)
        return [lane for lane in gathered if lane is not None]

    def _parse(self, arrival: Arrival) -> dict[Lane | None, list[StreamPacket]]:
        by_lane: dict[Lane | None, list[StreamPacket]] = {}
        packets = parse_packets(arrival.rows, self._aperture, self._context.seal.size)
        self._context.drop("malformed", len(arrival.rows) - len(packets))
        for packet in packets:
            if packet.traits.backward == self._backward:
                by_lane.setdefault(packet.lane, []).append(packet)
            else:
                self._context.drop("misdirected")
        self._context.counters.packets_received += len(packets)
        return by_lane
