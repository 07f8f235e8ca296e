"""The stages that make packets wait for one another: a rate, a capacity trace and slots.

Each turns the ticks at which packets are ready into the ticks at which they are through. `plan` changes
nothing, because the queue's limit may yet refuse the tail of a batch; `commit` then books the packets that
were let in, which are always the first ones planned.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from occnet.datagrams import ETHERNET_HEADER
from occnet.netem.spec import Rate, Slot
from occnet.netem.ticks import TICKS_PER_SECOND, Floats
from occnet.netem.trace import BYTES_PER_CHANCE, Trace

_TICKS_PER_MILLISECOND = TICKS_PER_SECOND / 1000


class _Server:
    """First come, first served: end[i] = max(end[i − 1], start[i]) + cost, without a loop."""

    def __init__(self) -> None:
        self._busy_until = -math.inf
        self._ends: Floats = np.empty(0)

    def _serve(self, starts: Floats, cost: float) -> Floats:
        work_before = np.arange(len(starts)) * cost
        ends = np.maximum.accumulate(np.maximum(starts - work_before, self._busy_until))
        self._ends = ends + (work_before + cost)
        return self._ends

    def commit(self, count: int) -> None:
        if count:
            self._busy_until = self._ends.item(count - 1)


class RateLimit(_Server):
    """Gives each packet the time that its bytes take."""

    def __init__(self, rate: Rate) -> None:
        super().__init__()
        self._rate = rate

    def plan(self, ready: Floats, frame_size: int) -> Floats:
        rate = self._rate
        size = max(frame_size + rate.packet_overhead, 0)
        if rate.cell_size:
            size = math.ceil(size / rate.cell_size) * max(rate.cell_size + rate.cell_overhead, 0)
        return self._serve(ready, size * 8 * TICKS_PER_SECOND / rate.bits_per_second)


class TraceLimit(_Server):
    """Serves bytes instead of time: the trace's chances, end to end, form one long run of bytes.

    As in Mahimahi, those are bytes of IP packets, and packets may share a chance or span several. The trace
    starts with the first packet.
    """

    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self._chances = trace.milliseconds * _TICKS_PER_MILLISECOND
        self._period = self._chances.item(-1)
        self._origin: float | None = None

    def plan(self, ready: Floats, frame_size: int) -> Floats:
        if self._origin is None:
            self._origin = ready.item(0)
        elapsed = ready - self._origin
        # The instant between two laps belongs to the earlier one, whose last chance falls on it.
        laps = np.maximum(np.ceil(elapsed / self._period) - 1, 0)
        first = laps * len(self._chances) + self._chances.searchsorted(elapsed - laps * self._period)
        ends = self._serve(first * BYTES_PER_CHANCE, max(frame_size - ETHERNET_HEADER, 1))
        last_laps, last = np.divmod((ends.astype(np.int64) - 1) // BYTES_PER_CHANCE, len(self._chances))
        through: Floats = self._chances[last] + (last_laps * self._period + self._origin)
        return through


@dataclass
class _Bookings:
    """The slots still to come, by the tick at which each opens."""

    openings: list[float] = field(default_factory=list)  # in order
    loads: dict[float, tuple[int, int]] = field(default_factory=dict)  # packets and bytes, if it has room
    full_through: dict[float, float] = field(default_factory=dict)  # else the end of a run of full slots

    def copy(self) -> "_Bookings":
        return _Bookings(self.openings.copy(), self.loads.copy(), self.full_through.copy())


class Slots:
    """A medium that opens now and then, and carries a limited burst each time.

    A packet takes the first slot with room that opens once it is ready. If none is booked soon enough, the
    wait for a new one starts there and then, as it does in netem on an idle link. Each choice depends on all
    earlier ones, so this stage alone works a packet at a time.
    """

    def __init__(self, slot: Slot, generator: np.random.Generator) -> None:
        self._slot = slot
        self._generator = generator
        # A gap this long can take a new slot that is not too close to the next.
        self._wide_gap = (slot.shortest + slot.longest) * TICKS_PER_SECOND
        self._waits: list[float] = []  # drawn but not yet used, so that a plan that is cut short loses none
        self._bookings = _Bookings()
        self._planned: tuple[list[float], int] = ([], 0)

    def forget_before(self, now: float) -> None:
        bookings = self._bookings
        past = bisect.bisect_left(bookings.openings, now)
        for opening in bookings.openings[:past]:
            bookings.loads.pop(opening, None)
            bookings.full_through.pop(opening, None)
        del bookings.openings[:past]

    def plan(self, ready: Floats, frame_size: int) -> Floats:
        if len(self._waits) < len(ready):
            waits = self._generator.uniform(self._slot.shortest, self._slot.longest, len(ready))
            self._waits += np.maximum(np.rint(waits * TICKS_PER_SECOND), 1).tolist()
        self._planned = (np.rint(ready).tolist(), frame_size)
        return np.array(self._book(len(ready), self._bookings.copy()))

    def commit(self, count: int) -> None:
        slots_before = len(self._bookings.openings)
        self._book(count, self._bookings)
        del self._waits[: len(self._bookings.openings) - slots_before]

    def _book(self, count: int, bookings: _Bookings) -> list[float]:
        ready, frame_size = self._planned
        max_packets, max_bytes = self._slot.max_packets or math.inf, self._slot.max_bytes or math.inf
        waits = iter(self._waits)
        through = []
        for tick in ready[:count]:
            opening = self._slot_with_room(tick, bookings, waits)
            through.append(opening)
            packets, size = bookings.loads.pop(opening, (0, 0))
            if packets + 1 < max_packets and size + frame_size < max_bytes:
                bookings.loads[opening] = (packets + 1, size + frame_size)
            else:
                bookings.full_through[opening] = opening
        return through

    def _slot_with_room(self, tick: float, bookings: _Bookings, waits: Iterator[float]) -> float:
        openings = bookings.openings
        passed: list[float] = []
        index = bisect.bisect_left(openings, tick)
        while True:
            if index == len(openings) or openings[index] - tick > self._wide_gap + 1:
                openings.insert(index, tick + next(waits))
            if openings[index] not in bookings.full_through:
                bookings.full_through.update(dict.fromkeys(passed, tick))
                return openings[index]
            passed.append(openings[index])
            tick = bookings.full_through[openings[index]]
            index = bisect.bisect_right(openings, tick)
