"""A UDP tunnel's payload: datagrams of many clients, cut to fit records and joined again.

A *flow* is one client's datagrams and the replies to them. The ends never send a datagram again, and one that
is late is dropped: at the sending end if it has waited too long for the link, and at the other if it took
much longer than others have.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from occnet.protocol.node import NEVER, Context
from occnet.protocol.tunnel.payload import LossCounter, RecordWriter
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Census, Fragment, Frame, room_for_data
from occnet.wire.stream.records import Track, Transport

# A burst may wait this long for the link. Beyond that it is overloaded, and waiting only adds delay.
_LONGEST_WAIT, _WAIT_IN_OVERLOAD, _OVERLOAD_LASTS = 0.5, 0.1, 1.0
_LATE_AFTER = 1.5
_MOST_WAITING_BYTES = 4 << 20
_BOOKKEEPING = 128
_MOST_PARTIAL = 64
_PATIENCE = 3.0

# Two clocks may drift apart this fast.
_DRIFT = 2e-4
# A delay that stays the same for this long is the new normal, as when one end's clock has stood still.
_ADAPT_AFTER = 5.0


class LatenessFilter:
    """Judges delays without a common clock, by how far each exceeds the least."""

    def __init__(self) -> None:
        self._least = NEVER
        self._judged = -NEVER
        self._high, self._high_since = NEVER, NEVER

    def is_late(self, sent: float, now: float) -> bool:
        delay = now - sent
        self._least, self._judged = min(delay, self._least + _DRIFT * (now - self._judged)), now
        if abs(delay - self._high) > _LATE_AFTER:
            self._high, self._high_since = delay, now
        elif now >= self._high_since + _ADAPT_AFTER and delay > self._least + _LATE_AFTER:
            self._least = min(delay, self._high)
        if delay > self._least + _LATE_AFTER:
            return True
        self._high = NEVER
        return False


@dataclass
class _Partial:
    """A datagram of which some fragments have come."""

    size: int
    is_late: bool
    parts: dict[int, bytes] = field(default_factory=dict)
    held: int = 0


class Delivery(NamedTuple):
    """A datagram that has come. A reply goes to the `send` of its `flows`."""

    flows: "DatagramFlows"
    flow: int
    data: bytes


class DatagramFlows:
    """The program calls `send`, and empties `delivered` after every step."""

    transport = Transport.UDP
    is_busy = False

    def __init__(
        self, context: Context, delivered: deque[Delivery], first: int = 0, is_mute: bool = False
    ) -> None:
        self.is_mute = is_mute  # an exit's replies go nowhere: the tunnel is one-way, or its session is over
        self.delivered = delivered
        self.rtt, self.patience = 0.0, _PATIENCE
        self.last_interactive = -NEVER
        self._context = context
        self._waiting: deque[tuple[float, int, bytes]] = deque()
        self._waiting_bytes = 0
        self._overloaded_until = -NEVER
        self._cutting: Fragment | None = None  # what is left of the datagram that is going out
        self._next = 0
        self._losses = LossCounter(first)
        self._partial: dict[int, _Partial] = {}
        self._lateness = LatenessFilter()

    @property
    def held_bytes(self) -> int:
        return self._waiting_bytes + sum(partial.held for partial in self._partial.values())

    def send(self, flow: int, data: bytes, now: float) -> None:
        if self.is_mute:
            return
        self.last_interactive = now
        self._context.hurry(now)
        self._waiting.append((now, flow, data))
        self._waiting_bytes += len(data) + _BOOKKEEPING
        while self._waiting_bytes > _MOST_WAITING_BYTES:
            self._pop()
            self._drop_late()

    def waits_for(self, track: Track) -> bool:
        return track == Track.CASUAL and bool(self._waiting or self._cutting)

    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None:
        writer = writers[Track.CASUAL]
        while not writer.is_full and (rest := self._cutting or self._start_next(now)):
            room = room_for_data(writer.space, *rest[:-1])
            # A datagram that fits one record is never spread over two, which would double its risk.
            if len(rest.data) <= (whole := room + writer.size - writer.space):
                room = whole
            writer.add(rest._replace(data=rest.data[:room]))
            is_over = len(rest.data) <= room
            self._cutting = (
                None if is_over else rest._replace(offset=rest.offset + room, data=rest.data[room:])
            )

    def take(self, frame: Frame, now: float) -> None:
        if isinstance(frame, Fragment):
            self._take_fragment(frame, now)
        elif isinstance(frame, Census):
            self._losses.arrivals.expect(frame.ack.stop)
        else:
            self._context.drop("misdirected")

    def census(self) -> Ack:
        return Ack(self._next, (), self._next)

    def sweep(self, now: float) -> None:
        if lost := self._losses.sweep(self.patience, now):
            self._context.counters.datagrams_lost += lost
            lacks = self._losses.arrivals.lacks
            self._partial = {number: partial for number, partial in self._partial.items() if lacks(number)}

    def deadline(self) -> float:
        return self._losses.deadline()

    def end(self, reason: str, keep_from: float = NEVER) -> None:
        self._context.counters.datagrams_lost += self._losses.finish()
        self._losses, self._partial, self._lateness = LossCounter(0), {}, LatenessFilter()
        self._cutting, self._next = None, 0

    def _pop(self) -> tuple[float, int, bytes]:
        entry = self._waiting.popleft()
        self._waiting_bytes -= len(entry[2]) + _BOOKKEEPING
        return entry

    def _drop_late(self) -> None:
        self._context.drop("late")
        self._context.counters.datagrams_lost += 1

    def _start_next(self, now: float) -> Fragment | None:
        while self._waiting:
            came, flow, data = self._pop()
            # A session takes a round trip to begin, and the first datagram may have waited for that.
            wait = _WAIT_IN_OVERLOAD if now < self._overloaded_until else _LONGEST_WAIT
            if now - came > (wait if self._next else _LONGEST_WAIT + 2 * self.rtt):
                self._overloaded_until = now + _OVERLOAD_LASTS if self._next else -NEVER
                self._drop_late()
                continue
            self._next += 1
            self._context.counters.datagrams_sent += 1
            self._context.counters.tunnel_bytes_sent += len(data)
            return Fragment(flow, self._next - 1, int(came * 1000), len(data), 0, data)
        return None

    def _take_fragment(self, fragment: Fragment, now: float) -> None:
        partial = self._partial.pop(fragment.number, None)
        if partial is None or partial.size != fragment.size:
            partial = _Partial(fragment.size, self._lateness.is_late(fragment.sent_ms / 1000, now))
        if fragment.offset not in partial.parts:
            partial.parts[fragment.offset] = fragment.data
            partial.held += len(fragment.data)
        if partial.held < partial.size:
            self._losses.arrivals.expect(fragment.number + 1)
            self._partial[fragment.number] = partial
            if len(self._partial) > _MOST_PARTIAL:
                del self._partial[next(iter(self._partial))]
        elif not self._losses.arrivals.add(fragment.number):
            self._context.drop("late")
        elif partial.is_late:
            self._drop_late()
        else:
            data = b"".join(part for _, part in sorted(partial.parts.items()))
            self.delivered.append(Delivery(self, fragment.flow, data))
            self._context.counters.datagrams_delivered += 1
            self._context.counters.tunnel_bytes_received += partial.size
