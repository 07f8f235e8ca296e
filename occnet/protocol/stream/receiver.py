"""The receiving end of one tunnel on one link, in either mode."""

from collections.abc import Callable, Collection

from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.lanes import LaneReceiver
from occnet.wire.stream.packets import (
    Lane,
    StreamPackets,
    TunnelTraits,
    aperture_for,
    parse_packets,
    records_of,
)

# No repair comes this long after the packet before it, so a quiet tunnel need keep no symbols.
_HISTORY_LASTS = 10.0
# One-way packets name no floor. A symbol may be overtaken by this many.
_ONE_WAY_MEMORY = 8192

HandOn = Callable[[TunnelTraits, Lane | None, list[bytes], float], None]


class StreamReceiver:
    """Sorts packets into their lanes, and hands on the records that they yield."""

    def __init__(self, context: Context, one_way: bool, backward: bool) -> None:
        self._context = context
        self._one_way = one_way
        self._backward = backward
        self._aperture = aperture_for(one_way)
        self.lanes = [LaneReceiver(context, self._aperture) for _ in Lane]
        self.forgets_at = NEVER
        self._gathered: dict[Lane | None, list[StreamPackets]] = {}

    @property
    def held_bytes(self) -> int:
        return self.lanes[0].decoder.held_bytes + self.lanes[1].decoder.held_bytes

    def deadline(self) -> float:
        return -NEVER if self._gathered else self.forgets_at

    def add(self, arrival: Arrival) -> bool:
        """Return whether there were packets of a lane."""
        context, count, in_lane = self._context, 0, False
        for packets in parse_packets(arrival.rows, self._aperture, context.seal.size):
            count += len(packets.combinations)
            if packets.traits.backward == self._backward:
                self._gathered.setdefault(packets.lane, []).append(packets)
                in_lane |= packets.lane is not None
            else:
                context.drop("misdirected", len(packets.combinations))
        context.drop("malformed", len(arrival.rows) - count)
        context.counters.packets_received += count
        return in_lane

    def collect(self, hand_on: HandOn, now: float) -> Collection[Lane]:
        """Take a step's packets together, since they come sorted by size. Return the lanes that had any."""
        if not self._gathered:
            if now >= self.forgets_at:
                self.forgets_at = NEVER
                for receiver in self.lanes:
                    receiver.decoder.forget()
            return ()
        gathered, self._gathered = self._gathered, {}
        for lane, groups in gathered.items():
            combinations = [each for group in groups for each in group.combinations]
            traits, _, floor, _ = groups[-1]
            if lane is None:
                records = records_of(symbol for _, _, symbol in combinations)
            else:
                records = self.lanes[lane].take(combinations, floor - _ONE_WAY_MEMORY * self._one_way)
                self.forgets_at = now + _HISTORY_LASTS
            if traits.hurried:
                self._context.hurry(now)
            if records:
                hand_on(traits, lane, records, now)
        return [lane for lane in gathered if lane is not None]
