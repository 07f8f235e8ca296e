"""One end of a tunnel with feedback, from the greeting until either end forgets the other.

Each step turns the payload's frames into as many records as the side has room for. Both ends run the same
code, but for the keepalive: the entry sends a note when the tunnel is idle, and the exit answers it with
another. Those hold a NAT's mapping and the relays' way back. If open connections hear nothing for long,
either end asks more firmly, with a record that the links protect.

Notes are often lost, so silence alone does not show when an outage began. The timeout therefore runs from the
first protected record that went unanswered.
"""

import math
from collections import deque

from occnet.errors import MalformedError
from occnet.limits import MAX_MTU
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import Arrivals
from occnet.protocol.stream.side import Side
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.bulk_limiter import BulkLimiter
from occnet.protocol.tunnel.payload import Payload, RecordWriter
from occnet.protocol.tunnel.resender import Resender
from occnet.wire.stream.frames import (
    Acknowledgement,
    Data,
    Fragment,
    Frame,
    Goodbye,
    MaxRecordSize,
    Ping,
    pack_frame,
    parse_frames,
)
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.records import RecordSeal, Track, digest_of

KEEPALIVE = 5.0

# When traffic stops, a relay may have restarted, and only the entry can show it the way back.
_CHECK_AFTER_TRAFFIC = 1.0
_FIRM_PINGS_IN_TIMEOUT = 6
# After an outage, the links take a moment to find that they work again.
_RECOVERY_SHARE, _MOST_RECOVERY = 0.25, 2.0
_REMEMBERED_CASUAL = 64

# Acknowledgements only free memory, so they can wait for a record to ride in.
_ACK_DELAY = {Track.PROMPT: 0.04, Track.BULK: 0.12}
_MOST_GAPS = 30
_TIMED_RECORDS = 3
_HURRY_LASTS = 3.0
_LEAST_RECORD, _SAFE_RECORD = 256, 1100  # the second fits any IPv6 link

_LANES = {Track.PROMPT: Lane.PROMPT, Track.BULK: Lane.BULK, Track.CASUAL: Lane.PROMPT}


def longest_silence(timeout: float) -> float:
    """For how long a session with open connections may hear nothing, and still go on."""
    return timeout * (1 + 2 / _FIRM_PINGS_IN_TIMEOUT + _RECOVERY_SHARE)


class Session:
    """Its owner hands it records, steps it, and drops it once it has a `failure`."""

    def __init__(
        self,
        context: Context,
        side: Side,
        traits: TunnelTraits,
        payload: Payload,
        seals: tuple[RecordSeal, RecordSeal],  # for sending, and for receiving
        budget: Budget,
        rtt: float,
        timeout: float,
        now: float,
    ) -> None:
        self.payload = payload
        self.failure: str | None = None
        self.has_said_goodbye = False  # the other end
        self.is_confirmed = False  # by a record under its keys
        self._context = context
        self._side = side
        self._traits = traits
        self._sending, self._receiving = seals
        self._timeout = timeout
        self._record_size: int | None = None  # the entry finds it, and tells the exit
        self._resenders = {track: Resender(budget, rtt) for track in (Track.PROMPT, Track.BULK)}
        self._bulk_limiter = BulkLimiter()
        self._next_casual = 0
        self._latest_casual: deque[bytes] = deque(maxlen=_REMEMBERED_CASUAL)
        self._arrivals = {track: Arrivals() for track in _LANES}
        self._frames: dict[Track, list[Frame]] = {Track.PROMPT: [], Track.CASUAL: []}  # its own, to be sent
        self._owed_acks: set[Track] = set()
        self._ack_due = self._check_due = self._first_vain_ping = NEVER
        self._last_bulk = -NEVER
        self.began = self._last_heard = self._last_note = self._last_ping = now
        self._busy_since: float | None = None
        payload.rtt = rtt

    @property
    def held_bytes(self) -> int:
        return sum(resender.held_bytes for resender in self._resenders.values())

    @property
    def is_flushed(self) -> bool:
        """Whether the other end has all that has been written."""
        return not (self.held_bytes or any(map(self.payload.waits_for, _LANES)))

    @property
    def waiting_since(self) -> float:
        """When the oldest unacknowledged record was made."""
        return min(resender.waiting_since for resender in self._resenders.values())

    def silence(self, now: float) -> float:
        """For how long an answer has been wanted in vain."""
        return max(0.0, now - self._unanswered_since())

    def has_sent(self, digest: bytes) -> bool:
        """Whether this is the digest of one of its latest records."""
        kept = [self._latest_casual, *(resender.records for resender in self._resenders.values())]
        return any(digest_of(record) == digest for records in kept for record in records)

    def limit_records(self, size: int) -> None:
        """No relay can cut a record, so each must fit the narrowest link."""
        if size < (self._record_size or NEVER):
            self._record_size = size
            if not self._traits.backward:
                self._frames[Track.PROMPT].append(MaxRecordSize(size))

    def take(self, record: bytes, is_note: bool, now: float) -> bool:
        """Return whether the record was sealed for this session."""
        try:
            track, number, body = self._receiving.open(record)
            frames = parse_frames(body)
        except MalformedError:
            return False
        if self._traits.backward and not self.is_confirmed:
            self._frames[Track.PROMPT].append(Ping())  # to time the chain before there is any bulk in it
        self.is_confirmed = True
        if track in self._resenders:
            # The first few show the other end the least round trip, and later ones what bulk adds to it.
            is_timed = track == Track.PROMPT and (number < _TIMED_RECORDS or self._is_bulk_in_the_way(now))
            self._owe_ack(track, now if is_timed else now + _ACK_DELAY[track])
            if track == Track.BULK:
                self._last_bulk = now
        if track not in self._arrivals or not self._arrivals[track].add(number):
            self._context.drop("duplicate_record")
            return True
        self._last_heard, self._first_vain_ping = now, NEVER
        for frame in frames:
            self._take_frame(frame, is_note, now)
        return True

    def step(self, now: float) -> None:
        self._watch(now)
        if self.failure:
            return
        self.payload.sweep(now)
        self._note_hurry(now)
        for track, resender in self._resenders.items():
            lane = _LANES[track]
            if resender.has_resends or now >= resender.deadline():
                is_idle = not self._side.queues[lane]
                self._push(lane, resender.take_resends(self._side.room(lane, 0.0), is_idle, now), now)
        if self._has_frames(now):
            self._write(now)

    def deadline(self, now: float) -> float:
        if self._has_frames(now):
            return -NEVER
        for track, resender in self._resenders.items():
            if resender.has_resends and self._side.room(_LANES[track], 0.0):
                return -NEVER
        return min(
            self._ack_due if self._ack_due > now else NEVER,
            self._note_due(),
            self._ping_due(),
            self._gives_up_at(),
            self.payload.deadline(),
            self._bulk_limiter.deadline(now),
            *(resender.deadline() for resender in self._resenders.values()),
        )

    def say_goodbye(self, now: float) -> None:
        self._push(Lane.PROMPT, [self._seal_casual(pack_frame(Goodbye()))], now)

    def close(self) -> None:
        for resender in self._resenders.values():
            resender.close()

    def _take_frame(self, frame: Frame, is_note: bool, now: float) -> None:
        match frame:
            case Data() | Fragment():  # by far the most common
                self._take_for_payload(frame, now)
            case Acknowledgement(lane, ack):
                rtt = self._resenders[Track(lane)].hear(ack, now)
                if rtt is not None and lane == Lane.PROMPT:
                    self._bulk_limiter.note_round_trip(rtt, self._traits.hurried, now)
                self.payload.rtt = self._resenders[Track.PROMPT].rtt
            case Ping() if is_note:
                self._push(None, [self._seal_casual(b"")], now)
            case Ping():
                self._owe_ack(Track.PROMPT, now)
            case MaxRecordSize(size):
                self.limit_records(min(max(size, _LEAST_RECORD), MAX_MTU))
            case Goodbye():
                self.has_said_goodbye = True
                self.failure = f"the tunnel's {'entry' if self._traits.backward else 'exit'} has stopped"
            case _:
                self._take_for_payload(frame, now)

    def _take_for_payload(self, frame: Frame, now: float) -> None:
        self.payload.take(frame, now)
        if not self._traits.backward:
            self._check_due = now + _CHECK_AFTER_TRAFFIC + 2 * self.payload.rtt

    def _owe_ack(self, track: Track, due: float) -> None:
        self._owed_acks.add(track)
        self._ack_due = min(self._ack_due, due)

    def _is_bulk_in_the_way(self, now: float) -> bool:
        return self._traits.hurried and now < self._last_bulk + _HURRY_LASTS

    def _note_hurry(self, now: float) -> None:
        hurried = now < self.payload.last_interactive + _HURRY_LASTS
        if hurried:
            self._context.hurry(now)
        if hurried != self._traits.hurried:
            self._traits = self._traits._replace(hurried=hurried)
            self._bulk_limiter.release(now)
            if hurried and (bulk := self._resenders[Track.BULK]).held_bytes:
                rtt = max(bulk.rtt, now - bulk.waiting_since)  # the mean lags while the queues grow
                self._bulk_limiter.let_drain(rtt - _ACK_DELAY[Track.BULK] / 2, now)

    def _room(self, track: Track, now: float) -> int:
        room = self._side.room(_LANES[track], 0.0)
        if track == Track.BULK and (allowance := self._bulk_limiter.allowance(now)) < NEVER:
            room = min(room, math.ceil(allowance / (self._record_size or _SAFE_RECORD)))
        return min(room, self._resenders[track].room) if track in self._resenders else room

    def _has_frames(self, now: float) -> bool:
        """Whether there are any that could go now."""
        if now >= self._ack_due and self._room(Track.CASUAL, now):
            return True
        for track in _LANES:
            if (self.payload.waits_for(track) or self._frames.get(track)) and self._room(track, now) > 0:
                return True
        return False

    def _write(self, now: float) -> None:
        space = (self._record_size or _SAFE_RECORD) - self._sending.overhead
        writers = {track: RecordWriter(space, self._room(track, now)) for track in _LANES}
        for track, frames in self._frames.items():
            while frames:
                writers[track].add(frames.pop())
        self.payload.fill(writers, now)
        if self._owed_acks and (now >= self._ack_due or not writers[Track.PROMPT].is_empty):
            writer = writers[Track.CASUAL if writers[Track.PROMPT].is_empty else Track.PROMPT]
            for track in self._owed_acks:
                writer.add(Acknowledgement(_LANES[track], self._arrivals[track].ack(_MOST_GAPS)))
            self._owed_acks, self._ack_due = set(), NEVER
        for track, writer in writers.items():
            self._push(_LANES[track], self._seal(track, writer.finish(), now), now)

    def _seal(self, track: Track, bodies: list[bytes], now: float) -> list[bytes]:
        if track == Track.CASUAL or not bodies:
            return [self._seal_casual(body) for body in bodies]
        resender = self._resenders[track]
        records = [
            self._sending.seal(track, number, body) for number, body in enumerate(bodies, resender.next)
        ]
        resender.add(records, now)
        if track == Track.BULK:
            self._bulk_limiter.note_sent(sum(map(len, records)), now)
        return records

    def _seal_casual(self, body: bytes) -> bytes:
        self._latest_casual.append(self._sending.seal(Track.CASUAL, self._next_casual, body))
        self._next_casual += 1
        return self._latest_casual[-1]

    def _push(self, lane: Lane | None, records: list[bytes], now: float) -> None:
        if records:
            self._side.take(self._traits, lane, records, now)

    def _watch(self, now: float) -> None:
        if not (self.payload.is_busy or self.held_bytes):
            self._busy_since, self._check_due, self._first_vain_ping = None, NEVER, NEVER
        elif self._busy_since is None:
            self._busy_since = now
        if now >= self._gives_up_at():
            self.failure = (
                f"nothing has come through the tunnel for {self._timeout:g} s"
                if self.silence(now) >= self._timeout
                else "some records never get through; if a link drops large packets, lower the entry's --mtu"
            )
        elif now >= self._ping_due():
            self._last_ping, self._check_due = now, NEVER
            self._first_vain_ping = min(self._first_vain_ping, now)
            self._frames[Track.CASUAL] = [Ping()]
        elif now >= self._note_due():
            self._last_note = now
            self._push(None, [self._seal_casual(pack_frame(Ping()))], now)

    def _note_due(self) -> float:
        return NEVER if self._traits.backward else max(self._last_heard, self._last_note) + KEEPALIVE

    def _ping_due(self) -> float:
        if self._busy_since is None:
            return NEVER
        interval = self._timeout / _FIRM_PINGS_IN_TIMEOUT
        silent_from = max(self._last_heard, self._busy_since) + 2 * interval
        return min(self._check_due, max(silent_from, self._last_ping + interval))

    def _unanswered_since(self) -> float:
        return min(self._first_vain_ping, max(self._last_heard, self.waiting_since))

    def _gives_up_at(self) -> float:
        recovery = min(_MOST_RECOVERY, _RECOVERY_SHARE * self._timeout)
        stuck_at = self.waiting_since + 2 * self._timeout + KEEPALIVE
        return min(self._unanswered_since() + self._timeout + recovery, stuck_at)
