"""Finds and follows the rate of one link, without taking random loss for congestion.

Delay steers. After each report the rate becomes the rate at which the link has just *consumed* traffic (see
measurements.py), times a gain:

    the queue is                    the gain is
    short, at the start             STARTUP_GAIN
    short                           PROBE_GAIN, and STARTUP_GAIN again once that has had no effect for a while
    near or above the target        whatever closes the difference in two rounds, but at least MAX_CUT

While there is a queue, the link consumes at its capacity, so the rate settles there with the queue at its
target. Without one, the link consumes whatever is sent, so the rate grows by the gain in each round.

A node that has little to send learns nothing about the capacity. Its rate stays as it is, and rises only to
keep ahead of what is really carried.

Two limits stand over this, for the cases in which delay says too little: loss_trials.py for a policer or a
shallow buffer, and tcp_share.py for a buffer that TCP keeps full.
"""

import math

from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.congestion.loss_trials import LossTrials
from occnet.protocol.congestion.measurements import LinkMeasurements, Totals, look_back
from occnet.protocol.congestion.parameters import (
    BUSY,
    INITIAL_RATE,
    INITIAL_WINDOW,
    MAX_CUT,
    MAX_SAMPLE_TIME,
    MAX_SPAN,
    MAX_WINDOW_GROWTH,
    MEMORY,
    MIN_RATE,
    MIN_SPAN,
    MIN_USE,
    MISSED_REPORTS,
    PATIENCE,
    PROBE_GAIN,
    RATE_SAMPLE,
    RETREAT,
    SHARED_QUEUE,
    SMOOTHING,
    SPAN_STEPS,
    STARTUP_GAIN,
)
from occnet.protocol.congestion.queue_gauge import QueueGauge
from occnet.protocol.congestion.tcp_share import TcpShare


class DelayController:
    """The `Controller` of a link with feedback."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self._rate = INITIAL_RATE
        self._ceiling: float | None = None
        self._is_starting = True
        self._totals = Totals()
        self._allowed = self._used = 0.0  # bits, as running means
        self._start()

    def limit_to(self, ceiling: float | None) -> None:
        if ceiling and not self._link.points and ceiling != self._ceiling:
            self._rate = ceiling
        self._ceiling = ceiling
        self._rate = min(self._rate, ceiling or math.inf)

    def pace(self, now: float) -> float:
        return min(self._rate, self._cap(now))

    def window(self) -> float:
        """It binds only at the start, and when reports stop coming."""
        link = self._link
        least = INITIAL_WINDOW * link.frame
        vouched = (self._ceiling or 0.0) / 8 * MAX_SPAN  # the user says that the link takes this rate
        growth = min(MAX_WINDOW_GROWTH - 1, 1 + max(0.0, link.rtt - self._gauge.queue) / MIN_SPAN)
        earned = max(least, vouched) + growth * link.acknowledged_size
        if not link.rtt:
            return earned
        silence = MISSED_REPORTS * (link.report_gap + link.step)
        return min(
            earned, least + self._rate / 8 * (link.least_rtt + link.rtt + 2 * self._gauge.target + silence)
        )

    def update(self, now: float) -> None:
        link = self._link
        if link.epoch != self._epoch:
            self._start()
        gauge = self._gauge
        gauge.update(self._rate, now)
        shortest = link.step if self._is_starting else max(MIN_SPAN, SPAN_STEPS * link.step)
        span = min(MAX_SPAN, max(shortest, link.least_rtt / 2))
        start, newest = look_back(link.points, span, RATE_SAMPLE), link.points[-1]
        elapsed = newest.time - start.time
        if elapsed <= 0 or (newest.packets - start.packets < RATE_SAMPLE / 2 and elapsed < MAX_SPAN):
            return
        consumed = newest.rate_since(start)
        was_busy = newest.busy - start.busy >= BUSY * (newest.sent - start.sent)
        round_time = link.least_rtt + span + link.report_gap + link.step

        self._trials.update(
            self.pace(now), round_time, not self._is_starting or self._rate == self._ceiling, now
        )
        self._tcp.update(self._trials.random_loss, now)
        self._watch_queue(consumed, was_busy, round_time, now)

        rounds = (now - self._totals.time) / round_time
        rate = consumed * self._gain(round_time, now) / self._achieved(now)
        rate = min(
            rate, PROBE_GAIN * self._cap(now), self._ceiling or max(self._rate, self._trials.most_credible)
        )
        least = self._rate * self._least_share(was_busy, rounds)
        self._rate = min(max(rate, least, MIN_RATE), self._ceiling or math.inf)

    def _achieved(self, now: float) -> float:
        """The share of its rate that the node manages to send.

        On a crowded machine it misses some of its turns. Unless the rate makes up for that, less is consumed
        in each round, and the rate shrinks for ever.
        """
        before, self._totals = self._totals, self._link.totals(now)
        self._allowed += (self.pace(now) * (self._totals.busy - before.busy) - self._allowed) * SMOOTHING
        self._used += (8 * (self._totals.size - before.size) - self._used) * SMOOTHING
        missed = self._allowed - self._used - 8 * self._link.frame
        return max(MAX_CUT, 1 - missed / self._allowed) if missed > 0 else 1.0

    def _least_share(self, was_busy: bool, rounds: float) -> float:
        """How much of the rate must stay. What the link consumes is its capacity only if it was kept busy."""
        link, gauge = self._link, self._gauge
        if gauge.queue < gauge.target:
            return 1.0 if self._is_starting or not was_busy else 0.0
        if was_busy:
            return 0.0
        is_ours = 8 * link.in_flight >= MIN_USE * self._rate * (link.least_rtt + gauge.target)
        return math.pow(MAX_CUT, rounds) if is_ours else 1.0

    def _start(self) -> None:
        self._epoch = self._link.epoch
        self._gauge = QueueGauge(self._link)
        self._trials = LossTrials(self._link, self._gauge)
        self._tcp = TcpShare(self._link, self._gauge)
        self._best = RecentMaximum()
        self._short_since = self._long_since = math.inf

    def _cap(self, now: float) -> float:
        return max(MIN_RATE, min(self._trials.cap(now), self._tcp.cap(now)))

    def _watch_queue(self, consumed: float, was_busy: bool, round_time: float, now: float) -> None:
        gauge = self._gauge
        is_long = gauge.queue > gauge.target
        if self._is_starting and is_long:
            self._trials.excuse_overshoot(round_time, now)
        self._is_starting &= not (is_long or self._trials.has_met_congestion)
        self._short_since = min(self._short_since, now) if gauge.is_short and was_busy else math.inf
        self._long_since = min(self._long_since, now) if is_long else math.inf
        points = self._link.points
        start = look_back(points, MAX_SAMPLE_TIME)
        # Over less time, a token bucket or an overflow would pass for capacity.
        sustained = 8 * (points[-1].size - start.size) / max(MAX_SAMPLE_TIME, points[-1].time - start.time)
        # A node that starts beside others has no best rate to go by. But a slow link's own queue is near
        # its target, and a rate that is not being used has not been cut.
        is_crowded_out = (
            consumed < RETREAT * INITIAL_RATE and was_busy and gauge.queue > SHARED_QUEUE * gauge.target
        )
        has_retreated = consumed < RETREAT * self._best.add(sustained, now, MEMORY) or is_crowded_out
        if has_retreated and now - self._long_since > PATIENCE * (round_time + gauge.queue):
            gauge.rebase()  # the route has changed, or others fill the queue
            self._long_since = math.inf

    def _gain(self, round_time: float, now: float) -> float:
        gauge = self._gauge
        if gauge.is_short:
            if self._is_starting or now - self._short_since > PATIENCE * round_time:
                return STARTUP_GAIN
            # With a long target there is room to overshoot.
            return min(STARTUP_GAIN, max(PROBE_GAIN, 1 + (gauge.target / 2 - gauge.queue) / round_time))
        # News of a queue has to pass through it, so the queue is part of a round.
        return max(MAX_CUT, 1 + (gauge.target - gauge.queue) / (2 * max(round_time, 2 * gauge.target)))
