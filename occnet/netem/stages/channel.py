"""When each packet reaches the far end of an emulated link, if it does. Payloads play no part here.

The order of effects is netem's: duplicate, loss, corrupt, limit, then either reorder or delay and rate, then
slot. A trace stands before the delay, where a radio's queue is. Every fate is settled as the packet is sent.
"""

import heapq
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from occnet.netem.spec import NetemSpec
from occnet.netem.stages.bottlenecks import RateLimit, Slots, TraceLimit
from occnet.netem.stages.dice import Dice, Draw
from occnet.netem.ticks import TICKS_PER_SECOND, Flags, Floats, to_ticks
from occnet.netem.trace import Trace


class Channel:
    """The stages of one link, in netem's order."""

    def __init__(self, spec: NetemSpec, trace: Trace | None = None) -> None:
        data, control, slots = np.random.SeedSequence(spec.seed).spawn(3)
        # Control packets come and go with timing, so they must not use up the data packets' draws.
        self.data_dice = Dice(spec, data)
        self.control_dice = Dice(spec, control)
        self._trace = TraceLimit(trace) if trace else None
        self._rate = RateLimit(spec.rate) if spec.rate else None
        self._slots = Slots(spec.slot, np.random.default_rng(slots)) if spec.slot else None
        self._unskipped: Flags | None = None
        self.is_instant = not (spec.delay or spec.jitter or trace or spec.rate or spec.slot)

    def plan(self, sent: Floats, delays: Floats | None, skips: Flags | None, frame_size: int) -> Floats:
        """The arrival ticks of one or more copies, were the queue to take them all."""
        ready = self._trace.plan(sent, frame_size) if self._trace else sent
        arrivals = ready if delays is None else ready + delays
        self._unskipped = None if skips is None else ~skips
        if self._rate and self._unskipped is not None:
            arrivals[self._unskipped] = self._rate.plan(arrivals[self._unskipped], frame_size)
        elif self._rate:
            arrivals = self._rate.plan(arrivals, frame_size)
        if skips is not None:
            arrivals = np.where(skips, ready, arrivals)
        if self._slots:
            self._slots.forget_before(sent.item(0))
            arrivals = self._slots.plan(arrivals, frame_size)
        return np.rint(arrivals)

    def commit(self, count: int) -> None:
        """Books the first `count` copies of the last plan."""
        if self._trace:
            self._trace.commit(count)
        if self._rate:
            self._rate.commit(count if self._unskipped is None else int(self._unskipped[:count].sum()))
        if self._slots:
            self._slots.commit(count)


def first_intact_arrivals(count: int, draw: Draw, arrivals: Floats) -> Floats:
    """For each of `count` packets, when its first uncorrupted copy arrives, or NaN.

    `arrivals` belong to the draw's first copies; the queue refused the rest.
    """
    if draw.flips is not None:
        arrivals = np.where(draw.flips[: len(arrivals)] < 0, arrivals, np.nan)
    first = np.full(count, np.nan)
    sources = draw.sources[: len(arrivals)]
    if draw.duplicates:
        np.fmin.at(first, sources, arrivals)
    else:
        first[sources] = arrivals
    return first


def arrival_times(
    spec: NetemSpec,
    sent: ArrayLike,
    *,
    frame_size: int = 1514,
    trace: Trace | None = None,
    seed: int | None = None,
) -> Floats:
    """What a shim would record for data packets sent at these times: seconds, with NaN for an erasure.

    `sent` must not decrease. `seed`, if given, takes the place of the spec's.
    """
    seconds = np.asarray(sent, np.float64)
    if not len(seconds):
        return np.empty(0)
    channel = Channel(spec if seed is None else replace(spec, seed=seed), trace)
    draw = channel.data_dice.draw(len(seconds))
    ticks = to_ticks(seconds)[draw.sources]
    arrivals = _through_queue(channel, draw, ticks, frame_size, spec.limit) if len(ticks) else ticks
    # Rounding to ticks must not put an arrival before its sending.
    return np.maximum(first_intact_arrivals(len(seconds), draw, arrivals) / TICKS_PER_SECOND, seconds)


def _through_queue(channel: Channel, draw: Draw, sent: Floats, frame_size: int, limit: int) -> Floats:
    arrivals = channel.plan(sent, draw.delays, draw.skips, frame_size)
    waits = arrivals > sent
    queued = np.cumsum(waits) - waits - np.sort(arrivals[waits]).searchsorted(sent, "right")
    if queued.max() < limit:
        return arrivals

    # From the first overflow on, each copy's fate depends on the one before.
    admitted = int(np.argmax(queued >= limit))
    channel.commit(admitted)
    queue = sorted(arrivals[:admitted].tolist())
    arrivals[admitted:] = np.nan
    for index, now in enumerate(sent[admitted:].tolist(), admitted):
        while queue and queue[0] <= now:
            heapq.heappop(queue)
        if len(queue) < limit:
            one = slice(index, index + 1)
            delay = None if draw.delays is None else draw.delays[one]
            skip = None if draw.skips is None else draw.skips[one]
            arrivals[one] = channel.plan(sent[one], delay, skip, frame_size)
            channel.commit(1)
            heapq.heappush(queue, arrivals.item(index))
    return arrivals
