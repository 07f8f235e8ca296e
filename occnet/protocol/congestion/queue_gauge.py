"""Reads the length of a link's queue from its one-way delay, and says what length to aim for.

The queue is the delay above the *base*, which is the least delay of the last half minute. The *target* is the
shortest queue that keeps the link busy and can be told from noise.
"""

import math
from collections import deque
from statistics import median

from occnet.protocol.congestion.extremes import RecentMaximum, RecentMinimum
from occnet.protocol.congestion.measurements import LinkMeasurements, Sample
from occnet.protocol.congestion.parameters import (
    INITIAL_RATE,
    MAX_SAMPLE_TIME,
    MAX_SPAN,
    MEMORY,
    MIN_SPAN,
    ROUNDS_TO_CHANGE,
)
from occnet.protocol.node import LONGEST_TICK, TICK

# The least target is above the noise of scheduling. Only a link with much jitter gets the most.
_MIN_TARGET, _MAX_TARGET = 0.015, 0.4
# Long steps raise the target, but only this far, or TCP's queue in an ordinary buffer would pass for our own.
_MAX_GRAIN = 0.025
# A long link needs this share of its round trip, since corrections come late.
_TARGET_PER_RTT = 1 / 6
# Jitter that keeps order passes for a queue of up to half this many times what is measured of it.
_TARGET_PER_JITTER = 20.0
# Jitter is the median over this many reports, so that a few hiccups of either node do not count.
_JITTER_SAMPLE = 11
# A queue of this many times the target shows a deep buffer. If it stays, it is not ours alone.
_DEEP_QUEUE = 1.5
# A delay that outlasts slowing to this share of the best rate is not ours at all.
_RETREAT = 0.3


class QueueGauge:
    """One link's queue and target, in seconds."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self.queue, self.target = 0.0, _MIN_TARGET
        self.floor = 0.0  # the delay that counts as no queue
        self.foreign = 0.0  # delay above the base that has proved not to be ours, and is left out of `queue`
        # Since when the queue has been short on a busy link, and since when above the target.
        self.short_since = self._long_since = math.inf
        self.deep_at = -math.inf
        self.is_noise = True  # whether the queue may be nothing else
        self._bends: deque[float] = deque(maxlen=_JITTER_SAMPLE)
        self._peaks = deque([(0.0, 0.0)] * 3, 3)  # when each ended, and its height
        self._peak = 0.0  # since the queue last ran dry
        self._delay, self._base = RecentMinimum(), RecentMinimum()
        self._jitter, self._best_rate = RecentMaximum(), RecentMaximum()

    @property
    def is_short(self) -> bool:
        """Whether the queue is too short to be sure that there is one."""
        return self.queue <= self.target / 2

    def has_room(self, now: float) -> bool:
        return self.target / 2 < self.queue <= self.target and now - self.deep_at < MEMORY

    def update(self, rate: float, span: float, now: float) -> None:
        link = self._link
        delay = link.points[-1].delay
        latest = self._delay.add(delay, now, min(span, MIN_SPAN) + link.step)
        excess = latest - self._base.add(delay, now, MEMORY)
        self.foreign = min(self.foreign, excess)
        self.queue = excess - self.foreign
        self.floor = latest - self.queue

        packet_time = min(MAX_SAMPLE_TIME / 2, 8 * link.frame / rate)
        grain = 2 * min(link.step, LONGEST_TICK)  # a packet may wait a step to be sent, and one to be read
        # A long link loses far more by missing real jitter than by taking some of the grain for jitter.
        explained = packet_time + ((link.step + 3 * TICK) / 2 if link.least_rtt > MAX_SPAN else grain)
        jitter = _TARGET_PER_JITTER * self._worst_jitter(explained, now)
        # Overtaken packets are timed with all their spread. Only half counts, since our queue adds to it.
        spread = min(link.reordering, link.reordering / 2 + grain)
        noise = max(_MIN_TARGET, min(grain, _MAX_GRAIN), jitter, spread, self._swing(now))
        self.is_noise = self.queue <= noise + 2 * packet_time
        self.target = min(_MAX_TARGET, max(noise, _TARGET_PER_RTT * link.least_rtt)) + 2 * packet_time
        if len(link.points) == 1:  # the time of an outage does not count
            self.short_since = self._long_since = math.inf

    def watch(self, sample: Sample) -> None:
        """Time how long the queue has been as it is. One that slowing down does not shorten is foreign."""
        now = sample.now
        self.short_since = min(self.short_since, now) if self.is_short and sample.was_busy else math.inf
        self._long_since = min(self._long_since, now) if self.queue > self.target else math.inf
        if is_deep := self.queue > _DEEP_QUEUE * self.target:
            self.deep_at = now
        # Over less time, a token bucket or an overflow would pass for capacity.
        start, newest = self._link.look_back(MAX_SAMPLE_TIME)[0], self._link.points[-1]
        sustained = 8 * (newest.size - start.size) / max(MAX_SAMPLE_TIME, newest.time - start.time)
        best = self._best_rate.add(sustained, now, MEMORY)
        if is_deep and sample.was_busy:
            best = max(best, INITIAL_RATE)  # a node that starts beside others has no best rate to go by
        has_lasted = now - self._long_since > ROUNDS_TO_CHANGE * (sample.round + self.queue)
        if (
            has_lasted and sample.consumed < _RETREAT * best
        ):  # the route has changed, or others fill the queue
            self.foreign += self.queue
            self.queue, self._peak, self._long_since = 0.0, 0.0, math.inf

    def _swing(self, now: float) -> float:
        """Half the usual peak. Where the capacity swings, the queue must last through a fast spell."""
        self._peak = max(self._peak, self.queue)
        if self.is_short and self._peak > self.target:
            self._peaks.append((now, min(_MAX_TARGET, self._peak)))
            self._peak = 0.0
        return median(height if now - time < MEMORY else 0.0 for time, height in self._peaks) / 2

    def _worst_jitter(self, explained: float, now: float) -> float:
        """A queue changes smoothly from report to report, so jitter is the delay's second difference.

        The worst counts for as long as the base does, which is the luckiest packet of that time. Where jitter
        keeps order, later packets wait for the unluckiest before them, and seem queued by the whole spread.
        """
        points = self._link.points
        if len(points) > 2:
            self._bends.append(abs(points[-1].delay - 2 * points[-2].delay + points[-3].delay))
        jitter = median(self._bends or [0.0]) - explained
        # A first few values are better than none, but not worth remembering.
        return self._jitter.add(jitter, now, MEMORY) if len(self._bends) == _JITTER_SAMPLE else jitter
