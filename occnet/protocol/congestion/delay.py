"""Finds and follows the rate of one link, without taking random loss for congestion.

Delay steers. The node sends at the rate at which the link consumes traffic, a little faster while the
queue is below a small target and slower while it is above. With no queue at all, it probes upward.
Loss is the backstop, for a policer or a buffer too shallow to show as delay: see loss_limit.py.

The constants were chosen on the lines of `python -m tools.bench scenarios`.
"""

import math

from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.congestion.loss_trials import LossTrials
from occnet.protocol.congestion.measurements import LinkMeasurements, look_back
from occnet.protocol.congestion.queue_gauge import QueueGauge

_FIRST_RATE = 6e6
_LEAST_RATE = 4e3
_FIRST_WINDOW = 48  # packets
_FIRST_WINDOW_AT_CEILING = 0.25  # seconds of a rate that the user vouches for

_STARTING_GAIN = 2.5
_PROBING_GAIN = 1.25
_LEAST_GAIN = 0.5
_CALM_ROUNDS_TO_RESTART = 5

# Packets that jump a queue hide it, and loss shows late. Whatever else says, send at most this many times
# what has lately arrived, allowing for random loss.
_MOST_OVERSHOOT = 4
_DELIVERY_MEMORY = 1.0

# A delay that outlasts slowing down this far is not our queue: the route has changed, or others fill it.
_RETREAT = 0.3
_PEAK_MEMORY = 10.0


class DelayController:
    def __init__(self, path: LinkMeasurements) -> None:
        self._path = path
        self.rate = _FIRST_RATE
        self.ceiling: float | None = None
        self._start()

    def limit_to(self, ceiling: float | None) -> None:
        if ceiling and not self._path.points and ceiling != self.ceiling:
            self.rate = ceiling
        self.ceiling = ceiling
        self.rate = min(self.rate, ceiling or math.inf)

    def pace(self, now: float) -> float:
        """The rate to send at just now."""
        return min(self.rate, max(_LEAST_RATE, self._loss.cap(now)))

    def window(self) -> float:
        """The most bytes to have in flight. It binds only when reports stop coming."""
        path = self._path
        vouched = self.ceiling / 8 * _FIRST_WINDOW_AT_CEILING if self.ceiling else 0.0
        earned = max(_FIRST_WINDOW * path.frame, vouched) + 3 * path.acknowledged_size
        if not path.rtt:
            return earned
        seconds = path.least_rtt + path.rtt + 2 * self._gauge.target + 0.06 + path.reordering
        return min(earned, self.rate / 8 * seconds + 8 * path.frame)

    def update(self, now: float) -> None:
        """Take the path's newest point into account."""
        path = self._path
        if len(path.points) == 1 and path.tallied:
            # After an outage or a restart, the far end may have a new clock and the link a new rate.
            self.rate = max(self.rate / 2, min(self.rate, _FIRST_RATE))
            self._start()
        gauge = self._gauge
        gauge.update(self.rate, now)
        span = min(0.2, max(0.01 if self._starting else 0.04, path.least_rtt / 2))
        start, newest = look_back(path.points, span, 8, at_most=2.0), path.points[-1]
        elapsed = newest.time - start.time
        if elapsed <= 0 or (newest.packets - start.packets < 4 and elapsed < 2.0):
            return
        consumed = 8 * (newest.size - start.size) / elapsed
        round_time = path.least_rtt + span + 0.02
        self._watch_loss(round_time, now)
        self._watch_lasting_delay(consumed, now)

        rate = consumed * self._gain(round_time, now)
        was_busy = newest.busy - start.busy >= 0.8 * (newest.sent - start.sent)
        most = self.ceiling or self._credible(round_time, now)
        if gauge.queue < gauge.target and (self._starting or not was_busy):
            rate = max(rate, self.rate)  # the link was not asked for more, so this says nothing against it
        self.rate = min(max(rate, _LEAST_RATE), most if was_busy else max(most, self.rate))

    def _start(self) -> None:
        self._gauge = QueueGauge(self._path)
        self._loss = LossTrials(self._path)
        self._peak = RecentMaximum()
        self._delivered = RecentMaximum()
        self._starting = True
        self._calm_since: float | None = None
        self._crowded_since: float | None = None

    def _credible(self, round_time: float, now: float) -> float:
        path, delivered = self._path, _FIRST_RATE
        if len(path.tallies) > 1:
            span = max(0.01, path.reordering)
            start, newest = look_back(path.tallies, span, 8, at_most=2.0), path.tallies[-1]
            bits = 8 * path.frame * (newest.received - start.received)
            delivered = bits / max(newest.time - start.time, span)
        best = self._delivered.add(delivered, now, 2 * round_time + _DELIVERY_MEMORY)
        return max(_FIRST_RATE, _MOST_OVERSHOOT * best / self._loss.survival)

    def _watch_loss(self, round_time: float, now: float) -> None:
        gauge = self._gauge
        worth_draining = gauge.queue if gauge.queue > gauge.target / 3 else 0.0
        settled = not self._starting or self.rate == self.ceiling
        self._loss.update(self.pace(now), worth_draining, gauge.is_roomy, round_time, settled, now)
        if gauge.is_shared:
            self._loss.give_way(now)
        elif gauge.is_deserted:
            self._loss.stop_giving_way()
        self._starting = self._starting and not self._loss.has_met_congestion

    def _watch_lasting_delay(self, consumed: float, now: float) -> None:
        peak = self._peak.add(consumed, now, _PEAK_MEMORY)
        if self._gauge.queue <= self._gauge.target:
            self._crowded_since = None
        elif self._crowded_since is None:
            self._crowded_since = now
        elif now - self._crowded_since > 0.5 + 3 * self._path.rtt and consumed < _RETREAT * peak:
            self._gauge.rebase()
            self._crowded_since = None

    def _gain(self, round_time: float, now: float) -> float:
        queue, target = self._gauge.queue, self._gauge.target
        if queue > target / 2:
            self._starting = self._starting and queue < target
            self._calm_since = None
            return max(_LEAST_GAIN, 1 + (target - queue) / max(2 * round_time, 4 * target))
        if self._calm_since is None:
            self._calm_since = now
        long_calm = now - self._calm_since > _CALM_ROUNDS_TO_RESTART * round_time
        return _STARTING_GAIN if self._starting or long_calm else _PROBING_GAIN
