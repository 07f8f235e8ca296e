"""The shim for a netem spec, a capacity trace, or both.

A `Channel` settles each packet's fate as it is submitted; this module moves the bytes accordingly. A spec
that takes no time bypasses the queue, and copies nothing unless it corrupts.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from occnet.datagrams import FRAME_OVERHEAD_IPV4, Bytes, Datagrams
from occnet.netem.schedules.record import Recorder, packet_numbers
from occnet.netem.spec import NetemSpec
from occnet.netem.stages.channel import Channel, first_intact_arrivals
from occnet.netem.stages.delay_line import Store, Timeline
from occnet.netem.stages.dice import Draw
from occnet.netem.ticks import TICKS_PER_SECOND, Floats, Integers, to_tick
from occnet.netem.trace import Trace

COUNTERS = ("submitted", "delivered", "lost", "overflowed", "duplicated", "corrupted", "reordered")

# Batches that average fewer rows than this cost more to send apart than to copy together.
_WORTH_MERGING = 32


class Emulator:
    """Holds packets until the times that its channel gives them."""

    end = math.inf

    def __init__(
        self,
        spec: NetemSpec,
        *,
        trace: Trace | None = None,
        frame_overhead: int = FRAME_OVERHEAD_IPV4,
        record: Recorder | None = None,
    ) -> None:
        self._channel = Channel(spec, trace)
        self._limit = spec.limit
        self._only_sifts = self._channel.is_instant and not (spec.corrupt.probability or record)
        self._frame_overhead = frame_overhead
        self._record = record
        self._store = Store()
        self._in_flight = Timeline()
        self._arrived: list[Datagrams] = []
        self._now = 0.0
        self._counts = dict.fromkeys(COUNTERS, 0)
        if record:
            record.start()

    def submit(self, batch: Datagrams, now: float) -> None:
        count, length = batch.rows.shape
        if not count:
            return
        self._now = now
        tick = to_tick(now)
        draw = self._draw(batch)
        survivors = len(draw.sources)

        arrivals = None
        if survivors and self._channel.is_instant:
            self._arrived.append(self._copies(batch, draw, survivors))
        elif survivors:
            arrivals = self._admit(draw, length, tick)
            self._in_flight.push(arrivals, self._store.put(self._copies(batch, draw, len(arrivals))))
        if self._record and batch.is_data:
            arrivals = np.full(survivors, tick) if arrivals is None else arrivals
            fates = first_intact_arrivals(count, draw, arrivals)
            self._record.add(np.full(count, tick), fates, packet_numbers(batch.rows))

    def sift(self, batch: Datagrams, now: float) -> Integers | None:
        if not (self._only_sifts and len(batch.rows)):
            return None
        survivors = self._draw(batch).sources
        self._counts["delivered"] += len(survivors)
        return survivors

    def release(self, now: float) -> list[Datagrams]:
        if self._in_flight:
            self._collect(to_tick(now))
        batches, self._arrived = self._arrived, []
        for batch in batches:
            self._counts["delivered"] += len(batch.rows)
        return _merged(batches) if len(batches) > 1 else batches

    def deadline(self) -> float | None:
        if self._arrived:
            return self._now
        earliest = self._in_flight.earliest()
        return None if earliest is None else earliest / TICKS_PER_SECOND

    @property
    def pending(self) -> int:
        return len(self._in_flight) + sum(len(batch.rows) for batch in self._arrived)

    def allowance(self, now: float) -> int | None:
        return None

    def is_up(self, now: float) -> bool:
        return True

    def statistics(self) -> Mapping[str, int]:
        return dict(self._counts)

    def _draw(self, batch: Datagrams) -> Draw:
        count = len(batch.rows)
        draw = (self._channel.data_dice if batch.is_data else self._channel.control_dice).draw(count)
        self._counts["submitted"] += count
        self._counts["duplicated"] += draw.duplicates
        self._counts["lost"] += count + draw.duplicates - len(draw.sources)
        return draw

    def _collect(self, tick: float) -> None:
        if due := self._in_flight.pop(tick):
            self._arrived += self._store.take(due[1])

    def _admit(self, draw: Draw, length: int, tick: float) -> Floats:
        """The arrival ticks of the copies that the queue has room for, which are the first ones."""
        count = len(draw.sources)
        if len(self._in_flight) + count > self._limit:
            self._collect(tick)  # what has arrived takes no room, though nobody has asked for it yet
        frame_size = length + self._frame_overhead
        arrivals = self._channel.plan(np.full(count, tick), draw.delays, draw.skips, frame_size)
        admitted = min(count, self._store.room(length))
        room = self._limit - len(self._in_flight)
        if admitted > room:
            waiting = np.cumsum(arrivals > tick)
            admitted = min(admitted, int(waiting.searchsorted(room)) + 1) if room > 0 else 0
        self._channel.commit(admitted)
        self._counts["overflowed"] += count - admitted
        if draw.skips is not None:
            self._counts["reordered"] += int(np.count_nonzero(draw.skips[:admitted]))
        return arrivals[:admitted]

    def _copies(self, batch: Datagrams, draw: Draw, count: int) -> Datagrams:
        """The first `count` copies of the draw, as they will arrive."""
        if count == len(batch.rows) and not draw.duplicates and draw.flips is None:
            return batch
        rows = batch.rows[draw.sources[:count]]  # `take` would first copy all of a strided batch
        if draw.flips is not None and rows.size:
            self._counts["corrupted"] += _flip_bits(rows, draw.flips[:count])
        return Datagrams(rows, batch.peer, batch.is_data)


def _flip_bits(rows: Bytes, flips: Floats) -> int:
    (victims,) = (flips >= 0).nonzero()
    if len(victims):
        bits = (flips[victims] * (8 * rows.shape[1])).astype(np.int64)
        rows[victims, bits >> 3] ^= (1 << (bits & 7)).astype(np.uint8)
    return len(victims)


def _merged(batches: list[Datagrams]) -> list[Datagrams]:
    merged = []
    for _, run in itertools.groupby(batches, lambda batch: (batch.rows.shape[1], batch.peer, batch.is_data)):
        first, *rest = run
        parts = [first.rows, *(batch.rows for batch in rest)]
        if rest and sum(map(len, parts)) < _WORTH_MERGING * len(parts):
            merged.append(first._replace(rows=np.concatenate(parts)))
        else:
            merged += first, *rest
    return merged
