"""Everything that is random in a netem spec, drawn ahead of the packets.

Draws are made for a fixed number of packets at a time, whatever the batches are, and nothing here knows the
time. So the n-th packet's draw depends on the seed alone, and a batch costs a few slices. Each effect has its
own generator: adding a delay to a spec does not change which packets it loses.
"""

from collections.abc import Callable, Sequence
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from occnet.netem.spec import Chance, FourStateLoss, GilbertElliottLoss, NetemSpec
from occnet.netem.ticks import TICKS_PER_SECOND, Flags, Floats, Integers

# Spreads numpy's cost per call thinly, yet the slowest model draws a block in about a millisecond.
BLOCK = 8192
_TABLE_SIZE = 4096


class Draw(NamedTuple):
    """The copies of some packets that escaped loss, in order. A field is None if the spec never needs it."""

    sources: Integers  # which packet each is a copy of
    delays: Floats | None  # ticks
    skips: Flags | None  # reordered: it skips the delay
    flips: Floats | None  # corrupted: how far along it the flipped bit is, 0 to 1; else negative
    duplicates: int  # extra copies made, lost ones included


class _Uniform:
    """netem's correlated draws: x = (1 − c)·u + c·x_prev."""

    def __init__(self, generator: np.random.Generator, correlation: float) -> None:
        self._generator = generator
        self._correlation = correlation
        self._last = generator.random()

    def __call__(self, count: int) -> Floats:
        values = self._generator.random(count)
        weight = self._correlation
        if not weight or not count:
            return values
        values *= 1 - weight
        values[0] += weight * self._last
        # Each pass doubles the number of earlier draws that a value has taken in.
        reach = 1
        while reach < count and weight > 1e-17:
            values[reach:] += weight * values[:-reach]
            reach, weight = 2 * reach, weight * weight
        self._last = float(values[-1])
        return values


def _events(chance: Chance, generator: np.random.Generator) -> Callable[[int], Flags]:
    uniform = _Uniform(generator, chance.correlation)
    return lambda count: uniform(count) < chance.probability


class _MarkovChain:
    """Starts in state 0. `exits[s]` lists (probability, next state); otherwise the chain stays in s."""

    def __init__(self, exits: Sequence[Sequence[tuple[float, int]]], generator: np.random.Generator) -> None:
        self._generator = generator
        self._state = 0
        # Cut 0..1 wherever any state's choice changes, so that a step is one look-up in a small table.
        bounds = [np.cumsum([probability for probability, _ in ways]) for ways in exits]
        self._cuts = np.unique(np.concatenate(bounds))
        targets = [[*(target for _, target in ways), state] for state, ways in enumerate(exits)]
        self._steps = [
            [targets[state][bounds[state].searchsorted(start, "right")] for state in range(len(exits))]
            for start in (0.0, *self._cuts)
        ]

    def walk(self, count: int) -> Integers:
        """The present state and the `count` that follow it."""
        steps, state = self._steps, self._state
        choices = self._cuts.searchsorted(self._generator.random(count), "right").tolist()
        states = [state, *[state := steps[choice][state] for choice in choices]]
        self._state = state
        return np.frombuffer(bytes(states), np.uint8).astype(np.int64)


def _losses(
    model: Chance | FourStateLoss | GilbertElliottLoss, generator: np.random.Generator
) -> Callable[[int], Flags]:
    if isinstance(model, Chance):
        return _events(model, generator)
    if isinstance(model, GilbertElliottLoss):
        chain = _MarkovChain([[(model.good_to_bad, 1)], [(model.bad_to_good, 0)]], generator)
        loss = np.array([model.loss_when_good, model.loss_when_bad])
        return lambda count: loss[chain.walk(count)[:-1]] > generator.random(count)
    # netem's states 1 to 4 are 0 to 3 here.
    exits = [[(model.p14, 3), (model.p13, 2)], [(model.p23, 2)], [(model.p32, 1), (model.p31, 0)], [(1.0, 0)]]
    chain = _MarkovChain(exits, generator)
    return lambda count: chain.walk(count)[1:] >= 2


@cache
def _quantiles(distribution: str) -> Floats:
    """Deviations in units of the jitter. Like tc's tables, these stop at ±4."""
    shares = (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE
    normal = np.array([NormalDist().inv_cdf(share) for share in shares.tolist()])
    pareto = np.minimum(((1 - shares) ** (-1 / 3) - 1.5) * 4 / 3, 4)
    tables: dict[str, Floats] = {
        "normal": normal,
        "pareto": pareto,
        "paretonormal": (normal + 3 * pareto) / 4,
    }
    return tables[distribution]


class Dice:
    """The draws for one stream of packets."""

    def __init__(self, spec: NetemSpec, seed: np.random.SeedSequence) -> None:
        self._spec = spec
        duplicate, loss, corrupt, self._bits, delay, reorder = map(np.random.default_rng, seed.spawn(6))
        self._duplicates = _events(spec.duplicate, duplicate)
        self._losses = _losses(spec.loss, loss)
        self._corruptions = _events(spec.corrupt, corrupt)
        self._jitters = _Uniform(delay, spec.delay_correlation)
        self._reorders = _events(spec.reorder, reorder)
        self._since_skip = 0
        self._used = BLOCK

    def draw(self, count: int) -> Draw:
        """The draw for the next `count` packets, of which there is at least one."""
        parts = []
        done = 0
        while done < count:
            if self._used == BLOCK:
                self._refill()
            size = min(count - done, BLOCK - self._used)
            parts.append(self._slice(size, done))
            done += size
        if len(parts) == 1:
            return parts[0]
        *columns, duplicates = zip(*parts, strict=True)
        sources, *rest = (None if column[0] is None else np.concatenate(column) for column in columns)
        assert sources is not None
        return Draw(sources, rest[0], rest[1], rest[2], sum(duplicates))

    def _slice(self, count: int, first_source: int) -> Draw:
        start, stop = self._used, self._used + count
        self._used = stop
        copies = slice(self._survivors_before.item(start), self._survivors_before.item(stop))
        sources, delays, skips, flips, _ = self._block
        return Draw(
            sources[copies] + (first_source - start),
            None if delays is None else delays[copies],
            None if skips is None else skips[copies],
            None if flips is None else flips[copies],
            self._duplicates_before.item(stop) - self._duplicates_before.item(start),
        )

    def _refill(self) -> None:
        spec = self._spec
        sources = np.arange(BLOCK)
        self._duplicates_before = np.zeros(BLOCK + 1, np.int64)
        if spec.duplicate.probability:
            doubled = self._duplicates(BLOCK)
            np.cumsum(doubled, out=self._duplicates_before[1:])
            sources = sources.repeat(1 + doubled)
        sources = sources[~self._losses(len(sources))]
        self._survivors_before = np.zeros(BLOCK + 1, np.int64)
        np.cumsum(np.bincount(sources, minlength=BLOCK), out=self._survivors_before[1:])

        count = len(sources)
        self._block = Draw(
            sources,
            self._delays(count) if spec.delay or spec.jitter else None,
            self._skips(count) if spec.reorder.probability else None,
            self._flips(count) if spec.corrupt.probability else None,
            self._duplicates_before.item(BLOCK),
        )
        self._used = 0

    def _delays(self, count: int) -> Floats:
        spec = self._spec
        shares = self._jitters(count)
        if spec.delay_correlation and spec.jitter:
            # netem takes its 32-bit draw modulo the range in nanoseconds, or the size of its table. That
            # spreads out again what the correlation had drawn toward the middle.
            modulus = 2e9 * spec.jitter if spec.distribution == "uniform" else _TABLE_SIZE
            shares = shares * max(1.0, 2**32 / modulus) % 1
        if spec.distribution == "uniform":
            deviations = 2 * shares - 1
        else:
            deviations = _quantiles(spec.distribution).take((shares * _TABLE_SIZE).astype(int), mode="clip")
        return np.maximum(spec.delay + spec.jitter * deviations, 0) * TICKS_PER_SECOND

    def _flips(self, count: int) -> Floats:
        return np.where(self._corruptions(count), self._bits.random(count), -1.0)

    def _skips(self, count: int) -> Flags:
        skips = self._reorders(count)
        gap = self._spec.gap
        if gap > 1:
            last = -1 - self._since_skip
            for index in np.flatnonzero(skips).tolist():
                if index - last >= gap:
                    last = index
                else:
                    skips[index] = False
            self._since_skip = count - 1 - last
        return skips
