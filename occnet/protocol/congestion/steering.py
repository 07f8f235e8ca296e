"""The rate and the window that a link's delay calls for.

After each report the rate becomes the rate at which the link has just *consumed* traffic, times a gain. With
a queue, the link consumes at its capacity, so the rate settles there with the queue at its target. Without
one, it consumes whatever is sent, so the rate grows by the gain in each round.
"""

import math
from itertools import pairwise

from occnet.protocol.congestion.measurements import LinkMeasurements, Sample, Totals
from occnet.protocol.congestion.parameters import (
    INITIAL_RATE,
    MAX_CUT,
    MAX_SAMPLE_TIME,
    MAX_SPAN,
    MIN_RATE,
    MIN_SPAN,
    MISSED_REPORTS,
    PROBE_GAIN,
    SMOOTHING,
)
from occnet.protocol.congestion.queue_gauge import QueueGauge

# Growth in a round while no queue shows at the start. BBR has 2.77.
_START_GAIN = 2.5
# Packets in the first train, as in RFC 9002. It is all that a very slow link is given before it has answered.
_INITIAL_WINDOW = 10
# The window doubles in a round trip on a short link, and grows by up to this factor on a long one.
_MAX_WINDOW_GROWTH = 8


class Steering:
    """Its `rate` never exceeds the `ceiling` that the user has given."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self.rate, self.ceiling = INITIAL_RATE, math.inf
        self._is_guess = True  # the link has yet to be tried at this rate
        self._totals = Totals()
        self._allowed = self._used = 0.0  # bits, as running means

    def window(self, gauge: QueueGauge) -> float:
        """It binds only at the start, and when reports stop coming."""
        link = self._link
        least = _INITIAL_WINDOW * link.frame
        vouched = self.ceiling / 8 * MAX_SPAN if self.ceiling < math.inf else 0.0  # by the user
        growth = min(_MAX_WINDOW_GROWTH - 1, 1 + max(0.0, link.rtt - gauge.queue) / MIN_SPAN)
        earned = max(least, vouched) + growth * link.proven_size
        silence = MISSED_REPORTS * (link.report_gap + link.step)
        needed = least + self.rate / 8 * (link.least_rtt + link.rtt + 2 * gauge.target + silence)
        return min(earned, needed) if link.rtt else earned

    def update(self, sample: Sample, gauge: QueueGauge, pace: float, is_starting: bool) -> None:
        """`pace` is the rate that the link has been held to."""
        link, has_queue = self._link, gauge.queue >= gauge.target
        rounds = (sample.now - self._totals.time) / sample.round
        rate = sample.consumed * _gain(gauge, sample.round, is_starting) / self._achieved(pace, sample.now)
        # What the link consumes is its capacity only if it was kept busy.
        was_busy = sample.was_busy or (self._is_guess and self._is_spreading())
        if not has_queue and (is_starting or not was_busy):
            rate = max(rate, self.rate)
        elif not was_busy:
            is_ours = 8 * link.in_flight >= MAX_CUT * self.rate * (link.least_rtt + gauge.target)
            rate = max(rate, self.rate * (MAX_CUT**rounds if is_ours else 1))
        self._is_guess &= rate == self.rate
        self.rate = min(max(rate, MIN_RATE), self.ceiling)

    def _is_spreading(self) -> bool:
        """Whether packet after packet has left the link more slowly than it entered, unlike in a stall."""
        points = self._link.look_back(MAX_SAMPLE_TIME, at_least=4)
        slowed = sum(b.time - a.time > PROBE_GAIN * (b.sent - a.sent) for a, b in pairwise(points))
        return points[-1].delay - points[0].delay > MAX_SPAN and slowed > max(2, len(points) / 2)

    def _achieved(self, pace: float, now: float) -> float:
        """The share of its pace that the node manages to send.

        On a crowded machine it misses some of its turns. Unless the rate makes up for that, less is consumed
        in each round, and the rate shrinks for ever.
        """
        before, self._totals = self._totals, self._link.totals(now)
        self._allowed += (pace * (self._totals.busy - before.busy) - self._allowed) * SMOOTHING
        self._used += (8 * (self._totals.size - before.size) - self._used) * SMOOTHING
        missed = self._allowed - self._used - 8 * self._link.frame
        return max(MAX_CUT, 1 - missed / self._allowed) if missed > 0 else 1.0


def _gain(gauge: QueueGauge, round_time: float, is_starting: bool) -> float:
    if not gauge.is_short:
        # This closes the difference in two rounds. News of a queue has to pass through it.
        return max(MAX_CUT, 1 + (gauge.target - gauge.queue) / (2 * max(round_time, 2 * gauge.target)))
    # With a long target there is room to overshoot.
    roomy = 1 + (gauge.target / 2 - gauge.queue) / round_time
    return _START_GAIN if is_starting else min(_START_GAIN, max(PROBE_GAIN, roomy))
