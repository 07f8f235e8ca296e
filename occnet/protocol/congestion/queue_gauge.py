"""Reads the length of a link's queue from its one-way delay, and says what length to aim for.

The queue is the delay above the *base*, which is the least delay of the last half minute. The *target* is the
shortest queue that keeps the link busy and can be told from noise.

Most of the noise is *jitter*. A queue changes smoothly from report to report, so jitter is measured as the
delay's second difference. The worst jitter counts for as long as the base does, because the base is the
luckiest packet of that time: where jitter keeps order, every later packet waits for the unluckiest before it,
and seems queued by the whole spread.

A cellular link's capacity swings faster than the node can follow, so its queue keeps filling and running dry.
The target then rises with the *peaks*, until the queue lasts through a fast spell.
"""

import math
from collections import deque
from statistics import median

from occnet.protocol.congestion.extremes import RecentMaximum, RecentMinimum
from occnet.protocol.congestion.measurements import LinkMeasurements, look_back
from occnet.protocol.congestion.parameters import (
    JITTER_SAMPLE,
    MAX_GRAIN,
    MAX_OVERSHOOT,
    MAX_SAMPLE_TIME,
    MAX_SPAN,
    MAX_TARGET,
    MEMORY,
    MIN_SPAN,
    MIN_TARGET,
    PEAK_SAMPLE,
    RATE_SAMPLE,
    ROOMY,
    TARGET_PER_JITTER,
    TARGET_PER_PEAK,
    TARGET_PER_RTT,
)
from occnet.protocol.node import LONGEST_TICK, TICK


class QueueGauge:
    """One link's queue and target, in seconds."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self.queue = 0.0
        self.target = MIN_TARGET
        self.is_roomy = False  # whether the buffer has been seen to hold far more than it has of late
        self.is_unused = False  # whether the node has lately sent far less than its rate
        self._bends: deque[float] = deque(maxlen=JITTER_SAMPLE)
        self._peaks = deque([(0.0, 0.0)] * PEAK_SAMPLE, PEAK_SAMPLE)  # when each ended, and its height
        self._peak = 0.0  # since the queue last ran dry
        self._foreign = 0.0  # delay above the base that has proved not to be ours
        self._delay, self._base = RecentMinimum(), RecentMinimum()
        self._jitter, self._longest, self._longest_of_late = (RecentMaximum() for _ in range(3))

    @property
    def is_short(self) -> bool:
        """Whether the queue is too short to be sure that there is one."""
        return self.queue <= self.target / 2

    def update(self, rate: float, now: float) -> None:
        link = self._link
        delay = link.points[-1].delay
        excess = self._delay.add(delay, now, MIN_SPAN + link.step) - self._base.add(delay, now, MEMORY)
        self._foreign = min(self._foreign, excess)
        self.queue = excess - self._foreign

        packet_time = min(MAX_SAMPLE_TIME / 2, 8 * link.frame / rate)
        # A packet may wait a step to be sent and another to be read. That is the nodes' doing, not the
        # link's.
        graininess = 2 * min(link.step, LONGEST_TICK)
        # A long link loses far more by missing real jitter than by taking some of that for jitter.
        excused = (link.step + 3 * TICK) / 2 if link.least_rtt > MAX_SPAN else graininess
        # A rate that is hardly used may be far above the link's. Its bursts then queue, which is no jitter.
        newest, start = link.points[-1], look_back(link.points, MAX_SAMPLE_TIME)
        self.is_unused = (
            newest.time - start.time >= MAX_SAMPLE_TIME and MAX_OVERSHOOT * newest.rate_since(start) < rate
        )
        is_bulk = newest.size - start.size > link.frame / 2 * max(RATE_SAMPLE, newest.packets - start.packets)
        excused += math.inf if self.is_unused and is_bulk else packet_time
        jitter = TARGET_PER_JITTER * self._worst_jitter(excused, now)
        # Overtaken packets are timed with all their spread. Only half counts, since our queue adds to it.
        spread = min(link.reordering, link.reordering / 2 + graininess)
        noise = max(
            MIN_TARGET,
            min(graininess, MAX_GRAIN),
            TARGET_PER_RTT * link.least_rtt,
            jitter,
            spread,
        )
        self.target = (
            min(MAX_TARGET, max(noise, TARGET_PER_PEAK * min(MAX_TARGET, self._usual_peak(now))))
            + 2 * packet_time
        )

        of_late = self._longest_of_late.add(self.queue, now, MAX_SAMPLE_TIME)
        self.is_roomy = max(self.target, of_late) < ROOMY * self._longest.add(self.queue, now, MEMORY)

    def rebase(self) -> None:
        """Take the delay as it is now for that of an empty queue."""
        self._foreign, self.queue = self._foreign + self.queue, 0.0
        self._peak = 0.0

    def undo_rebase(self) -> None:
        """The buffer has overflowed, so the delay that `rebase` excused was a queue after all."""
        self._foreign = 0.0

    def _usual_peak(self, now: float) -> float:
        self._peak = max(self._peak, self.queue)
        if self.is_short and self._peak > self.target:
            self._peaks.append((now, self._peak))
            self._peak = 0.0
        return median(height if now - time < MEMORY else 0.0 for time, height in self._peaks)

    def _worst_jitter(self, explained: float, now: float) -> float:
        points = self._link.points
        if len(points) > 2:
            self._bends.append(abs(points[-1].delay - 2 * points[-2].delay + points[-3].delay))
        jitter = median(self._bends or [0.0]) - explained
        # A first few values are better than none, but not worth remembering.
        return self._jitter.add(jitter, now, MEMORY) if len(self._bends) == JITTER_SAMPLE else jitter
