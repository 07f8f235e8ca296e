"""The phases of a link's rate control. docs/rate-control.md has them as a table.

Delay steers in all of them. Where it says too little, the phase puts a limit over the rate. Each phase has a
method here that holds its exits, and all but TRIAL share one more: into TRIAL, when the loss rises.
"""

import math
from enum import Enum, auto

from occnet.protocol.congestion.loss_gauge import LOSS_SAMPLE, NEGLIGIBLE_LOSS, LossGauge, Trial, Verdict
from occnet.protocol.congestion.measurements import LinkMeasurements, Sample
from occnet.protocol.congestion.parameters import (
    MAX_CUT,
    MAX_SAMPLE_TIME,
    MIN_RATE,
    PROBE_GAIN,
    ROUNDS_TO_CHANGE,
)
from occnet.protocol.congestion.queue_gauge import QueueGauge
from occnet.protocol.congestion.rising_limit import NO_LIMIT, RisingLimit
from occnet.protocol.congestion.steering import Steering

# A node that sends less than this share of its rate causes neither the link's queue nor its losses.
_MIN_USE = 0.25
# A drain lasts no longer than this, and drains take no more than this share of the time.
_MAX_DRAIN, _DRAIN_SHARE = 0.5, 0.04
# After congestion the limit is this share of the capacity, and back at all of it after so many rounds.
_HOLD_SHARE, _HOLD_ROUNDS = 0.95, 4
# Loss that is high for a third of the time stops that rise, and more takes the limit down to two thirds.
_REWIND_SPEED = 2
# Only on a link this short can TCP keep up such loss. On a longer one it is more likely a radio's bursts.
_TCP_RTT = 0.012
# Those rounds are at least this long, or a short link would spend most of its time on trials.
_MIN_HOLD_ROUND = 0.1


class Phase(Enum):
    """What limits the rate just now."""

    START = auto()
    STEER = auto()
    DRAIN = auto()
    TRIAL = auto()
    HOLD = auto()


class DelayController:
    """The `Controller` of a link with feedback."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self._steering = Steering(link)
        self.phase, self._limit, self._updated = Phase.START, NO_LIMIT, 0.0
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        """Only the rate is kept."""
        self._epoch = self._link.epoch
        self._gauge, self._loss = QueueGauge(self._link), LossGauge(self._link)
        self._drained_at = self._floor = -math.inf  # when the latest drain ends, and the floor before it
        self._trial = Trial(0, self._loss.recent, 1.0)  # the latest
        self._after_trial = Phase.START if self.phase == Phase.START else Phase.STEER
        self._enter(self._after_trial)

    def limit_to(self, ceiling: float | None) -> None:
        steering = self._steering
        steering.ceiling = ceiling or math.inf
        steering.rate = ceiling if ceiling and not self._link.rtt else min(steering.rate, steering.ceiling)

    def pace(self, now: float) -> float:
        return min(self._steering.rate, max(MIN_RATE, self._limit.at(now)))

    def window(self) -> float:
        return self._steering.window(self._gauge)

    def update(self, now: float) -> None:
        if self._link.epoch != self._epoch:
            self._begin_epoch()
        is_starting, pace = self.phase == Phase.START, self.pace(now)
        span = self._link.span(is_starting)
        self._gauge.update(self._steering.rate, span, now)
        self._steering.check_guess(self._gauge)
        if len(self._link.points) == 1:  # an outage has drained the queue
            self._drained_at, self._floor = now, self._gauge.floor
        if not (sample := self._link.sample(span, now)):
            return
        self._gauge.watch(sample)
        self._loss.update(sample, is_starting, self._gauge.has_room(now))
        is_used = sample.consumed >= _MIN_USE * pace
        if is_starting or not is_used:
            self._drained_at, self._floor = now, self._gauge.floor  # neither leaves a queue to drain
        if is_used and self.phase != Phase.TRIAL and self._loss.has_risen(since=self._trial.first):
            self._begin_trials(sample)
        else:
            _EXITS[self.phase](self, sample)
        self._updated = now
        self._steering.update(sample, self._gauge, pace, self.phase == Phase.START and self._gauge.is_noise)

    def _leave_start(self, sample: Sample) -> None:
        has_lasted = sample.now - self._link.points[0].sent > MAX_SAMPLE_TIME
        if self._gauge.queue > self._gauge.target or (self._is_at_ceiling and has_lasted):
            self._enter(Phase.STEER)

    def _leave_steer(self, sample: Sample) -> None:
        if sample.now - self._gauge.short_since > ROUNDS_TO_CHANGE * sample.round and not self._is_at_ceiling:
            self._enter(Phase.START)
        else:
            self._drain_if_due(sample.now)

    def _leave_drain(self, sample: Sample) -> None:
        if sample.now >= self._drained_at:
            self._enter(Phase.STEER)

    def _leave_trial(self, sample: Sample) -> None:
        trial, loss, rate = self._trial, self._loss, self._limit.capacity
        verdict, during = loss.judge(trial)
        if verdict == Verdict.CONGESTION and sample.now - self._gauge.deep_at < MAX_SAMPLE_TIME:
            self._enter(Phase.STEER)  # the buffer is deep enough for delay to do the rest
        elif verdict == Verdict.CONGESTION:
            got_through = rate / trial.share * trial.before.survival / loss.random.survival
            capacity = max(rate, loss.capacity if trial.share == 1 else got_through)
            recovery = _HOLD_ROUNDS * max(_MIN_HOLD_ROUND, sample.round)
            self._enter(Phase.HOLD, RisingLimit(capacity, _HOLD_SHARE, sample.now, recovery))
        elif verdict == Verdict.UNCURED:
            share = _cut_to(during.survival / loss.random.survival)
            self._trial = Trial(self._link.next_sequence, during, share)
            self._enter(Phase.TRIAL, RisingLimit(share * self.pace(sample.now)))
        elif verdict == Verdict.RANDOM:
            self._enter(self._after_trial)

    def _leave_hold(self, sample: Sample) -> None:
        limit, now = self._limit, sample.now
        is_high = self._link.least_rtt < _TCP_RTT and self._loss.is_high(since=self._trial.first)
        if is_high and limit.at(now) > limit.capacity / _HOLD_SHARE:
            self._begin_trials(sample)
        elif is_high:
            # TCP comes and goes too fast for a trial. While it is there, the curve runs backwards.
            since = limit.since + (1 + _REWIND_SPEED) * (now - self._updated)
            self._limit = limit._replace(since=min(since, now + limit.recovery))
        elif limit.at(now) > PROBE_GAIN * limit.capacity:
            self._enter(Phase.STEER)

    def _enter(self, phase: Phase, limit: RisingLimit = NO_LIMIT) -> None:
        self.phase, self._limit = phase, limit
        self._gauge.short_since = math.inf

    def _begin_trials(self, sample: Sample) -> None:
        loss = self._loss
        # After a pause, the capacity is a mean over mostly idle time.
        capacity = max(loss.capacity, MAX_CUT * sample.consumed * loss.recent.survival)
        # The lossier the link, the less exactly is its capacity known.
        share = max(1 / PROBE_GAIN, _HOLD_SHARE - loss.random.loss / 2)
        if self.phase == Phase.START and not self._gauge.is_short:
            # Some of the queue may have been there before the first packet, so drain it well.
            share = max(1 / PROBE_GAIN, min(share, 1 - self._gauge.target / sample.round))
        cut = loss.recent.survival if loss.is_doubted else 1.0
        self._trial = Trial(self._link.next_sequence, loss.recent, cut)
        self._after_trial = Phase.START if self.phase == Phase.START else Phase.STEER
        self._enter(Phase.TRIAL, RisingLimit(share * min(capacity, self.pace(sample.now))))

    def _drain_if_due(self, now: float) -> None:
        """A drain lasts until the queue has gone, and for a sample of the random loss if there is any."""
        gauge, random = self._gauge, self._loss.random
        share, is_lossy = _cut_to(random.survival), random.loss > NEGLIGIBLE_LOSS
        rate = share * self.pace(now)
        sampling = LOSS_SAMPLE * 8 * self._link.frame / rate if is_lossy else 0.0
        emptying = PROBE_GAIN * gauge.target / (1 - share)
        duration = min(_MAX_DRAIN, max(sampling, emptying))
        # The floor may hide a queue of our own: if it is foreign in part, or if the last drain lowered it.
        pause = (min(duration, emptying) if gauge.foreign else duration) / _DRAIN_SHARE
        self._floor = max(self._floor, gauge.floor)
        is_due = now - self._drained_at > pause or gauge.floor < self._floor - gauge.target / 4
        if is_due and (is_lossy or not gauge.is_short):
            self._drained_at, self._floor = now + duration, gauge.floor
            self._enter(Phase.DRAIN, RisingLimit(rate))

    @property
    def _is_at_ceiling(self) -> bool:
        return self._steering.rate == self._steering.ceiling


_EXITS = {
    Phase.START: DelayController._leave_start,
    Phase.STEER: DelayController._leave_steer,
    Phase.DRAIN: DelayController._leave_drain,
    Phase.TRIAL: DelayController._leave_trial,
    Phase.HOLD: DelayController._leave_hold,
}


def _cut_to(share: float) -> float:
    """To what would be enough if all the doubtful loss were congestion."""
    return max(MAX_CUT, min(1 / PROBE_GAIN, share))
