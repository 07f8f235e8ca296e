"""The paper's experiment: how much capacity must a schedule have before a block decodes?

A trial sends one block, or a generation of several, down the line and notes when the receiver can decode it.
Its result is the schedule's min-cut up to that moment, so the number of data symbols is the least that any
code could need. Symbols are empty unless the trial is checked, since only the coefficients decide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from occnet.coding.block import Block
from occnet.coding.code import Code, Layout, layout_of
from occnet.coding.outer.sizing import parity_count
from occnet.coding.redundancy import Redundancy, packets_per_block, sweep_redundancy
from occnet.errors import OccnetError, UsageError
from occnet.lab.simulation.generation import Generation
from occnet.lab.simulation.propagation import ReceivedBlock, SentBlock, carry
from occnet.lab.simulation.traffic import Schedule, Traffic
from occnet.limits import MAX_HOPS, MAX_PARITY_SYMBOLS
from occnet.netem.schedules.capacity import flow_arrivals
from occnet.units import format_size
from occnet.wire.generation import MAX_GENERATION_SYMBOLS

_MAX_RELAY_BYTES = 1 << 30
_CHECKED_SYMBOL_SIZE = 3
# Later trials start from the longest schedule so far, so overshooting costs more than asking again.
_GROWTH = 1.2


@dataclass(frozen=True)
class Experiment:
    """A code on some traffic."""

    code: Code
    traffic: Traffic
    expect_loss: float = 0.0  # what the sweep order plans for
    expect_burst: int = 0
    blocks: int = 1
    parity: float = 0.0  # as a share of the data; none means no outer code
    burst: int = 0  # packets lost in a row, on a link and at a moment that each trial draws

    def __post_init__(self) -> None:
        if not 1 <= self.traffic.hops <= MAX_HOPS:
            raise UsageError(f"a line has from 1 to {MAX_HOPS} links, not {self.traffic.hops}")
        size = Block.size_at_relay(layout_of(self.code), 0)
        if size > _MAX_RELAY_BYTES and self.traffic.hops > 1:
            raise UsageError(f"a relay would need {format_size(size)} for this code; use fewer chunks")
        if self.code.order == "random" and (self.blocks > 1 or self.parity):
            raise UsageError("--blocks and --parity are for the sweep; the random order fills every slot")
        if self.symbols > MAX_GENERATION_SYMBOLS or self.parity_symbols > MAX_PARITY_SYMBOLS:
            raise UsageError(
                f"a generation has at most {MAX_GENERATION_SYMBOLS} symbols of data and {MAX_PARITY_SYMBOLS} "
                f"of parity, not {self.symbols} and {self.parity_symbols}"
            )

    @property
    def symbols(self) -> int:
        return self.blocks * self.code.k

    @property
    def parity_symbols(self) -> int:
        return parity_count(self.symbols, self.parity) if self.parity else 0

    @property
    def layouts(self) -> list[Layout]:
        parity = [layout_of(self.code, self.parity_symbols)] if self.parity else []
        return [layout_of(self.code)] * self.blocks + parity

    @property
    def redundancy(self) -> Redundancy | None:
        """That of a data block."""
        return self.redundancy_of(layout_of(self.code))

    @property
    def packets(self) -> int:
        """How many a sender puts on the first link."""
        plan = self.expect_loss, self.expect_burst, bool(self.parity)
        return sum(int(packets_per_block(layout, *plan)) for layout in self.layouts)

    def redundancy_of(self, layout: Layout) -> Redundancy | None:
        if layout.order == "random":
            return None
        return sweep_redundancy(layout, self.expect_loss, self.expect_burst, bool(self.parity))


class _Attempt(NamedTuple):
    """One trial on a schedule of one length."""

    deliveries: list[ReceivedBlock]
    is_all: bool  # no longer schedule would bring more
    decoded_at: float | None


def simulate(experiment: Experiment, trials: int, seed: int, *, check: bool = False) -> Iterator[int | None]:
    """Each trial's capacity needed, or None if it never decodes. `check` needs galois."""
    slots = experiment.symbols + 64
    for number in range(trials):
        trial = _Trial(experiment, np.random.SeedSequence([seed, number]), check)
        if experiment.traffic.extends:
            needed, slots = trial.run_until_decoded(slots)
        else:
            needed = trial.bisect()
        if check and (fault := trial.disagreement()):
            raise OccnetError(f"trial {number + 1} of seed {seed}: the kernel and galois disagree on {fault}")
        yield needed


class _Trial:
    """One draw of the data, the traffic and the coefficients."""

    _last: _Attempt

    def __init__(self, experiment: Experiment, seed: np.random.SeedSequence, check: bool) -> None:
        self._traffic, self._symbols = experiment.traffic, experiment.symbols
        self._traffic_seed, self._coding_seed, data_seed = seed.generate_state(3, np.uint64).tolist()
        rng = np.random.default_rng(data_seed)
        slots = self._symbols if experiment.code.order == "random" else experiment.packets
        start = int(rng.integers(max(1, slots - experiment.burst)))
        self._burst = int(rng.integers(self._traffic.hops)), start, experiment.burst
        data = rng.integers(256, size=(self._symbols, _CHECKED_SYMBOL_SIZE if check else 0), dtype=np.uint8)
        self._generation = Generation.of(experiment.layouts, data, data_seed)
        self._sources = [
            SentBlock(layout, experiment.redundancy_of(layout), content)
            for layout, content in zip(experiment.layouts, self._generation.contents, strict=True)
        ]

    def run_until_decoded(self, slots: int) -> tuple[int | None, int]:
        """The capacity needed, and the length of schedule that settled it."""
        while True:
            schedule = self._schedule(slots)
            flow = flow_arrivals(schedule.links)[-1]
            is_whole = schedule.until == math.inf
            if is_whole or flow.searchsorted(schedule.until, "right") >= self._symbols:
                _, is_all, decoded_at = self._last = self._attempt(schedule)
                if decoded_at is not None:
                    return int(flow.searchsorted(decoded_at, "right")), slots
                if is_whole or is_all:
                    return None, slots
            slots = int(slots * _GROWTH)

    def bisect(self) -> int | None:
        """A capacity that decodes when one less does not, for traffic in which each is its own schedule."""
        too_few, enough = self._symbols - 1, None
        while enough is None or enough - too_few > 1:
            slots = 2 * too_few - self._symbols + 2 if enough is None else (too_few + enough) // 2
            attempt = self._attempt(self._schedule(slots))
            if attempt.decoded_at is not None:
                enough, self._last = slots, attempt
            elif enough is None and attempt.is_all:
                self._last = attempt
                return None
            else:
                too_few = slots
        return enough

    def disagreement(self) -> str | None:
        """What galois finds wrong with the attempt that gave the result, if anything."""
        return self._generation.disagreement([delivery.packets for delivery in self._last.deliveries])

    def _schedule(self, slots: int) -> Schedule:
        return self._traffic.schedule(slots, self._traffic_seed).with_burst(*self._burst)

    def _attempt(self, schedule: Schedule) -> _Attempt:
        deliveries, is_all = carry(self._sources, schedule, self._coding_seed)
        return _Attempt(deliveries, is_all, self._generation.decoded_at(deliveries))
