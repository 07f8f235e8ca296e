"""Decides how long a node rests between steps.

A step has a fixed cost whatever its size, so the best rest depends on what the node carries:

- A few small packets are each answered at once.
- Bulk is left to gather for a *tick*, while the send queues spread out what the last step made.
- Nobody waits for an answer to a one-way file. A node that carries nothing else is *patient*: its ticks are
  long, and it fills its send queues well ahead, so that they keep the link busy while it is kept waiting.
"""

from occnet.daemon.net.downlink import glance
from occnet.datagrams import Datagrams
from occnet.protocol.node import LONGEST_TICK, NEVER, TICK
from occnet.wire.header import Kind

TIMER_RESOLUTION = 0.001

# On a slow machine the tick grows, to keep steps to a small share of the time. Delay grows with it, so it
# passes the first bound only when the processor is what limits the rate.
_EASY_SHARE, _LONG_TICK = 0.075, 0.014
_HARD_SHARE = 0.18
_COST_GAIN = 1 / 16

# A step carries bulk if it moves a packet of this size, or this many packets.
_BULKY_SIZE, _BULKY_COUNT = 512, 32

_PATIENT_TICK = 0.025
_PATIENT_AHEAD = 0.075
_KINDS_OF_FILES = (Kind.DATA, Kind.PROBE, Kind.END)
_MEMORY = 1.0  # for how long a packet counts as what the node carries


class Tempo:
    """Call `begin_step`, `note` for each batch that comes or goes, and `end_step`."""

    def __init__(self) -> None:
        self.tick = TICK
        self.ahead = 0.0  # seconds of packets to keep in the send queues
        self._cost = 0.0
        self._began = self._previous = -NEVER
        self._moved = self._largest = 0
        self._last_patient = self._last_hurried = -NEVER

    def begin_step(self, now: float) -> None:
        self._previous, self._began = self._began, now
        self._moved = self._largest = 0

    def note(self, batch: Datagrams) -> None:
        count, size = batch.rows.shape
        self._moved += count
        self._largest = max(self._largest, size)
        if prefix := glance(batch):
            if prefix.one_way and prefix.kind in _KINDS_OF_FILES:
                self._last_patient = self._began
            else:
                self._last_hurried = self._began

    def end_step(self, now: float, most: float, reserve: float | None) -> float | None:
        """Until when to let packets gather, `most` at most, or None to wake for the first.

        `reserve` is for how long the node has work in hand, or None if its packets cannot be spread out.
        """
        self._cost += (now - self._began - self._cost) * _COST_GAIN
        self.tick = max(
            TICK, min(self._cost / _EASY_SHARE, _LONG_TICK), min(self._cost / _HARD_SHARE, LONGEST_TICK)
        )
        self.ahead = 0.0
        if reserve is not None and self._last_hurried < now - _MEMORY < self._last_patient:
            self.tick, self.ahead = max(self.tick, min(_PATIENT_TICK, reserve / 2)), _PATIENT_AHEAD
        since = self._began - self._previous
        pause = min(self.tick, since * most / max(1, self._moved))
        is_bulky = self._largest >= _BULKY_SIZE or self._moved >= _BULKY_COUNT
        if is_bulky and since < 2 * self.tick and pause >= TIMER_RESOLUTION:
            return self._began + pause - TIMER_RESOLUTION / 2
        return None
