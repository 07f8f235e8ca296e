"""Rate control's backstop: tells congestion loss from random loss, by experiment.

A policer or a shallow buffer drops packets without delaying any, and so does a radio. The difference is
that slowing down cures the first. So when loss rises above the link's known random loss, the node slows
down for a trial. If the loss goes, it was congestion, and the rate is limited to what got through, a limit
that then lifts slowly. If it stays, it is the link's new random loss.

Trials also run at intervals, to check that figure and to drain the queue, which keeps the base delay true.
"""

import math
from typing import Literal, NamedTuple, Self

from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.congestion.measurements import LinkMeasurements, Tally, look_back

TRIAL_PERIOD = 1.5

# A node that uses less of its rate than this is not the cause of any loss.
_LEAST_USE = 0.3

_SHALLOWEST_CUT = 0.8
_DEEPEST_CUT = 0.5
_SHORTEST_TRIAL = 0.04
_LONGEST_TRIAL = 0.5
_MOST_TIME_ON_TRIAL = 0.04
_VARIANCE_GAIN = 1 / 64
_MOST_VARIANCE = 16.0
_SAMPLE = 300  # packets: enough to see 7 points of loss above 20%
_FIRST_SAMPLE = 64
_NEGLIGIBLE_LOSS = 0.005
_DOUBTFUL_LOSS = 0.35  # from the first packets on, this much is more likely a --rate set too high

# A limit's logarithm grows by this times the square of the rounds since it was set.
_LIFT = 0.005
_SHORTEST_ROUND = 0.1

# Beside TCP the node backs off as CUBIC does, and takes about as long to come back.
_TCP_BACKOFF = 0.7
_TCP_ROUND = 0.5
_CLEAN_LINK = 0.015


class _Sample(NamedTuple):
    packets: float = 0.0
    lost: float = 0.0

    @classmethod
    def between(cls, start: Tally, stop: Tally) -> Self:
        packets = stop.packets - start.packets
        return cls(packets, min(packets, max(0, packets - (stop.received - start.received))))

    @property
    def survival(self) -> float:
        return max(0.01, 1 - self.lost / self.packets) if self.packets else 1.0

    @property
    def loss(self) -> float:
        return 1 - self.survival

    def exceeds(self, other: "_Sample", variance: float) -> bool:
        """Whether it has lost more than chance explains."""
        if not (self.packets and other.packets):
            return False
        pooled = (self.lost + other.lost) / (self.packets + other.packets)
        noise = math.sqrt(max(variance, pooled * (1 - pooled)) * (1 / self.packets + 1 / other.packets))
        return other.survival - self.survival > 3 * noise + 0.005

    def followed_by(self, newer: "_Sample") -> "_Sample":
        kept = math.exp(-newer.packets / (4 * _SAMPLE))
        return _Sample(self.packets * kept + newer.packets, self.lost * kept + newer.lost)


_CLEAN = _Sample(_FIRST_SAMPLE, 0)

_Cause = Literal["routine", "loss", "earlier trial"]


class _Trial(NamedTuple):
    cause: _Cause
    start: float
    stop: float
    rate: float
    share: float  # of the rate before it
    before: _Sample


class LossTrials:
    def __init__(self, path: LinkMeasurements) -> None:
        self._path = path
        self._random = _Sample()
        # Of the loss, per packet: far above that of independent losses if they come in bursts.
        self._variance = 0.0
        self._trial: _Trial | None = None
        self._last_trial = -math.inf
        self._judged_until = -math.inf  # packets sent before this have had their trial
        self._delivered = RecentMaximum()
        self._limit = math.inf
        self._limited_at = 0.0
        self._fair_share = math.inf
        self._gave_way_at = -math.inf
        self._round = _SHORTEST_ROUND

    @property
    def has_met_congestion(self) -> bool:
        return self._limit < math.inf

    @property
    def survival(self) -> float:
        """The share of packets that random loss spares."""
        return self._random.survival

    def cap(self, now: float) -> float:
        trial = self._trial
        if trial and (trial.cause != "routine" or now < trial.stop):
            return trial.rate
        return min(
            _lifted(self._limit, (now - self._limited_at) / self._round),
            _lifted(self._fair_share, (now - self._gave_way_at) / _TCP_ROUND),
        )

    def give_way(self, now: float) -> None:
        """Call while others keep the queue full. On a clean link, a loss then means what it does to TCP."""
        tallies = self._path.tallies
        if len(tallies) < 2 or self._random.loss > _CLEAN_LINK or now - self._gave_way_at < _TCP_ROUND:
            return
        if _Sample.between(tallies[-2], tallies[-1]).lost:
            sent = _rate_between(look_back(tallies, _TCP_ROUND, 0, _TCP_ROUND), tallies[-1])
            self._fair_share, self._gave_way_at = _TCP_BACKOFF * sent, now

    def stop_giving_way(self) -> None:
        self._fair_share = math.inf

    def update(
        self, rate: float, queue: float, roomy: bool, round_time: float, routine: bool, now: float
    ) -> None:
        """`queue` is the delay worth draining, `roomy` says that the buffer is far from full, and `routine`
        allows a trial that no loss has called for.
        """
        tallies = self._path.tallies
        if len(tallies) < 3:
            return
        self._round = max(_SHORTEST_ROUND, round_time)
        start, newest = look_back(tallies, 0.03, _SAMPLE, at_most=1.0), tallies[-1]
        if not self._random.packets:
            first = _Sample.between(tallies[0], newest)
            if first.packets >= _FIRST_SAMPLE:
                self._random = first if first.loss < _DOUBTFUL_LOSS else _CLEAN
            return
        self._measure_variance()
        recent = _Sample.between(start, newest)
        sent = _rate_between(start, newest)
        best = self._delivered.add(sent * recent.survival, now, max(0.5, 2 * round_time))
        too_slow_for_trials = self._time_to_sample(rate) == _LONGEST_TRIAL
        if roomy and too_slow_for_trials and recent.exceeds(self._random, self._variance):
            self._random, self._limit, self._trial = recent, math.inf, None
        if self._trial:
            self._judge(self._trial, best, now)
        elif start.time < self._judged_until or sent < rate * _LEAST_USE:
            return
        elif recent.exceeds(self._random, self._variance):
            self._try_suspect("loss", min(rate, sent), recent, now)
        elif self._random.exceeds(recent, self._variance):
            self._random = recent
        elif routine and now - self._last_trial > max(TRIAL_PERIOD, 4 * round_time):
            self._try_routinely(rate, recent, queue, now)

    def _try_routinely(self, rate: float, recent: _Sample, queue: float, now: float) -> None:
        share = _cut_to(recent.survival)
        duration = self._time_to_sample(rate * share)
        if recent.loss < _NEGLIGIBLE_LOSS or now - self._last_trial < duration / _MOST_TIME_ON_TRIAL:
            duration = 0.0
        if duration := max(duration, 1.3 * queue / (1 - share)):
            self._trial = _Trial("routine", now, now + _bounded(duration), rate * share, share, recent)

    def _measure_variance(self) -> None:
        """From the difference between neighbouring samples, which a lasting change hardly affects."""
        first, middle, last = (self._path.tallies[index] for index in (-3, -2, -1))
        older, newer = _Sample.between(first, middle), _Sample.between(middle, last)
        variance = (older.survival - newer.survival) ** 2 / (1 / older.packets + 1 / newer.packets)
        self._variance += (min(variance, _MOST_VARIANCE) - self._variance) * _VARIANCE_GAIN

    def _time_to_sample(self, rate: float) -> float:
        return _bounded(_SAMPLE * 8 * self._path.frame / rate)

    def _try_suspect(self, cause: _Cause, rate: float, suspect: _Sample, now: float) -> None:
        share = _cut_to(suspect.survival / self._random.survival)
        self._trial = _Trial(
            cause, now, now + self._time_to_sample(rate * share), rate * share, share, suspect
        )

    def _judge(self, trial: _Trial, best_delivered: float, now: float) -> None:
        tallies = self._path.tallies
        if tallies[-1].time < trial.stop:
            return
        self._trial, self._last_trial, self._judged_until = None, now, trial.start
        during = [tally for tally in tallies if tally.time >= trial.start]
        sample = _Sample.between(during[0], during[-1])
        helped = sample.survival > trial.before.survival / math.sqrt(trial.share)
        if trial.cause == "routine" and helped and trial.before.exceeds(sample, self._variance):
            self._random = _CLEAN  # what passed for random loss was partly ours, so it is all in doubt
        if not sample.exceeds(self._random, self._variance):
            self._conclude(trial, sample, best_delivered, now)
        elif trial.cause == "earlier trial" and not helped:
            self._random = sample
        else:
            # Only another trial is a fair comparison: what came before this one may straddle the change.
            self._try_suspect("earlier trial", trial.rate, sample, now)

    def _conclude(self, trial: _Trial, sample: _Sample, best_delivered: float, now: float) -> None:
        """The trial has shown no excess. On a slow link it has too few packets to, so it must show a cure."""
        if trial.cause == "routine":
            self._random = self._random.followed_by(sample)
        elif sample.loss < (self._random.loss + trial.before.loss) / 2:
            self._random = self._random.followed_by(sample)
            self._limit, self._limited_at = max(trial.rate, best_delivered / self._random.survival), now
        else:
            self._random = sample.followed_by(trial.before)


def _lifted(limit: float, rounds: float) -> float:
    return limit * math.exp(_LIFT * min(rounds, 60.0) ** 2)


def _rate_between(start: Tally, stop: Tally) -> float:
    return 8 * (stop.size - start.size) / max(stop.time - start.time, 1e-3)


def _cut_to(share: float) -> float:
    """A trial goes down to what would be enough if all the doubtful loss were congestion."""
    return max(_DEEPEST_CUT, min(_SHALLOWEST_CUT, share))


def _bounded(duration: float) -> float:
    return min(_LONGEST_TRIAL, max(_SHORTEST_TRIAL, duration))
