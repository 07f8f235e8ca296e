"""Finds and follows the rate of one link, without taking random loss for congestion.

Delay steers. The node sends at the rate at which the link consumes traffic, a little faster while the
queue is below a small target and slower while it is above. With no queue at all, it probes upward.

Loss is the backstop, for a policer or a buffer too shallow to show as delay. Now and then the node eases
off, and what is lost even then is the link's random loss. Loss well above that is congestion, and holds
the rate to what has lately been delivered. Easing also drains the queue, which keeps the base delay true.

The constants were chosen on the lines of `python -m tools.bench scenarios`.
"""

import math

from occnet.protocol.extremes import RecentMaximum
from occnet.protocol.path import Path, Point

_FIRST_RATE = 4e6
_LEAST_RATE = 4e3
_FIRST_WINDOW = 32  # packets
_FIRST_WINDOW_AT_CEILING = 0.25  # seconds of a rate that the user vouches for

_STARTING_GAIN = 2.5
_PROBING_GAIN = 1.25
_LEAST_GAIN = 0.5
_CALM_ROUNDS_TO_RESTART = 5

# The queue aimed for: above the noise of scheduling, and more on long links, where corrections come late.
_LEAST_TARGET = 0.012
_MOST_TARGET = 0.05
# The target is kept in bytes rather than time, so that a flow which fills the queue cannot starve this one.
_MOST_TARGET_STRETCH = 3.0
_MEMORY = 10.0  # of the base delay and the peak rate

_EASE = 0.75
_EASE_PERIOD = 2.0
_EASE_PERIOD_UNDER_LOSS = 0.25
_NEGLIGIBLE_LOSS = 0.005
_LOSS_SAMPLE = 300  # packets
_FIRST_LOSS_SAMPLE = 64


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
        self._consumed = RecentMaximum()
        self._delivered = RecentMaximum()
        self._random_loss = _LossEstimate()
        self._recent_loss = 0.0
        self._congested = False
        self._ease = (-math.inf, -math.inf)

    def limit_to(self, ceiling: float | None) -> None:
        if ceiling and not self._path.points and ceiling != self.ceiling:
            self.rate = ceiling
        self.ceiling = ceiling
        self.rate = min(self.rate, ceiling or math.inf)

    def pace(self, now: float) -> float:
        """The rate to send at just now."""
        return self.rate * (_EASE if now < self._ease[1] else 1)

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
            self._negated_delays.clear()  # a new far end has a new clock
        base = -self._negated_delays.add(-newest.delay, now, _MEMORY)
        span = min(0.2, max(0.01 if self._starting else 0.04, path.least_rtt / 2))
        start = path.look_back(span, 8, at_most=2.0)
        elapsed = newest.arrived - start.arrived
        if elapsed <= 0 or (newest.packets - start.packets < 4 and elapsed < 2.0):
            return
        # Packets cannot go on arriving faster than they were sent; if they seem to, a queue has let go.
        consumed = 8 * (newest.size - start.size) / elapsed
        peak = self._consumed.add(consumed, now, _MEMORY)
        round_time = path.least_rtt + span + 0.02
        self._measure_queue(base, now)
        delivered = self._measure_loss(start, consumed, now, round_time)

        target = self._target * min(_MOST_TARGET_STRETCH, peak / max(consumed, 1.0))
        self._follow_lasting_delay(target, base, now)
        rate = consumed * self._gain(target, consumed < peak / 2, now, round_time)
        sending = newest.sent - start.sent
        if newest.busy - start.busy < 0.8 * sending and self._queue < target:
            rate = max(rate, self.rate)  # the link was not asked for more, so this says nothing against it
        if self._congested:
            self._starting = False
            rate = min(rate, delivered / max(0.02, 1 - self._random_loss.share))
        self.rate = min(max(rate, _LEAST_RATE), self.ceiling or math.inf)
        self._plan_ease(now, round_time)

    def _measure_queue(self, base: float, now: float) -> None:
        path = self._path
        newest = path.points[-1]
        least = newest.delay
        for point in reversed(path.points):
            if newest.arrived - point.arrived > 0.03:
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
            + path.reordering / 2
        )

    def _follow_lasting_delay(self, target: float, base: float, now: float) -> None:
        """A delay that outlasts our slowing down is not our queue: the route has changed, or it is shared."""
        if self._queue <= target:
            self._crowded_since = None
            return
        since, least = self._crowded_since or (now, self._queue)
        self._crowded_since = since, min(least, self._queue)
        if now - since > 1.0 + 4 * self._path.rtt:
            self._negated_delays.clear()
            self._negated_delays.add(-(base + self._crowded_since[1]), now, _MEMORY)
            self._crowded_since = None

    def _gain(self, target: float, far_below_peak: bool, now: float, round_time: float) -> float:
        if self._queue > self._target / 2:
            self._starting = self._starting and self._queue < target
            self._calm_since = None
            horizon = max(2 * round_time, 4 * target)
            return max(_LEAST_GAIN, 1 + (target - self._queue) / horizon)
        if self._calm_since is None or self._congested:
            self._calm_since = now
        long_calm = now - self._calm_since > _CALM_ROUNDS_TO_RESTART * round_time
        return _STARTING_GAIN if self._starting or long_calm or far_below_peak else _PROBING_GAIN

    def _measure_loss(self, start: Point, consumed: float, now: float, round_time: float) -> float:
        """Judge whether the link is dropping what it cannot carry. Return the best recent delivery rate."""
        path = self._path
        previous, newest = path.points[-2], path.points[-1]
        if (
            newest.packets <= _FIRST_LOSS_SAMPLE
            or self._ease[0] <= previous.sent <= newest.sent <= self._ease[1]
        ):
            self._random_loss.add(*_packets_and_lost(previous, newest))
        packets, lost = _packets_and_lost(path.look_back(0.04, _LOSS_SAMPLE, at_most=1.0), newest)
        self._recent_loss = lost / packets
        self._congested = self._random_loss.is_exceeded(packets, lost)
        packets, lost = _packets_and_lost(start, newest)
        return self._delivered.add(consumed * min(1.0, 1 - lost / packets), now, max(0.5, 3 * round_time))

    def _plan_ease(self, now: float, round_time: float) -> None:
        if self._recent_loss < _NEGLIGIBLE_LOSS and self._queue < self._target / 3:
            return
        period = (
            max(_EASE_PERIOD_UNDER_LOSS, round_time) if self._congested else max(_EASE_PERIOD, 4 * round_time)
        )
        if now > self._ease[1] + period and not self._starting:
            self._ease = now, now + min(0.4, 5 * self._target)


class _LossEstimate:
    """A loss rate over the last few hundred packets that were counted."""

    def __init__(self) -> None:
        self._packets = self._lost = 0.0

    @property
    def share(self) -> float:
        return max(0.0, self._lost / self._packets) if self._packets else 0.0

    def add(self, packets: int, lost: int) -> None:
        kept = math.exp(-packets / _LOSS_SAMPLE)
        self._packets = self._packets * kept + packets
        self._lost = self._lost * kept + lost

    def is_exceeded(self, packets: int, lost: int) -> bool:
        """Whether this sample has lost more than chance explains."""
        if not self._packets:
            return False
        pooled = min(1.0, max(0.0, (lost + self._lost) / (packets + self._packets)))
        noise = math.sqrt(pooled * (1 - pooled) * (1 / packets + 1 / self._packets))
        return lost / packets - self.share > 3 * noise + 0.01 * (1 - self.share)


def _packets_and_lost(start: Point, stop: Point) -> tuple[int, int]:
    packets = max(1, stop.packets - start.packets)
    return packets, packets - (stop.received - start.received)
