"""Reads the length of a link's queue from its one-way delay, and says what length to aim for.

The queue is the delay above a base: the least of the last few seconds, which forgets a lucky first packet.
The base may not drift far above the floor, the least of the last minute. Otherwise a queue that another flow
keeps up would come to count as none, and this node would push that flow out step by step.
"""

from collections import deque

from occnet.protocol.congestion.extremes import RecentMaximum, RecentMinimum
from occnet.protocol.congestion.loss_trials import TRIAL_PERIOD
from occnet.protocol.congestion.measurements import LinkMeasurements, look_back

# Above the noise of scheduling, and more on long links, where corrections come late.
_LEAST_TARGET = 0.015
_MOST_TARGET = 0.1
# A burst queues behind itself for up to a step, and may wait as long again to be read.
_STEPS_OF_NOISE = 2.3

# Where jitter keeps order, one late packet holds up all behind it, and the delay jumps as no queue's does.
# One jump may be a hiccup of either node, so it takes several.
_LEAST_STALL, _LONGEST_STALL = 0.005, 0.1
_STALL_MEMORY = 2.0
_STALLS_TO_COUNT = 4
_STALLS_OF_NOISE = 3

_SMOOTHING = 0.03
_LASTING = 0.7
_ROUND_TRIPS_TO_REFILL = 20
_DEPTH_MEMORY, _LATELY = 10.0, 1.0
_ROOMY = 0.6
_FLOOR_MEMORY = 60.0
# On a link that has jitter and keeps order, sparse packets are faster than dense ones, which wait for each
# other. So the floor holds only for rates like the one at which it was measured.
_FLOOR_RATE_STEP = 1.5
_STEADY = 0.2


class QueueGauge:
    def __init__(self, path: LinkMeasurements) -> None:
        self._path = path
        self.queue = 0.0
        self.target = _LEAST_TARGET
        self.is_shared = False  # whether the queue has stayed longer than this node alone would keep it
        self.is_deserted = False  # whether it has stayed empty longer than TCP would leave it
        self.is_roomy = False  # whether the buffer has been seen to hold far more than it has of late
        self._queued_at = 0.0
        self._targets, self._deepest, self._lately = (RecentMaximum() for _ in range(3))
        self._stalls: deque[tuple[float, float]] = deque(maxlen=64)
        self._jitter = 0.0
        self._floor_rate = 0.0
        self._smooth, self._lasting, self._base, self._floor = (RecentMinimum() for _ in range(4))

    def update(self, rate: float, now: float) -> None:
        path = self._path
        points = path.points
        delay = points[-1].delay
        if len(points) > 2:
            # A queue changes smoothly from point to point. What does not is noise, and no reason to slow.
            bend = abs(delay - 2 * points[-2].delay + points[-3].delay)
            self._jitter += (min(bend, 0.1) - self._jitter) / 32
        noise = max(_LEAST_TARGET, _STEPS_OF_NOISE * path.step, path.least_rtt / 6, 1.5 * self._jitter)
        two_packets = min(1.0, 2 * 8 * path.frame / rate)
        noise = max(min(_MOST_TARGET, noise), _STALLS_OF_NOISE * (self._usual_stall(now) - two_packets))
        self.target = noise + two_packets + path.reordering / 4

        earlier = look_back(points, _STEADY, 0, _STEADY)
        delivering = (points[-1].size - earlier.size) / max(_STEADY, points[-1].time - earlier.time)
        if delivering > _FLOOR_RATE_STEP * self._floor_rate:
            self._floor_rate = delivering
            self._floor.clear()
        floor = self._floor.add(delay, now, _FLOOR_MEMORY)
        # Long enough to hold two of the trials that drain the queue.
        base = self._base.add(delay, now, 2.5 * max(TRIAL_PERIOD + 0.3, 6 * path.rtt))
        self.queue = self._smooth.add(delay, now, _SMOOTHING) - min(base, floor + self.target / 4)
        self._interpret(self._lasting.add(delay, now, _LASTING) - floor, now)

    def _interpret(self, standing: float, now: float) -> None:
        deepest = self._deepest.add(self.queue, now, _DEPTH_MEMORY)
        self.is_roomy = max(self.target, self._lately.add(self.queue, now, _LATELY)) < _ROOMY * deepest
        aimed_for = self._targets.add(self.target, now, 2 * _LASTING)
        self.is_shared = standing > aimed_for
        if self.queue > self.target / 2:
            self._queued_at = now
        self.is_deserted = now - self._queued_at > 2 * _LASTING + _ROUND_TRIPS_TO_REFILL * self._path.rtt

    def _usual_stall(self, now: float) -> float:
        points = self._path.points
        if len(points) > 1 and (jump := points[-1].delay - points[-2].delay) > _LEAST_STALL:
            self._stalls.append((now, min(jump, _LONGEST_STALL)))
        while self._stalls and self._stalls[0][0] < now - _STALL_MEMORY:
            self._stalls.popleft()
        jumps = sorted(jump for _, jump in self._stalls)
        return jumps[-_STALLS_TO_COUNT] if len(jumps) >= _STALLS_TO_COUNT else 0.0

    def rebase(self) -> None:
        """Take the delay as it is now for that of an empty queue."""
        self._base.clear()
        self._floor.clear()
