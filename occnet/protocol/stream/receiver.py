"""The receiving end of one tunnel on one link, in either mode."""

from collections.abc import Callable, Collection

from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.link.report_timer import ReportTimer
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.lanes import LaneReceiver
from occnet.protocol.stream.queue import RecordSink
from occnet.wire.stream.packets import (
    Lane,
    StreamPackets,
    TunnelTraits,
    aperture_for,
    latency_of,
    parse_packets,
    records_of,
)
from occnet.wire.stream.status import LaneReport, Status

# No repair comes this long after the packet before it, so a quiet tunnel need keep no symbols.
_HISTORY_LASTS = 10.0
# One-way packets name no floor. A symbol may be overtaken by this many.
_ONE_WAY_MEMORY = 8192

# A status costs both nodes a step. While a few prompt records come and none is missing, it waits for a pause.
_LAZY_PAUSE, _LAZY_DELAY, _LAZY_PACKETS = 0.04, 0.15, 64
_LAZY_SIZE = 512  # a longer packet counts as many, since the link's rate control then needs prompt reports
_MOST_GAPS = 200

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
        self._gathered_bytes = 0
        self._gathered: dict[Lane | None, list[StreamPackets]] = {}

    @property
    def held_bytes(self) -> int:
        return self._gathered_bytes + sum(
            [lane.decoder.held_bytes + lane.arrivals.held_bytes for lane in self.lanes]
        )

    def forget_history(self) -> None:
        """Repairs that mix in older symbols are then of no use, but nothing is lost."""
        self.forgets_at = NEVER
        for lane in self.lanes:
            lane.decoder.forget()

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
        self._gathered_bytes += arrival.rows.nbytes * bool(self._gathered)
        return in_lane

    def collect(self, hand_on: HandOn, now: float) -> Collection[Lane]:
        """Take a step's packets together, since they come sorted by size. Return the lanes that had any."""
        if not self._gathered:
            if now >= self.forgets_at:
                self.forget_history()
            return ()
        gathered, self._gathered, self._gathered_bytes = self._gathered, {}, 0
        for lane, groups in gathered.items():
            combinations = [each for group in groups for each in group.combinations]
            traits, _, floor, _ = groups[-1]
            if lane is None:
                records = records_of(symbol for _, _, symbol in combinations)
                traits = traits._replace(latency=latency_of(combinations[-1]) if self._one_way else None)
            else:
                records = self.lanes[lane].take(combinations, floor - _ONE_WAY_MEMORY * self._one_way)
                self.forgets_at = now + _HISTORY_LASTS
            if traits.hurried:
                self._context.hurry(now)
            if records:
                hand_on(traits, lane, records, now)
        return [lane for lane in gathered if lane is not None]


class ReportingReceiver(StreamReceiver):
    """With feedback: also knows what the next status is to say of the lanes, and when that is due."""

    def __init__(
        self, context: Context, sink: RecordSink, backward: bool, link: IncomingLink | None, now: float
    ) -> None:
        super().__init__(context, False, backward)
        self.link = link  # on which the neighbour sends
        self.timer = ReportTimer(context)
        self.last_heard = now
        self._sink = sink
        self._latest_status = -1  # its sequence number
        self._offered = [range(0)] * len(Lane)  # the numbers that the neighbour has been told it may send
        self._unreported, self._unreported_since = 0, NEVER  # packets

    def add_packets(self, arrival: Arrival, now: float) -> None:
        self.last_heard = now
        if self.add(arrival):
            weight = 1 if arrival.rows.shape[1] < _LAZY_SIZE else _LAZY_PACKETS // 4
            self._unreported += weight * len(arrival.rows)

    def add_status(self, status: Status, link: IncomingLink, sequence: int, now: float) -> bool:
        """Return whether it is the neighbour's latest."""
        if link is not self.link or sequence < self._latest_status:
            return False
        self._latest_status, self.last_heard = sequence, now
        link.report_rate = status.report_rate or link.report_rate
        if status.asks:
            self.timer.want(probes=1)
        return True

    def collect_and_report(self, now: float) -> None:
        if not (lanes := self.collect(self._sink.take, now)):
            return
        prompt, offered = self.lanes[Lane.PROMPT].arrivals, self._offered[Lane.PROMPT]
        is_short_of_room = prompt.stop >= offered.start + len(offered) // 2
        if Lane.BULK in lanes or prompt.has_gaps or is_short_of_room or self._unreported > _LAZY_PACKETS:
            self.timer.want()
        elif self.timer.wanted_at > now:
            self._unreported_since = min(self._unreported_since, now)
            self.timer.wanted_at = min(now + _LAZY_PAUSE, self._unreported_since + _LAZY_DELAY)

    def offer_room(self, rtt: float) -> None:
        """The neighbour may be waiting for room that there now is."""
        for lane, offered in zip(Lane, self._offered, strict=True):
            if offered.stop <= self.lanes[lane].arrivals.stop + 1 and self._room(lane, rtt) > 2:
                self.timer.want()

    def report(self, rtt: float) -> tuple[LaneReport, ...]:
        reports = tuple(
            LaneReport(self.lanes[lane].arrivals.ack(_MOST_GAPS), self._room(lane, rtt)) for lane in Lane
        )
        self._offered = [range(ack.stop, ack.stop + room) for ack, room in reports]
        self._unreported, self._unreported_since = 0, NEVER
        return reports

    def _room(self, lane: Lane, rtt: float) -> int:
        return self._sink.room(lane, rtt or self._context.tick)
