"""Decides how long a node rests between steps.

A step has a fixed cost whatever its size, so the best rest depends on what the node carries:

- A few small packets are each answered at once.
- Bulk is left to gather for a *tick*, while the send queues spread out what the last step made. Ticks
  are shorter while a tunnel's keystrokes or datagrams pass among it, and as a transfer starts and ends.
- Nobody waits for an answer to a one-way file. A node that carries nothing else is *patient*: its ticks are
  long, and it fills its send queues well ahead, so that they keep the link busy while it is kept waiting.
- On a *crowded* machine, a node that carries only files takes long ticks too. Its steps come late anyway, and
  rate control would take that for a slow link. Sending less would not help, but fewer steps do.
"""

import time
from collections.abc import Callable

from occnet.daemon.net.downlink import glance
from occnet.datagrams import Datagrams
from occnet.protocol.node import LONGEST_TICK, NEVER, TICK
from occnet.wire.header import STREAM_KINDS, Kind

TIMER_RESOLUTION = 0.001

# On a slow machine the tick grows, to keep steps to a small share of the time.
_EASY_SHARE = 0.075
# A long tick delays a tunnel, and is a burst where packets cannot be spread out. There it passes this bound
# only when the processor is what limits the rate.
_HARD_SHARE, _MODEST_TICK = 0.18, 0.014
_AWAITED_SHARE = 0.3
_COST_GAIN = 1 / 16

_AHEAD = 1.5  # ticks, so that the send queues last when a step is late

# A step carries bulk if it moves a packet of this size, or this many packets.
_BULKY_SIZE, _BULKY_COUNT = 512, 32

_PATIENT_TICK = 0.025
_PATIENT_AHEAD = 0.075

# A crowded node's tick is this many times what a step waits for the processor. With batches of this size the
# fixed cost is small already.
_TICK_PER_WAIT = 8
_CROWDED_TICK = 0.06
_HURRIED_CROWD = 0.25  # the share of that while someone is waiting
_CROWDED_BATCH = 512

_KINDS_OF_FILES = (Kind.DATA, Kind.PROBE, Kind.END)
_MEMORY = 1.0  # for how long a packet counts as what the node carries


class Tempo:
    """Call `begin_step`, `note` for each batch that comes or goes, and `end_step`."""

    def __init__(self, processor_time: Callable[[], float] = time.thread_time) -> None:
        self.tick = TICK
        self.ahead = 0.0  # seconds of packets to keep in the send queues
        self._processor_time = processor_time
        self._cost = self._wait = self._used = 0.0
        self._due = NEVER  # when this step was to begin, if it follows a tick
        self._began = self._previous = -NEVER
        self._moved = self._largest = self._longest = 0
        self._last_patient = self._last_hurried = self._last_tunnel = -NEVER

    def begin_step(self, now: float) -> None:
        self._previous, self._began = self._began, now
        self._moved = self._largest = self._longest = 0
        self._used = self._processor_time()

    def note(self, batch: Datagrams) -> None:
        count, size = batch.rows.shape
        self._moved += count
        self._largest, self._longest = max(self._largest, size), max(self._longest, count)
        if prefix := glance(batch):
            if prefix.one_way and prefix.kind in _KINDS_OF_FILES:
                self._last_patient = self._began
            else:
                self._last_hurried = self._began
            if prefix.kind in STREAM_KINDS:
                self._last_tunnel = self._began

    def end_step(
        self, now: float, most: float, reserve: float | None, hurry_until: float = -NEVER
    ) -> float | None:
        """Until when to let packets gather, `most` at most, or None to wake for the first.

        `reserve` is for how long the node has work in hand, or None if its packets cannot be spread out.
        Until `hurry_until`, someone waits for the packets that the node carries.
        """
        self._cost += (now - self._began - self._cost) * _COST_GAIN
        self.tick = max(TICK, min(self._cost / _EASY_SHARE, LONGEST_TICK))
        if reserve is None or now < self._last_tunnel + _MEMORY:
            self.tick = min(self.tick, max(_MODEST_TICK, self._cost / _HARD_SHARE))
        if now < hurry_until:
            self.tick = max(TICK, min(self.tick, self._cost / _AWAITED_SHARE))
        since = self._began - self._previous
        crowded = self._crowded_tick(since, now)
        self.ahead, self._due = 0.0, NEVER
        self.tick = max(self.tick, crowded * (_HURRIED_CROWD if now < hurry_until else 1))
        if self.tick > TICK and reserve is not None and max(hurry_until, self._last_tunnel + _MEMORY) < now:
            self.ahead = _AHEAD * self.tick
        if reserve is not None and self._last_hurried < now - _MEMORY < self._last_patient:
            self.tick, self.ahead = max(self.tick, min(_PATIENT_TICK, reserve / 2)), _PATIENT_AHEAD
        pause = min(self.tick, since * most / max(1, self._moved))
        is_bulky = self._largest >= _BULKY_SIZE or self._moved >= _BULKY_COUNT
        if is_bulky and since < 2 * self.tick and pause >= TIMER_RESOLUTION:
            self._due = max(now, self._began + pause)
            return self._began + pause - TIMER_RESOLUTION / 2
        return None

    def _crowded_tick(self, since: float, now: float) -> float:
        if now - self._last_tunnel < _MEMORY:
            return 0.0
        waited = now - min(self._began, self._due) - (self._processor_time() - self._used) - TIMER_RESOLUTION
        # One long stall is not a crowd.
        self._wait += (min(max(0.0, waited), _CROWDED_TICK / 2) - self._wait) * _COST_GAIN
        return min(_TICK_PER_WAIT * self._wait, _CROWDED_TICK, since * _CROWDED_BATCH / max(1, self._longest))
