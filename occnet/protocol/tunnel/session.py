"""One end of a tunnel with feedback, from the greeting until either end forgets the other.

Each step turns the payload's frames into as many records as the side has room for, at either end.
"""

from occnet.limits import MAX_MTU
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.side import Side
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.keepalive import Keepalive, Timer
from occnet.protocol.tunnel.payload import Payload
from occnet.protocol.tunnel.tracks import Acknowledger, Resender
from occnet.wire.stream.frames import (
    Acknowledgement,
    Frame,
    Goodbye,
    MaxRecordSize,
    Ping,
    pack_frames,
    parse_bodies,
)
from occnet.wire.stream.packets import MAX_SPAN, Lane, TunnelTraits
from occnet.wire.stream.records import SessionSeals, Track
from occnet.wire.stream.status import TunnelOutlook
from occnet.wire.stream.writer import RecordWriter

_HURRY_LASTS = 3.0
_LEAST_RECORD, _SAFE_RECORD = 256, 1100  # the second fits any IPv6 link

_LANES = {Track.PROMPT: Lane.PROMPT, Track.BULK: Lane.BULK, Track.CASUAL: Lane.PROMPT}


class EndSink:
    """What the side asks of either end, besides taking records."""

    def room(self, lane: Lane, rtt: float) -> int:
        """The connections' windows bound what comes."""
        return MAX_SPAN

    def outlook(self, now: float) -> TunnelOutlook:
        return TunnelOutlook()


class Session:
    """Its owner hands it records, steps it, and drops it once it has a `failure`."""

    def __init__(
        self,
        context: Context,
        side: Side,
        traits: TunnelTraits,
        payload: Payload,
        seals: SessionSeals,
        budget: Budget,
        timeout: float,
        now: float,
    ) -> None:
        self.payload = payload
        self.failure: str | None = None
        self.is_disowned = False  # the other end has said that it has no such session any more
        self.is_confirmed = False  # by a record under its keys
        self._context = context
        self._side = side
        self._traits = traits
        self._seals = seals
        self._resenders = {each: Resender(each, budget, payload.rtt) for each in (Track.PROMPT, Track.BULK)}
        self._acks = Acknowledger()
        self._keepalive = Keepalive(timeout, not traits.backward, now)
        self._record_size, self._size_from = _SAFE_RECORD, -1  # the entry finds it; and which record said so
        self._next_casual = 0
        # Each end opens with a ping, to time the chain before there is any bulk in it.
        self._own_frames: dict[type, Frame] = {} if traits.backward else {Ping: Ping()}

    @property
    def held_bytes(self) -> int:
        return self._resenders[Track.PROMPT].held_bytes + self._resenders[Track.BULK].held_bytes

    @property
    def is_flushed(self) -> bool:
        """Whether the other end has all that has been written."""
        return not (self.held_bytes or any(map(self.payload.waits_for, _LANES)))

    @property
    def waiting_since(self) -> float:
        """When the oldest unacknowledged record was made."""
        return min(self._resenders[Track.PROMPT].waiting_since, self._resenders[Track.BULK].waiting_since)

    def silence(self, now: float) -> float:
        """For how long an answer has been wanted in vain."""
        return max(0.0, now - max(self._keepalive.last_heard, self.waiting_since))

    def set_record_size(self, size: int) -> None:
        """For the entry. No relay can cut a record, so each must fit the narrowest link."""
        if size != self._record_size:
            self._record_size, self._own_frames[MaxRecordSize] = size, MaxRecordSize(size)

    def take(self, records: list[bytes], is_note: bool, now: float) -> list[bytes]:
        """Return the records that were not sealed for this session."""
        opened, others = self._seals.receiving.open_all(records)
        if opened and not self.is_confirmed and self._traits.backward:
            self._own_frames[Ping] = Ping()
        self.is_confirmed |= bool(opened)
        for track, numbers, bodies in opened:
            arrivals = self._acks.arrivals.get(track)
            new = arrivals.sift(numbers, bodies) if arrivals else []
            self._context.drop("duplicate_record", len(bodies) - len(new))
            self._acks.owe(track, len(new) < len(bodies) or not all(new), now)
            if new:
                self._take_bodies(new, numbers[0], is_note, now)
        return others

    def step(self, now: float) -> None:
        self._keep_alive(now)
        if self.failure:
            return
        self.payload.sweep(now)
        hurried = now < self.payload.last_interactive + _HURRY_LASTS
        if hurried:
            self._context.hurry(now)
        if hurried != self._traits.hurried:
            self._traits = self._traits._replace(hurried=hurried)
        for track, resender in self._resenders.items():
            lane = _LANES[track]
            if resender.lost and (room := self._side.room(lane, 0.0)):
                self._side.take(self._traits, lane, resender.take_resends(room, now), now)
            if now >= resender.probe_due():
                resender.note_probe(now)
                if self._side.is_drained(lane):  # or the first link is still at work
                    self._send(track, [b""], now)
        if self._acks.is_awaited or self._has_frames():
            self._write(now)
        if now >= self._acks.due:
            self._send(Track.CASUAL, [pack_frames(*self._acks.take_frames())], now, is_note=True)

    def deadline(self) -> float:
        due = min(self._acks.due, self._keepalive.deadline(self.waiting_since), self.payload.deadline())
        for track, resender in self._resenders.items():
            can_resend = resender.lost and self._side.room(_LANES[track], 0.0)
            due = min(due, -NEVER if can_resend else resender.probe_due())
        return -NEVER if self._has_frames() else due

    def say_goodbye(self, now: float) -> None:
        self._acks.owe(Track.PROMPT, True, now)
        self._acks.owe(Track.BULK, True, now)
        self._send(Track.CASUAL, [pack_frames(*self._acks.take_frames(), Goodbye())], now)

    def close(self) -> None:
        for resender in self._resenders.values():
            resender.close()

    def _take_bodies(self, bodies: list[bytes], number: int, is_note: bool, now: float) -> None:
        frames, malformed = parse_bodies(bodies)
        self._context.drop("bad_record", malformed)
        is_traffic = False
        for frame in frames:
            match frame:
                case Acknowledgement(lane, ack):
                    self._resenders[Track(lane)].hear(ack, now)
                    self.payload.rtt = self._resenders[Track.PROMPT].rtt
                case Ping() if is_note:
                    self._send(Track.CASUAL, [b""], now, is_note=True)
                case Ping():
                    self._acks.owe(Track.PROMPT, True, now)
                case MaxRecordSize(size):
                    if self._traits.backward and number > self._size_from:
                        self._record_size, self._size_from = min(max(size, _LEAST_RECORD), MAX_MTU), number
                case Goodbye():
                    self.is_disowned = True
                    self.failure = f"the tunnel's {'entry' if self._traits.backward else 'exit'} has stopped"
                case _:
                    is_traffic = True
                    self.payload.take(frame, now)
        self._keepalive.hear(is_traffic, self.payload.rtt, now)

    def _room(self, track: Track) -> int:
        room = self._side.room(_LANES[track], 0.0)
        return min(room, self._resenders[track].room) if track in self._resenders else room

    def _has_frames(self) -> bool:
        """Whether there are any that could go now."""
        waiting = [*filter(self.payload.waits_for, _LANES), *([Track.PROMPT] if self._own_frames else [])]
        return any(map(self._room, waiting))

    def _write(self, now: float) -> None:
        space = self._record_size - self._seals.sending.overhead
        writers = {track: RecordWriter(space, self._room(track)) for track in _LANES}
        prompt, casual = writers[Track.PROMPT], writers[Track.CASUAL]
        while self._own_frames:
            prompt.add(self._own_frames.popitem()[1])
        self.payload.fill(writers, now)
        if not prompt.is_empty or (self._acks.is_awaited and casual.room):
            for frame in self._acks.take_frames():
                (casual if prompt.is_empty else prompt).add(frame)
        for track, writer in writers.items():
            self._send(track, writer.finish(), now)

    def _send(self, track: Track, bodies: list[bytes], now: float, is_note: bool = False) -> None:
        """A note is one packet on each link, with no repairs. A probe makes up for a lost acknowledgement."""
        if bodies:
            resender = self._resenders.get(track)
            records = self._seals.sending.seal_all(
                track, resender.next if resender else self._next_casual, bodies
            )
            if resender:
                resender.add(records, now)
            else:
                self._next_casual += len(records)
            self._side.take(self._traits, None if is_note else _LANES[track], records, now)

    def _keep_alive(self, now: float) -> None:
        timeout = self._keepalive.timeout
        ping = self._keepalive.ping_due(self.payload.is_busy and not self.held_bytes, now)
        if now >= self._keepalive.gives_up_at(self.waiting_since):
            self.failure = (
                f"nothing has come through the tunnel for {timeout:g} s"
                if self.silence(now) >= timeout
                else "some records never get through; if a link drops large packets, lower the entry's --mtu"
            )
        elif ping == Timer.RECORD:
            self._own_frames[Ping] = Ping()
        elif ping == Timer.NOTE:
            self._send(Track.CASUAL, [pack_frames(Ping())], now, is_note=True)
