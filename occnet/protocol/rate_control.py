"""Finds and follows the rate of one link, without taking random loss for congestion.

Delay steers. The node sends at the rate at which the link consumes traffic, a little faster while the
queue is below a small target and slower while it is above. With no queue at all, it probes upward.

Loss is the backstop, for a policer or a buffer too shallow to show as delay: see loss_limit.py.

The constants were chosen on the lines of `python -m tools.bench scenarios`.
"""

import math

from occnet.protocol.extremes import RecentMaximum
from occnet.protocol.loss_limit import TRIAL_PERIOD, LossLimit
from occnet.protocol.path import Path, look_back

_FIRST_RATE = 6e6
_LEAST_RATE = 4e3
_FIRST_WINDOW = 48  # packets
_FIRST_WINDOW_AT_CEILING = 0.25  # seconds of a rate that the user vouches for

_STARTING_GAIN = 2.5
_PROBING_GAIN = 1.25
_LEAST_GAIN = 0.5
_CALM_ROUNDS_TO_RESTART = 5

# The queue aimed for: above the noise of scheduling, and more on long links, where corrections come late.
_LEAST_TARGET = 0.015
_MOST_TARGET = 0.05


class RateControl:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.rate = _FIRST_RATE
        self.ceiling: float | None = None
        self._starting = True
        self._target = _LEAST_TARGET
        self._jitter = 0.0
        self._queue = 0.0
        self._calm_since: float | None = None
        self._crowded_since: tuple[float, float] | None = None  # and the least queue since then
        self._negated_delays = RecentMaximum()
        self._base_memory = 0.0
        self._loss = LossLimit(path)

    def limit_to(self, ceiling: float | None) -> None:
        if ceiling and not self._path.points and ceiling != self.ceiling:
            self.rate = ceiling
        self.ceiling = ceiling
        self.rate = min(self.rate, ceiling or math.inf)

    def pace(self, now: float) -> float:
        """The rate to send at just now."""
        return max(min(self.rate, self._loss.cap(now)), min(self.rate, _LEAST_RATE))

    def window(self) -> float:
        """The most bytes to have in flight. It binds only when reports stop coming."""
        path = self._path
        vouched = self.ceiling / 8 * _FIRST_WINDOW_AT_CEILING if self.ceiling else 0.0
        earned = max(_FIRST_WINDOW * path.frame, vouched) + 3 * path.acknowledged_size
        if not path.rtt:
            return earned
        seconds = 2 * path.least_rtt + 2 * self._target + 0.06 + path.reordering
        return min(earned, self.rate / 8 * seconds + 8 * path.frame)

    def update(self, now: float) -> None:
        """Take the path's newest point into account."""
        path = self._path
        newest = path.points[-1]
        if len(path.points) == 1:
            self._start_again()
        # Long enough to hold two of the trials that drain the queue.
        self._base_memory = 2.5 * max(TRIAL_PERIOD + 0.3, 6 * path.rtt)
        base = -self._negated_delays.add(-newest.delay, now, self._base_memory)
        span = min(0.2, max(0.01 if self._starting else 0.04, path.least_rtt / 2))
        start = look_back(path.points, span, 8, at_most=2.0)
        elapsed = newest.time - start.time
        if elapsed <= 0 or (newest.packets - start.packets < 4 and elapsed < 2.0):
            return
        consumed = 8 * (newest.size - start.size) / elapsed
        round_time = path.least_rtt + span + 0.02
        self._measure_queue(base, now)
        draining = self._queue if self._queue > self._target / 3 else 0.0
        self._loss.update(
            self.pace(now), draining, round_time, not self._starting or self.rate == self.ceiling, now
        )
        self._starting = self._starting and not self._loss.has_met_congestion

        self._follow_lasting_delay(base, now)
        rate = consumed * self._gain(now, round_time)
        sending = newest.sent - start.sent
        if self._queue < self._target and (self._starting or newest.busy - start.busy < 0.8 * sending):
            rate = max(rate, self.rate)  # the link was not asked for more, so this says nothing against it
        self.rate = min(max(rate, _LEAST_RATE), self.ceiling or math.inf)

    def _start_again(self) -> None:
        """The far end may have a new clock, and the link a new rate."""
        if self._path.tallied:
            self.rate = max(self.rate / 2, min(self.rate, _FIRST_RATE))
        self._negated_delays.clear()
        self._loss = LossLimit(self._path)
        self._starting = True

    def _measure_queue(self, base: float, now: float) -> None:
        path = self._path
        newest = path.points[-1]
        least = newest.delay
        for point in reversed(path.points):
            if newest.time - point.time > 0.03:
                break
            least = min(least, point.delay)
        self._queue = least - base
        if len(path.points) > 2:
            # A queue changes smoothly from point to point. What does not is noise, and no reason to slow.
            bend = abs(newest.delay - 2 * path.points[-2].delay + path.points[-3].delay)
            self._jitter += (min(bend, 0.1) - self._jitter) / 32
        packet_time = 8 * path.frame / self.rate
        self._target = (
            min(_MOST_TARGET, max(_LEAST_TARGET, path.least_rtt / 6, 1.5 * self._jitter))
            + min(2 * packet_time, 1.0)
            + path.reordering / 4
        )

    def _follow_lasting_delay(self, base: float, now: float) -> None:
        """A delay that outlasts our slowing down is not our queue: the route has changed, or it is shared."""
        if self._queue <= self._target:
            self._crowded_since = None
            return
        since, least = self._crowded_since or (now, self._queue)
        self._crowded_since = since, min(least, self._queue)
        if now - since > 1.0 + 4 * self._path.rtt:
            self._negated_delays.clear()
            self._negated_delays.add(-(base + self._crowded_since[1]), now, self._base_memory)
            self._crowded_since = None

    def _gain(self, now: float, round_time: float) -> float:
        if self._queue > self._target / 2:
            self._starting = self._starting and self._queue < self._target
            self._calm_since = None
            horizon = max(2 * round_time, 4 * self._target)
            return max(_LEAST_GAIN, 1 + (self._target - self._queue) / horizon)
        if self._calm_since is None:
            self._calm_since = now
        long_calm = now - self._calm_since > _CALM_ROUNDS_TO_RESTART * round_time
        return _STARTING_GAIN if self._starting or long_calm else _PROBING_GAIN
