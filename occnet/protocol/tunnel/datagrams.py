"""A UDP tunnel's payload: datagrams of many clients, cut to fit records and joined again.

A *flow* is one client's datagrams and the replies to them. The ends never send a datagram again, and drop one
that is late. With a `latency` they deliver in order. Each fragment states it, so the exit needs no option.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from occnet.limits import MAX_LATENCY
from occnet.protocol.node import NEVER, Context
from occnet.protocol.tunnel.budget import BOOKKEEPING, Budget
from occnet.protocol.tunnel.diagnosis import DATAGRAM_DROPS, warn
from occnet.protocol.tunnel.payload import LossCounter, Payload
from occnet.protocol.tunnel.timeliness import DueTimes, OrderingBuffer, SendQueue
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Census, Fragment, Frame, room_for_fragment
from occnet.wire.stream.records import Track
from occnet.wire.stream.writer import RecordWriter

_LATE_AFTER = 1.5  # without a latency


@dataclass
class _Partial:
    """A datagram of which some fragments have come."""

    size: int
    parts: dict[int, bytes] = field(default_factory=dict)
    held: int = 0

    @property
    def cost(self) -> int:
        return self.held + BOOKKEEPING * len(self.parts)


class Delivery(NamedTuple):
    """A datagram that has come. A reply goes to the `send` of its `flows`."""

    flows: "DatagramFlows"
    flow: int
    data: bytes


class DatagramFlows(Payload):
    """The program calls `send`, and empties `delivered` after every step."""

    def __init__(
        self,
        context: Context,
        budget: Budget,
        delivered: deque[Delivery],
        first: int = 0,
        one_way: bool = False,
    ) -> None:
        super().__init__(context, budget)
        self.is_mute = False  # an exit's replies go nowhere: the tunnel is one-way, or its session is over
        self.delivered = delivered
        self._one_way = one_way
        self._waiting = SendQueue(budget)
        self._partial: dict[int, _Partial] = {}
        self._cutting: Fragment | None  # what is left of the datagram that is going out
        self._begin(first)

    @property
    def held_bytes(self) -> int:
        partial = sum(each.held for each in self._partial.values())
        return self._waiting.held_bytes + self._ordering.held_bytes + partial

    def send(self, flow: int, data: bytes, now: float) -> None:
        if not self.is_mute:
            self.last_interactive = now
            self._context.hurry(now)
            self._waiting.add(flow, data, now)
            while self._waiting.is_overfull:
                self._waiting.pop()
                self._drop("memory", now)

    def waits_for(self, track: Track) -> bool:
        return track == Track.CASUAL and bool(self._waiting or self._cutting)

    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None:
        writer = writers[Track.CASUAL]
        while writer.room and (rest := self._cutting or self._start_next(now)):
            # A datagram that fits one record is never spread over two, which would double its risk.
            if len(rest.data) <= room_for_fragment(writer.size, rest):
                writer.add(rest)
                self._cutting = None
            else:
                room = room_for_fragment(writer.space, rest)
                writer.add(rest._replace(data=rest.data[:room]))
                self._cutting = rest._replace(offset=rest.offset + room, data=rest.data[room:])

    def take(self, frame: Frame, now: float) -> None:
        if isinstance(frame, Fragment):
            self._take_fragment(frame, now)
        elif isinstance(frame, Census):
            self._losses.expect(frame.ack.stop)
        else:
            self._context.drop("misdirected")

    def census(self) -> Ack:
        return Ack(self._next, (), self._next)

    def sweep(self, now: float) -> None:
        if self.latency and self._ordering.held_bytes:
            if self._ordering.is_overfull:
                warn(self._context, DATAGRAM_DROPS["memory"], now)
            self._release(now - self._due_times.due(self._allowance()), now)
        if lost := self._losses.sweep(max(self.mending_time, self._allowance()), now):
            self._context.counters.datagrams_lost += lost
            warn(self._context, DATAGRAM_DROPS["lost one-way" if self._one_way else "lost"], now)
            for number in [each for each in self._partial if not self._losses.lacks(each)]:
                self._pop_partial(number)

    def deadline(self) -> float:
        return min(self._losses.due, self._ordering.deadline(self._due_times.due(self._allowance())))

    def end(self, reason: str, keeps_unsent: bool = False) -> None:
        self._release(NEVER, 0.0)
        self._context.counters.datagrams_lost += self._losses.finish()
        for number in list(self._partial):
            self._pop_partial(number)
        self.is_mute |= not keeps_unsent
        if self._waiting and self.is_mute:
            self._context.notice("end", f"dropping the datagrams that still wait: {reason}", 0.0, 0.0)
        while self._waiting and self.is_mute:
            self._waiting.pop()
            self._context.counters.datagrams_lost += 1
        self._begin(0)

    def _begin(self, first: int) -> None:
        self._cutting, self._next = None, 0
        self._losses, self._due_times = LossCounter(first), DueTimes()
        self._ordering = OrderingBuffer(self._budget, first)

    def _allowance(self) -> float:
        return self._due_times.allowance(self.latency or _LATE_AFTER, self.rtt)

    def _drop(self, why: str, now: float) -> None:
        self._context.drop("memory_full" if why == "memory" else "late")
        self._context.counters.datagrams_lost += 1
        warn(self._context, DATAGRAM_DROPS[why], now)

    def _start_next(self, now: float) -> Fragment | None:
        while self._waiting:
            came, flow, data = self._waiting.pop()
            if (sent := self._waiting.judge(came, self.latency, self.rtt, now)) is None:
                self._drop("overload one-way" if self._one_way else "overload", now)
                continue
            self._next += 1
            self._context.counters.datagrams_sent += 1
            self._context.counters.tunnel_bytes_sent += len(data)
            latency_ms = round(1000 * (self.latency or 0))
            return Fragment(flow, self._next - 1, int(sent * 1000), len(data), 0, data, latency_ms)
        return None

    def _take_fragment(self, fragment: Fragment, now: float) -> None:
        if fragment.latency_ms:
            self.latency = min(MAX_LATENCY, fragment.latency_ms / 1000)
        sent = fragment.sent_ms / 1000
        # A large datagram may take long on a slow link, so it is judged by the first fragment to come.
        is_first = fragment.number not in self._partial
        is_late = is_first and self._due_times.is_late(sent, self._allowance(), now)
        data = fragment.data if is_late or len(fragment.data) == fragment.size else self._join(fragment)
        if data is None:
            self._losses.expect(fragment.number + 1)
        elif not self._losses.add(fragment.number):
            self._context.drop("late")  # it has been counted as lost
        elif is_late or fragment.number < self._ordering.next:
            self._drop("late", now)
        elif self.latency:
            self._ordering.add(fragment.number, sent, fragment.flow, data)
        else:
            self._deliver(fragment.flow, data)

    def _join(self, fragment: Fragment) -> bytes | None:
        partial = self._pop_partial(fragment.number)
        if partial is None or partial.size != fragment.size:
            partial = _Partial(fragment.size)
        if fragment.offset not in partial.parts:
            partial.parts[fragment.offset] = fragment.data
            partial.held += len(fragment.data)
        if partial.held >= partial.size:
            return b"".join(part for _, part in sorted(partial.parts.items()))
        while self._partial and partial.cost > self._budget.receive_room:
            self._pop_partial(next(iter(self._partial)))
        is_wanted = fragment.number >= self._losses.stop or self._losses.lacks(fragment.number)
        if is_wanted and partial.cost <= self._budget.receive_room:
            self._partial[fragment.number] = partial
            self._budget.receive_room -= partial.cost
        return None

    def _pop_partial(self, number: int) -> _Partial | None:
        if partial := self._partial.pop(number, None):
            self._budget.receive_room += partial.cost
        return partial

    def _release(self, overdue: float, now: float) -> None:
        for flow, data in self._ordering.release(overdue, now):
            self._deliver(flow, data)

    def _deliver(self, flow: int, data: bytes) -> None:
        self.delivered.append(Delivery(self, flow, data))
        self._context.counters.datagrams_delivered += 1
        self._context.counters.tunnel_bytes_received += len(data)
