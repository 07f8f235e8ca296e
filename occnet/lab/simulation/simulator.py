"""The paper's experiment: how much capacity must a schedule have before a block decodes?

A trial sends one block down the line and notes when the receiver's rank reaches k. Its result is the
schedule's min-cut up to that moment, so k is the least that any code could need. Symbols are empty unless the
trial is checked, since only the coefficients decide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.coding.redundancy import Redundancy, sweep_redundancy
from occnet.coding.solver import Solver
from occnet.errors import OccnetError, UsageError
from occnet.lab.simulation.propagation import Delivery, carry
from occnet.lab.simulation.traffic import Schedule, Traffic
from occnet.limits import MAX_HOPS
from occnet.netem.schedules.capacity import flow_arrivals
from occnet.units import format_size

_MAX_RELAY_BYTES = 1 << 30
_CHECKED_SYMBOL_SIZE = 3
# Later trials start from the longest schedule so far, so overshooting costs more than asking again.
_GROWTH = 1.2


@dataclass(frozen=True)
class Experiment:
    code: Code
    traffic: Traffic
    expect_loss: float = 0.0  # what the sweep order plans for
    expect_burst: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.traffic.hops <= MAX_HOPS:
            raise UsageError(f"a line has from 1 to {MAX_HOPS} links, not {self.traffic.hops}")
        size = Block.size_at_relay(layout_of(self.code), 0)
        if size > _MAX_RELAY_BYTES and self.traffic.hops > 1:
            raise UsageError(f"a relay would need {format_size(size)} for this code; use fewer chunks")

    @property
    def redundancy(self) -> Redundancy | None:
        if self.code.order == "random":
            return None
        return sweep_redundancy(layout_of(self.code), self.expect_loss, self.expect_burst)


class _Attempt(NamedTuple):
    delivery: Delivery
    decoded_at: float | None


def simulate(experiment: Experiment, trials: int, seed: int, *, check: bool = False) -> Iterator[int | None]:
    """Each trial's capacity needed, or None if it never decodes. `check` needs galois."""
    slots = experiment.code.k + 64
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
    _last: _Attempt

    def __init__(self, experiment: Experiment, seed: np.random.SeedSequence, check: bool) -> None:
        self._traffic = experiment.traffic
        self._layout = layout_of(experiment.code)
        self._redundancy = experiment.redundancy
        self._traffic_seed, self._coding_seed, data_seed = seed.generate_state(3, np.uint64).tolist()
        shape = (self._layout.k, _CHECKED_SYMBOL_SIZE if check else 0)
        self._source = np.random.default_rng(data_seed).integers(256, size=shape, dtype=np.uint8)

    def run_until_decoded(self, slots: int) -> tuple[int | None, int]:
        """The capacity needed, and the length of schedule that settled it."""
        while True:
            schedule = self._traffic.schedule(slots, self._traffic_seed)
            flow = flow_arrivals(schedule.links)[-1]
            is_whole = schedule.until == math.inf
            if is_whole or flow.searchsorted(schedule.until, "right") >= self._layout.k:
                delivery, decoded_at = self._last = self._attempt(schedule)
                if decoded_at is not None:
                    return int(flow.searchsorted(decoded_at, "right")), slots
                if is_whole or delivery.is_all:
                    return None, slots
            slots = int(slots * _GROWTH)

    def bisect(self) -> int | None:
        """A capacity that decodes when one less does not, for traffic in which each is its own schedule."""
        too_few, enough = self._layout.k - 1, None
        while enough is None or enough - too_few > 1:
            slots = 2 * too_few - self._layout.k + 2 if enough is None else (too_few + enough) // 2
            attempt = self._attempt(self._traffic.schedule(slots, self._traffic_seed))
            if attempt.decoded_at is not None:
                enough, self._last = slots, attempt
            elif enough is None and attempt.delivery.is_all:
                self._last = attempt
                return None
            else:
                too_few = slots
        return enough

    def disagreement(self) -> str | None:
        """What galois finds wrong with the attempt that gave the result, if anything."""
        from occnet.lab.simulation import reference

        layout, packets = self._layout, self._last.delivery.packets
        solver = Solver(layout, self._source.shape[1])
        if not np.array_equal(np.cumsum(solver.absorb(packets) >= 0), reference.ranks(layout, packets)):
            return "the receiver's rank"
        if not np.array_equal(packets.symbols, reference.encode(layout, packets, self._source)):
            return "the coded symbols"
        if solver.basis.is_full and not np.array_equal(solver.solve(), self._source):
            return "the decoded bytes"
        return None

    def _attempt(self, schedule: Schedule) -> _Attempt:
        delivery = carry(self._layout, self._redundancy, self._source, schedule, self._coding_seed)
        solver = Solver(self._layout, self._source.shape[1])
        innovative = solver.absorb(delivery.packets) >= 0
        return _Attempt(delivery, delivery.times[innovative].item(-1) if solver.basis.is_full else None)
