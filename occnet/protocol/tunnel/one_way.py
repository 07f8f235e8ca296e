"""The two ends of a tunnel without feedback.

There is no greeting and no flow control: each record can be opened by itself, so an exit may start at any
time. While the tunnel is idle the entry sends a *census*, by which the exit learns that it is alive, and of
losses that no later record would show.
"""

from collections.abc import Callable
from typing import NamedTuple

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError, TransferError
from occnet.limits import MAX_REMEMBERED_TUNNELS
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import Arrivals
from occnet.protocol.stream.one_way import OneWayDecoder, OneWayEncoder
from occnet.protocol.tunnel.connection import Direction
from occnet.protocol.tunnel.diagnosis import OLDER_NODE, explain_mismatch, warn
from occnet.protocol.tunnel.entry import EntryNode, EntrySpec
from occnet.protocol.tunnel.keepalive import KEEPALIVE
from occnet.protocol.tunnel.payload import Payload
from occnet.wire.end_seal import EndSeal
from occnet.wire.header import NONCE_SIZE
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Census, Data, Fragment, Frame, Reset, pack_frame, parse_frames
from occnet.wire.stream.packets import Lane, TunnelTraits, record_size_for
from occnet.wire.stream.records import RecordSeal, Track, Transport, started_ms_of
from occnet.wire.stream.writer import RecordWriter

# A little below the relays' rate, so that a relay which has fallen behind can catch up.
_PACE = 0.97

_FIRST_CENSUS = 1.0
_CENSUSES_IN_TIMEOUT = 12
# On a bad chain all those notes may be lost. So while a connection is open, one census gets repairs after
# this share of the timeout.
_FIRM_CENSUS_AFTER = 0.75

# A loss may be mended until this many bits have followed it, on each of a few links.
_MENDING_BITS = 1000 * 12_000
_LEAST_MENDING_TIME = 2.0

_TRACKS = (Track.PROMPT, Track.BULK, Track.CASUAL)


class OneWayEntry(EntryNode):
    """The entry of a tunnel without feedback. `started_ms` must be later than that of any earlier run."""

    def __init__(self, context: Context, spec: EntrySpec, started_ms: int, now: float) -> None:
        super().__init__(context, spec, Direction.OUT)
        prefix = self._new_prefix(one_way=True)
        self._seal = RecordSeal.one_way(context.key, prefix.transfer, started_ms)
        self._space = record_size_for(spec.max_payload, True, context.seal.size) - self._seal.overhead
        self._encoder = OneWayEncoder(context, list(self._next_hops), prefix, self.budget.queue_limit, _PACE)
        self._next = 0
        self._census_due = self._last_firm = now
        self._interval = min(KEEPALIVE, spec.timeout / _CENSUSES_IN_TIMEOUT)
        check = prefix.version_check()
        words = EndSeal(context.key, check.transfer, "end").seal(
            context.random_bytes(NONCE_SIZE), OLDER_NODE.encode()
        )
        for hop in self._next_hops:
            hop.send_end(None, check, words, now)

    @property
    def is_flushed(self) -> bool:
        return not self._has_frames() and self.is_drained

    @property
    def is_drained(self) -> bool:
        return all(lane.is_drained for lane in self._encoder.lanes)

    def receive(self, batch: Datagrams, now: float) -> None:
        self.context.drop("misdirected", len(batch.rows))

    def transmit(self, now: float) -> list[Datagrams]:
        if now >= self._census_due:
            is_firm = (
                self.payload.is_busy and now >= self._last_firm + _FIRM_CENSUS_AFTER * self._spec.timeout
            )
            self._send(Lane.BULK if is_firm else None, [pack_frame(Census(self.payload.census()))], now)
            self._census_due = now + self._interval
        if self._has_frames():
            writer = RecordWriter(self._space, self._encoder.room(Lane.BULK, 0.0))
            self.payload.fill(dict.fromkeys(_TRACKS, writer), now)
            if bodies := writer.finish():
                self._send(Lane.BULK, bodies, now)
                # Busy connections must not keep the exit from learning that another has ended.
                self._census_due = min(self._census_due, now + _FIRST_CENSUS)
        self._encoder.step(now)
        return self._next_hops.transmit(now)

    def deadline(self) -> float:
        if self._has_frames() and self._encoder.room(Lane.BULK, 0.0):
            return -NEVER
        return min(self._census_due, self._encoder.deadline(), self._next_hops.deadline())

    def stop(self, reason: str, now: float) -> None:
        """The last census has no open connections, so the exit resets those that have not ended."""
        if not self._is_stopping:
            self._is_stopping, stop = True, self.payload.census().stop
            self.payload.end(reason)
            self._send(Lane.BULK, [pack_frame(Census(Ack(stop, (), stop)))], now)
            self._census_due = NEVER

    def _held_bytes(self) -> int:
        return self._encoder.held_bytes

    def _has_frames(self) -> bool:
        return not self._is_stopping and any(map(self.payload.waits_for, _TRACKS))

    def _send(self, lane: Lane | None, bodies: list[bytes], now: float) -> None:
        records = self._seal.seal_all(Track.CASUAL, self._next, bodies)
        self._next += len(records)
        self._encoder.take(self._traits, lane, records, now)
        if lane is not None:
            self._last_firm = now


class HighWaterMark(NamedTuple):
    """How far a one-way tunnel has been received."""

    records: int = 0
    items: int = 0  # connections or datagrams


class Journal:
    """Remembers the marks. With a key, a subclass keeps them across restarts and may raise TransferError."""

    def __init__(self) -> None:
        self._marks: dict[int, HighWaterMark] = {}  # the latest last

    def resume(self, tunnel: int, started_ms: int) -> HighWaterMark:
        return self._marks.get(tunnel, HighWaterMark())

    def advance(self, tunnel: int, started_ms: int, mark: HighWaterMark) -> None:
        self._marks.pop(tunnel, None)
        self._marks[tunnel] = mark
        if len(self._marks) > MAX_REMEMBERED_TUNNELS:
            del self._marks[next(iter(self._marks))]


class OneWayTunnel:
    """The exit's end. It begins with the first record that opens."""

    one_way = is_flushed = is_drained = True
    is_sending = False

    def __init__(
        self,
        context: Context,
        tunnel: int,
        transport: Transport,
        new_payload: Callable[[int], Payload],
        journal: Journal,
        timeout: float,
    ) -> None:
        self.payload: Payload | None = None
        self._context = context
        self._tunnel = tunnel
        self._transport = transport
        self._new_payload = new_payload
        self._journal = journal
        self._timeout = timeout
        self._decoder = OneWayDecoder(context, self.take)
        self._seal: RecordSeal | None = None
        self._arrivals = Arrivals()
        self._mark = HighWaterMark()
        self._started_ms = 0
        self._last_heard = self._refused_until = -NEVER

    @property
    def held_bytes(self) -> int:
        return self._decoder.held_bytes

    def receive(self, arrival: Arrival, now: float) -> None:
        self._decoder.receive(arrival)

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        opened = [each for record in records if (each := self._open(record))]
        try:
            if opened and now >= self._refused_until:
                self._take_opened(self.payload or self._begin(traits), opened, now)
                return
        except TransferError as error:
            warn(self._context, f"refusing a one-way tunnel: {error}", now)
            self._refused_until = now + KEEPALIVE
        self._context.drop("refused_record", len(opened))

    def step(self, most_bytes: int, now: float) -> None:
        self._decoder.collect(now)
        if self.payload:
            self.payload.sweep(now)
            if now >= self._gives_up_at():
                reason = f"nothing has come through the tunnel for {self._timeout:g} s"
                self._context.notice("session", f"resetting connections: {reason}", now, 0.0)
                self.payload.end(reason)

    def control(self, now: float) -> list[Datagrams]:
        return []

    def deadline(self) -> float:
        return min(
            self._decoder.deadline(), self._gives_up_at(), self.payload.deadline() if self.payload else NEVER
        )

    def forget_history(self) -> None:
        self._decoder.forget_history()

    def stop(self, reason: str, now: float) -> None:
        self._refused_until = NEVER
        if self.payload:
            self.payload.end(reason)

    def close(self, now: float) -> None:
        self.stop("the tunnel's entry has fallen silent", now)

    def _gives_up_at(self) -> float:
        return self._last_heard + self._timeout if self.payload and self.payload.is_busy else NEVER

    def _open(self, record: bytes) -> tuple[int, list[Frame]] | None:
        seal = self._seal or RecordSeal.one_way(self._context.key, self._tunnel, started_ms_of(record))
        try:
            _, number, body = seal.open(record)
            frames = parse_frames(body)
        except MalformedError:
            self._context.drop("bad_record")
            return None
        self._seal, self._started_ms = seal, started_ms_of(record)
        return number, frames

    def _begin(self, traits: TunnelTraits) -> Payload:
        if (carried := Transport.UDP if traits.perishable else Transport.TCP) != self._transport:
            raise TransferError(explain_mismatch(carried, self._transport))
        self._mark = self._journal.resume(self._tunnel, self._started_ms)
        self._arrivals = Arrivals(self._mark.records)
        self.payload = self._new_payload(self._mark.items)
        mending = _MENDING_BITS / (traits.assumptions.rate or NEVER)
        self.payload.mending_time = _LEAST_MENDING_TIME + min(self._timeout, mending)
        return self.payload

    def _take_opened(self, payload: Payload, opened: list[tuple[int, list[Frame]]], now: float) -> None:
        fresh = [frames for number, frames in opened if self._arrivals.add(number)]
        self._context.drop("replayed_record", len(opened) - len(fresh))
        frames = [frame for each in fresh for frame in each]
        if self._arrivals.stop > self._mark.records:
            self._mark = HighWaterMark(
                self._arrivals.stop, max([self._mark.items, *map(_items_up_to, frames)])
            )
            self._journal.advance(self._tunnel, self._started_ms, self._mark)
        for frame in frames:
            self._last_heard = now
            payload.take(frame, now)


def _items_up_to(frame: Frame) -> int:
    if isinstance(frame, Data | Reset):
        return frame.connection + 1
    if isinstance(frame, Fragment):
        return frame.number + 1
    return frame.ack.stop if isinstance(frame, Census) else 0
