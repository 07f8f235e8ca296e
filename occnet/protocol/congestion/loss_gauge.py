"""Tells congestion loss from random loss.

A policer or a shallow buffer drops packets without delaying any, and so does a radio. The difference is that
slowing down cures the first. So loss that rises above the link's known *random loss* is put to a *trial*.
"""

import math
from enum import Enum, auto
from itertools import pairwise, starmap
from operator import attrgetter
from typing import NamedTuple, Self

from occnet.protocol.congestion.extremes import RecentMaximum
from occnet.protocol.congestion.measurements import LinkMeasurements, Point, Sample
from occnet.protocol.congestion.parameters import MAX_SAMPLE_TIME, MIN_SPAN, SMOOTHING

# Packets in a sample of loss: enough to see 7 points above 20%. The short one shows a gross overshoot soon.
LOSS_SAMPLE, _SHORT_SAMPLE = 300, 64
# Two samples differ if they are this many standard deviations apart, and `NEGLIGIBLE_LOSS` more.
_SIGNIFICANCE, NEGLIGIBLE_LOSS = 3.0, 0.005
# Losses in bursts vary more than independent ones, whose variance is at most 1/4. One burst counts as this.
_MAX_VARIANCE = 4.0
# From the first packets on, this much loss is more likely a rate set too high than a bad link.
_DOUBTFUL_LOSS = 0.35


class LossSample(NamedTuple):
    """So many packets, and the share of them that was lost. That is never all, so `survival` may divide."""

    packets: float = 0.0
    loss: float = 0.0

    @classmethod
    def between(cls, start: Point, stop: Point) -> Self:
        packets = stop.tallied - start.tallied
        return cls(packets, min(0.99, max(0, stop.lost - start.lost) / max(1, packets)))

    @property
    def lost(self) -> float:
        return self.packets * self.loss

    @property
    def survival(self) -> float:
        return 1 - self.loss

    def error(self, variance: float = 0.0) -> float:
        """The standard error of the loss."""
        return math.sqrt(max(variance, self.loss * self.survival) / max(1, self.packets))

    def joined(self, newer: "LossSample") -> "LossSample":
        kept = self.packets * math.exp(-2 * SMOOTHING * newer.packets / LOSS_SAMPLE)
        return LossSample(kept + newer.packets, (kept * self.loss + newer.lost) / (kept + newer.packets))


class Trial(NamedTuple):
    """Packets that are sent more slowly, to see whether fewer are lost."""

    first: int  # sequence number
    before: LossSample
    share: float  # of the rate before it; 1 for a trial that only keeps under the capacity


class Verdict(Enum):
    """What a trial has shown the loss to be."""

    CONGESTION = auto()
    UNCURED = auto()  # so far: the trial may have been too fast
    RANDOM = auto()


class LossGauge:
    """`random` is what the link loses however slowly it is sent on."""

    def __init__(self, link: LinkMeasurements) -> None:
        self._link = link
        self.random = self.recent = LossSample()
        self.is_doubted = False  # whether the first sample was so bad that `random` is taken to be nil
        self._points: list[Point] = []  # those of `recent`
        self._variance = self._delivered = 0.0
        self._deliveries = RecentMaximum()

    @property
    def capacity(self) -> float:
        """The best rate of late at which packets have got through the queue, to be lost at random or not."""
        return self._delivered / self.random.survival

    def update(self, sample: Sample, is_starting: bool, has_room: bool) -> None:
        """`has_room` says that the link's buffer is known to hold far more than it does now."""
        link, random = self._link, self.random
        span, size = (MIN_SPAN / 2, _SHORT_SAMPLE) if is_starting else (MIN_SPAN, LOSS_SAMPLE)
        self._points = points = link.look_back(span, size, _SHORT_SAMPLE // 2, gaps=2)
        self.recent = recent = LossSample.between(points[0], points[-1])
        delivered = points[-1].rate_since(points[0]) * recent.survival
        self._delivered = self._deliveries.add(delivered, sample.now, MAX_SAMPLE_TIME / 2 + 2 * sample.round)
        self._measure_variance(points)
        if not self.random.packets:
            self._take_first_sample()
        elif _exceeds(random, recent, self._variance):
            self.random = recent
        elif recent.loss <= random.loss + random.error() or (has_room and not _exceeds(recent, random)):
            # Without room it errs low, which may cost a trial but never floods.
            self.random = random.joined(LossSample.between(points[-2], points[-1]))

    def is_high(self, since: int) -> bool:
        """From that sequence number on, if losses were independent."""
        return self._points[0].sequence >= since and _exceeds(self.recent, self.random)

    def has_risen(self, since: int) -> bool:
        """Even allowing for bursts. One falls between two reports, so the worst gap is excused."""
        recent, variance = self.recent, self._variance
        random = self.random._replace(
            loss=self.random.loss + 2 * self.random.error(variance)
        )  # since it errs low
        if not (self.is_high(since) and _exceeds(recent, random, variance)):
            return False
        worst = max(starmap(LossSample.between, pairwise(self._points)), key=attrgetter("lost"))
        rest = recent.packets - worst.packets
        return _exceeds(LossSample(rest, (recent.lost - worst.lost) / max(1, rest)), random, variance)

    def judge(self, trial: Trial) -> tuple[Verdict | None, LossSample]:
        """There is no verdict until the trial has had packets enough."""
        points, before, random = self._link.points, trial.before, self.random
        first = next((point for point in points if point.sequence >= trial.first), points[-1])
        during = LossSample.between(first, points[-1])
        # What it would lose if congestion were the cause.
        hoped = random.loss if trial.share == 1 else max(random.loss, 1 - before.survival / trial.share)
        has_helped = during.loss < (hoped + before.loss) / 2
        worse, better = (before, during) if has_helped else (during, LossSample(before.packets, hoped))
        is_clear = _exceeds(worse, better, self._variance)
        if during.packets < (_SHORT_SAMPLE if is_clear else min(LOSS_SAMPLE, 3 * before.packets)):
            return None, during
        self.is_doubted = False
        # An overshoot swells the measured variance, so that must not excuse a trial's loss.
        if has_helped and during.loss < (random.loss + before.loss) / 2 and not _exceeds(during, random):
            # A young figure may be from the overshoot itself.
            is_wrong = _exceeds(random, during, self._variance if random.packets > LOSS_SAMPLE else 0.0)
            self.random = during if is_wrong else random.joined(during)
            return Verdict.CONGESTION, during
        if has_helped or trial.share == 1:
            return Verdict.UNCURED, during
        self.random = during
        return Verdict.RANDOM, during

    def _take_first_sample(self) -> None:
        """On a short link its later half may overshoot already."""
        samples = [LossSample.between(self._link.points[0], point) for point in self._link.points]
        if (whole := samples[-1]).packets >= _SHORT_SAMPLE:
            half = next(sample for sample in samples if sample.packets >= _SHORT_SAMPLE / 2)
            self.is_doubted = whole.loss >= _DOUBTFUL_LOSS
            self.random = whole._replace(loss=0.0 if self.is_doubted else min(whole.loss, half.loss))

    def _measure_variance(self, points: list[Point]) -> None:
        """Per packet, from how neighbouring gaps differ, which a lasting change hardly affects."""
        gaps = [gap for gap in starmap(LossSample.between, pairwise(points[-3:])) if gap.packets]
        if len(gaps) == 2:
            variance = (gaps[0].loss - gaps[1].loss) ** 2 / (1 / gaps[0].packets + 1 / gaps[1].packets)
            self._variance += (min(variance, _MAX_VARIANCE) - self._variance) * SMOOTHING**2


def _exceeds(one: LossSample, other: LossSample, variance: float = 0.0) -> bool:
    """Whether the one has lost more than chance explains."""
    if not (one.packets and other.packets):
        return False
    pooled = (one.lost + other.lost) / (one.packets + other.packets)
    noise = math.sqrt(max(variance, pooled * (1 - pooled), 0.0) * (1 / one.packets + 1 / other.packets))
    return one.loss - other.loss > _SIGNIFICANCE * noise + NEGLIGIBLE_LOSS
