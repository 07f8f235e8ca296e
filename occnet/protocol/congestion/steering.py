"""The rate and the window that a link's delay calls for.

After each report the rate becomes the rate at which the link has just *consumed* traffic, times a gain. With
a queue, the link consumes at its capacity, so the rate settles there with the queue at its target. Without
one, it consumes whatever is sent, so the rate grows by the gain in each round.
"""

import math

from occnet.protocol.congestion.loss_gauge import LossSample
from occnet.protocol.congestion.measurements import LinkMeasurements, Sample, Totals
from occnet.protocol.congestion.parameters import (
    INITIAL_RATE,
    MAX_CUT,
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
# So many packets must be spread out alike before the starting rate gives way to what they show.
_SPREADS_TO_BELIEVE = 2


class Steering:
    """Its `rate` never exceeds the `ceiling` that the user has given."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self.rate, self.ceiling = INITIAL_RATE, math.inf
        self._is_guess = True  # the link has yet to be tried at this rate
        self._fastest, self._spreads = 0.0, 0  # the best rate of arrival, and the packets spread out to it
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
        if not has_queue and (is_starting or not sample.was_busy):
            rate = max(rate, self.rate)
        elif not sample.was_busy:
            is_ours = 8 * link.in_flight >= MAX_CUT * self.rate * (link.least_rtt + gauge.target)
            rate = max(rate, self.rate * (MAX_CUT**rounds if is_ours else 1))
        self._is_guess &= rate == self.rate
        self.rate = min(max(rate, MIN_RATE), self.ceiling)

    def check_guess(self, gauge: QueueGauge) -> None:
        """A few small packets keep no link busy, but a slow link spreads them out, always to the same rate.

        So does a stall, but then other packets come faster.
        """
        if not self._is_guess or len(self._link.points) < 2:
            return
        before, newest = self._link.points[-2], self._link.points[-1]
        arrived = newest.rate_since(before) * LossSample.between(before, newest).survival
        if arrived > PROBE_GAIN * self._fastest:
            self._fastest, self._spreads = arrived, 0
        # Only a long queue makes a slight spread more than jitter.
        factor = PROBE_GAIN if gauge.queue > MAX_SPAN else 2
        is_spread = newest.time - before.time > factor * (newest.sent - before.sent)
        self._spreads += is_spread and gauge.queue > MIN_SPAN and arrived > self._fastest / PROBE_GAIN**2
        if self._spreads >= _SPREADS_TO_BELIEVE:
            self.rate, self._is_guess = min(self.rate, max(MIN_RATE, self._fastest)), False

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
