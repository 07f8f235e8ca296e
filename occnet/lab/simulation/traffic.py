"""The kinds of traffic that the simulator runs on. Each makes schedules of any length.

A schedule gives every link its slots: the times at which it can send, and when each packet then arrives.
The simulator does not know beforehand how long a schedule a trial needs, so it asks again for a longer one.
With the same seed, that one goes on where the shorter stopped, and the length first tried biases nothing.
All-in-all-out is the exception: its second link starts when its first has finished.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from occnet.errors import UsageError
from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.spec import NetemSpec
from occnet.netem.stages.channel import arrival_times
from occnet.netem.ticks import Floats

FRAME_SIZE = 1514

_MAX_NETEM_SLOTS = 1 << 20
_MAX_NETEM_LOSS = 0.99
# Measures a spec's loss to about a tenth of a percentage point.
_LOSS_SAMPLE = 200_000


class Schedule(NamedTuple):
    """The slots of every link of a line."""

    links: list[LinkSchedule]
    until: float  # a longer schedule is the same up to this time; infinite if there is no longer one

    def with_burst(self, link: int, start: int, length: int) -> "Schedule":
        """The same, but that so many slots in a row of one link carry nothing."""
        links, arrived = list(self.links), self.links[link].arrived.copy()
        arrived[start : start + length] = np.nan
        links[link] = LinkSchedule(links[link].sent, arrived)
        return Schedule(links, self.until)


class Traffic(Protocol):
    """A source of schedules."""

    name: ClassVar[str]
    extends: ClassVar[bool]  # whether a longer schedule goes on from a shorter one

    @property
    def hops(self) -> int: ...

    def loss(self) -> float:
        """The share of its packets that the worst link erases."""

    def schedule(self, slots: int, seed: int) -> Schedule:
        """About this many slots on each link."""


@dataclass(frozen=True)
class _Pattern:
    """Successful transmissions alone, as the paper states a schedule."""

    hops: int
    extends: ClassVar[bool] = True

    def loss(self) -> float:
        return 0.0


class OneInOneOut(_Pattern):
    """In each step every link, from the source down, carries one packet."""

    name: ClassVar[str] = "one-in-one-out"

    def schedule(self, slots: int, seed: int) -> Schedule:
        return Schedule([_instant(np.arange(slots))] * self.hops, slots - 1)


class AllInAllOut(_Pattern):
    """Each link carries all of its packets before the next carries any."""

    name: ClassVar[str] = "all-in-all-out"
    extends: ClassVar[bool] = False

    def schedule(self, slots: int, seed: int) -> Schedule:
        return Schedule([_instant(np.arange(slots) + link * slots) for link in range(self.hops)], math.inf)


class Interleaved(_Pattern):
    """In each step one link, chosen uniformly, carries a packet."""

    name: ClassVar[str] = "interleaved"

    def schedule(self, slots: int, seed: int) -> Schedule:
        turns = np.random.default_rng(seed).integers(self.hops, size=slots * self.hops)
        links = [_instant(np.flatnonzero(turns == link)) for link in range(self.hops)]
        return Schedule(links, len(turns) - 1)


PATTERNS = {pattern.name: pattern for pattern in (OneInOneOut, AllInAllOut, Interleaved)}


@dataclass(frozen=True)
class Emulated:
    """Every link has slots for full frames at `rate`, behind its own instance of a netem spec."""

    hops: int
    spec: NetemSpec
    rate: float
    name: ClassVar[str] = "netem"
    extends: ClassVar[bool] = True

    def loss(self) -> float:
        loss = _loss(self._link(_LOSS_SAMPLE, 0))
        if loss > _MAX_NETEM_LOSS:
            raise UsageError(f"this netem spec loses {loss:.1%} of the packets, too many to simulate")
        return loss

    def schedule(self, slots: int, seed: int) -> Schedule:
        if slots > _MAX_NETEM_SLOTS:
            raise UsageError(
                f"a trial needs over {_MAX_NETEM_SLOTS} packets on each link; "
                "try less loss or delay, or a lower rate"
            )
        seeds = np.random.SeedSequence(seed).generate_state(self.hops, np.uint64).tolist()
        links = [self._link(slots, own_seed) for own_seed in seeds]
        return Schedule(links, links[0].sent.item(-1))

    def _link(self, slots: int, seed: int) -> LinkSchedule:
        # Whole microseconds, as the shim has them: else rounding would make an instant packet miss its slot.
        sent = np.rint(np.arange(slots) * (8e6 * FRAME_SIZE / self.rate)) / 1e6
        return LinkSchedule(sent, arrival_times(self.spec, sent, frame_size=FRAME_SIZE, seed=seed))


@dataclass(frozen=True)
class Recorded:
    """The schedule of a file, the same in every trial. It does not repeat when its rows run out."""

    links: Sequence[LinkSchedule]
    name: ClassVar[str] = "schedule"
    extends: ClassVar[bool] = True

    @property
    def hops(self) -> int:
        return len(self.links)

    def loss(self) -> float:
        return max(map(_loss, self.links))

    def schedule(self, slots: int, seed: int) -> Schedule:
        last = self.links[-1].sent
        until = last.item(slots) if slots < len(last) else math.inf
        counts = [link.sent.searchsorted(until, "right") for link in self.links]
        links = [
            LinkSchedule(link.sent[:count], link.arrived[:count])
            for link, count in zip(self.links, counts, strict=True)
        ]
        return Schedule(links, until)


def _instant(steps: ArrayLike) -> LinkSchedule:
    times: Floats = np.asarray(steps, np.float64)
    return LinkSchedule(times, times)


def _loss(link: LinkSchedule) -> float:
    return float(np.isnan(link.arrived).mean())
