"""Tells congestion loss from random loss, by experiment.

A policer or a shallow buffer drops packets without delaying any, and so does a radio. The difference is
that slowing down cures the first. So when loss rises above the link's known *random loss*, the node slows
down for a *trial*:

    the loss during the trial is            so
    no more than the random loss            it was congestion: limit the rate to what got through
    still higher                            try again, slower; the sample before may have straddled a change
    still higher, and no better than in     it is the link's new random loss
    an earlier trial

The limit wears off, until the loss comes back and another trial sets it again. *Routine* trials also run at
intervals. They check that the random loss is not partly ours, and they drain the queue, which keeps the base
delay true.
"""

import math
from typing import Literal, NamedTuple

from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.congestion.measurements import LinkMeasurements, LossSample, look_back
from occnet.protocol.congestion.parameters import (
    DOUBTFUL_LOSS,
    FIRST_LOSS_SAMPLE,
    INITIAL_RATE,
    LIMIT_SHARE,
    LOSS_SAMPLE,
    MAX_CUT,
    MAX_LOSS_VARIANCE,
    MAX_OVERSHOOT,
    MAX_TRIAL,
    MIN_LIMIT_ROUND,
    MIN_SPAN,
    MIN_USE,
    NEGLIGIBLE_LOSS,
    PROBE_GAIN,
    RATE_SAMPLE,
    SIGNIFICANCE,
    SMOOTHING,
    TCP_MAX_LOSS,
    TRIAL_CUT,
    TRIAL_PERIOD,
    TRIAL_SHARE,
)
from occnet.protocol.congestion.queue_gauge import QueueGauge
from occnet.protocol.congestion.rising_limit import RisingLimit

_CLEAN = LossSample(FIRST_LOSS_SAMPLE, 0)

_Cause = Literal["routine", "loss", "earlier trial"]


class _Trial(NamedTuple):
    """A time of sending more slowly."""

    cause: _Cause
    start: float
    stop: float
    rate: float
    share: float  # of the rate before it
    before: LossSample


class LossTrials:
    """Knows a link's random loss, and limits the rate where loss beyond that is congestion."""

    def __init__(self, link: LinkMeasurements, gauge: QueueGauge) -> None:
        self._link = link
        self._gauge = gauge
        self._random = LossSample()
        # Of the loss, per packet: far above that of independent losses if they come in bursts.
        self._variance = 0.0
        self._trial: _Trial | None = None
        self._last_trial = -math.inf
        self._judged_until = -math.inf  # packets sent before this have had their trial
        self._deliveries = RecentMaximum()
        self._delivered = 0.0  # the best rate of late at which packets have arrived
        self._limit = RisingLimit()
        self._round = MIN_LIMIT_ROUND

    @property
    def has_met_congestion(self) -> bool:
        return self._limit.is_set

    @property
    def random_loss(self) -> float:
        return self._random.loss

    @property
    def most_credible(self) -> float:
        """No rate above this can be right, whatever the delay says."""
        return max(INITIAL_RATE, MAX_OVERSHOOT * self._delivered / self._random.survival)

    def cap(self, now: float) -> float:
        trial, limit = self._trial, self._limit.at(now, self._round)
        if not trial or (trial.cause == "routine" and now >= trial.stop):
            return limit
        return trial.rate if now < trial.stop else max(trial.rate, self._safe_rate)

    def update(self, rate: float, round_time: float, allows_routine: bool, now: float) -> None:
        tallies = self._link.tallies
        if len(tallies) < 2:
            return
        self._measure_delivery(round_time, now)
        self._round = max(MIN_LIMIT_ROUND, self._link.least_rtt + self._link.report_gap + self._link.step)
        start, newest = look_back(tallies, MIN_SPAN, LOSS_SAMPLE, FIRST_LOSS_SAMPLE // 2), tallies[-1]
        if not self._random.packets:
            if (first := LossSample.between(tallies[0], newest)).packets >= FIRST_LOSS_SAMPLE:
                was_pressed = newest.rate_since(tallies[0]) >= MIN_USE * min(rate, INITIAL_RATE)
                self._random = _CLEAN if was_pressed and first.loss >= DOUBTFUL_LOSS else first
            return
        self._measure_variance()
        recent, sent = LossSample.between(start, newest), newest.rate_since(start)
        has_risen = self._exceeds(recent, self._random)
        if self._gauge.is_unused:  # which does all that a routine trial would
            self._last_trial = now
        if has_risen and self._gauge.is_roomy and LOSS_SAMPLE * 8 * self._link.frame > MAX_TRIAL * rate:
            # A trial would have too few packets here, and the buffer is not the cause anyway.
            self._random, self._trial = recent, None
            self._limit.clear()
        elif self._trial:
            self._judge(self._trial, now)
        elif start.time < self._judged_until or MAX_OVERSHOOT * sent < rate:
            return
        elif has_risen:
            self._try_suspect("loss", min(rate, sent), recent, now)
        elif self._exceeds(self._random, recent):
            self._random = recent
        elif allows_routine and now - self._last_trial > TRIAL_PERIOD:
            self._try_routinely(rate, recent, now)

    def excuse_overshoot(self, round_time: float, now: float) -> None:
        """The start has filled a deep buffer. That loss needs no trial, since the delay will cure it."""
        self._judged_until = now + round_time

    @property
    def _safe_rate(self) -> float:
        return LIMIT_SHARE * self._delivered / self._random.survival

    def _exceeds(self, one: LossSample, other: LossSample) -> bool:
        """Whether the one has lost more than chance explains."""
        if not (one.packets and other.packets):
            return False
        pooled = (one.lost + other.lost) / (one.packets + other.packets)
        noise = math.sqrt(max(self._variance, pooled * (1 - pooled)) * (1 / one.packets + 1 / other.packets))
        return one.loss - other.loss > SIGNIFICANCE * noise + NEGLIGIBLE_LOSS

    def _measure_delivery(self, round_time: float, now: float) -> None:
        tallies = self._link.tallies
        start, newest = look_back(tallies, MIN_SPAN, FIRST_LOSS_SAMPLE), tallies[-1]
        delivered = newest.rate_since(start) * LossSample.between(start, newest).survival
        self._delivered = self._deliveries.add(delivered, now, MAX_TRIAL + 2 * round_time)

    def _measure_variance(self) -> None:
        """From the difference between neighbouring samples, which a lasting change hardly affects."""
        tallies = self._link.tallies
        if len(tallies) == 2:
            return
        first, middle, last = tallies[-3], tallies[-2], tallies[-1]
        older, newer = LossSample.between(first, middle), LossSample.between(middle, last)
        variance = (older.loss - newer.loss) ** 2 / (1 / older.packets + 1 / newer.packets)
        self._variance += (min(variance, MAX_LOSS_VARIANCE) - self._variance) * SMOOTHING**2

    def _time_to_sample(self, rate: float) -> float:
        link = self._link
        packets = FIRST_LOSS_SAMPLE if self._random.loss < NEGLIGIBLE_LOSS else LOSS_SAMPLE
        packet_time = 8 * link.frame / rate
        return max(_bounded(packets * packet_time), 2 * RATE_SAMPLE * packet_time) + 2 * link.report_gap

    def _try_routinely(self, rate: float, recent: LossSample, now: float) -> None:
        share = _cut_to(recent.survival)
        sampling = self._time_to_sample(rate * share) if recent.loss > NEGLIGIBLE_LOSS else 0.0
        duration = max(sampling, _bounded(PROBE_GAIN * self._gauge.queue / (1 - share)))
        if (sampling or not self._gauge.is_short) and duration < TRIAL_SHARE * (now - self._last_trial):
            self._trial = _Trial("routine", now, now + duration, rate * share, share, recent)

    def _try_suspect(self, cause: _Cause, rate: float, suspect: LossSample, now: float) -> None:
        enough = suspect.survival / self._random.survival
        # Loss that returns as a limit wears off needs only a slight cut. Any sooner, others push too.
        is_worn = self._limit.is_set and self._limit.growth(now, self._round) > 1 / LIMIT_SHARE
        is_familiar = cause == "loss" and is_worn and self._random.loss < TCP_MAX_LOSS
        share = max(MAX_CUT, LIMIT_SHARE * enough) if is_familiar else _cut_to(enough)
        self._trial = _Trial(
            cause, now, now + self._time_to_sample(rate * share), rate * share, share, suspect
        )

    def _judge(self, trial: _Trial, now: float) -> None:
        tallies = self._link.tallies
        if tallies[-1].time < trial.stop:
            return
        self._trial, self._last_trial, self._judged_until = None, now, trial.start
        during = [tally for tally in tallies if trial.start <= tally.time <= trial.stop]
        if len(during) < 2:
            return
        sample = LossSample.between(during[0], during[-1])
        # Halfway, in proportion, between no effect and the whole of what congestion would show.
        has_helped = sample.survival > trial.before.survival / math.sqrt(trial.share)
        if trial.cause == "routine" and has_helped and self._exceeds(trial.before, sample):
            self._random = _CLEAN  # what passed for random loss was partly ours, so it is all in doubt
        if not self._exceeds(sample, self._random):
            self._conclude(trial, sample, now)
        elif trial.cause == "earlier trial" and not has_helped:
            self._random = sample
            self._limit.clear()  # it was set against a figure for random loss that has proved wrong
        else:
            self._try_suspect("earlier trial", trial.rate, sample, now)

    def _conclude(self, trial: _Trial, sample: LossSample, now: float) -> None:
        """The trial has shown no excess. On a slow link it has too few packets to, so it must show a cure."""
        if trial.cause == "routine":
            self._random = _merged(self._random, sample)
        elif sample.loss < (self._random.loss + trial.before.loss) / 2:
            self._random = _merged(self._random, sample)
            self._limit.set(max(trial.rate, self._safe_rate), now)
            self._gauge.undo_rebase()
        else:
            self._random = _merged(sample, trial.before)


def _merged(older: LossSample, newer: LossSample) -> LossSample:
    kept = math.exp(-2 * SMOOTHING * newer.packets / LOSS_SAMPLE)
    return LossSample(older.packets * kept + newer.packets, older.lost * kept + newer.lost)


def _cut_to(share: float) -> float:
    """A trial goes down to what would be enough if all the doubtful loss were congestion."""
    return max(MAX_CUT, min(TRIAL_CUT, share))


def _bounded(duration: float) -> float:
    return min(MAX_TRIAL, max(MIN_SPAN, duration))
