"""The two chunk orders: what a node sends of a block when it hears nothing from downstream.

A planner is told where each arriving packet landed, and answers with a plan. A source is the same, with
every symbol arriving in turn.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.packets import Plan
from occnet.coding.redundancy import Redundancy, random_quota, sweep_redundancy


class Planner(Protocol):
    @property
    def owed(self) -> int:
        """How many packets are ready to go without any further arrival."""

    @property
    def finished(self) -> bool: ...

    def answer(self, pivots: Columns) -> Plan:
        """What to send for packets that have just landed on these pivots."""

    def tail(self, most: int) -> Plan:
        """Some of what is owed."""


class SweepPlanner:
    """Passes each innovative packet on at once, some of them mixed, and earns repairs by doing so.

    A repair belongs to the chunk of the packet that earned it, and goes when the sweep leaves that chunk:
    then it covers the most. A mixed packet carries a dimension that the next hop has missed forward, so
    that it does not slide out of the window unrepaired.
    """

    def __init__(self, block: Block, redundancy: Redundancy) -> None:
        self._block = block
        self._redundancy = redundancy
        self._passed = 0
        self._front = 0  # the latest chunk so far
        self._earned = np.empty(0, np.int32)
        self._tail = redundancy.tail

    @property
    def owed(self) -> int:
        return self._tail if self._passed == self._block.layout.k else 0

    @property
    def finished(self) -> bool:
        return not self._tail

    def answer(self, pivots: Columns) -> Plan:
        passes = self._block.plain(pivots[pivots >= 0])
        if not len(passes):
            return passes
        ages = np.arange(self._passed, self._passed + len(passes) + 1)
        self._passed += len(passes)
        passes.horizons[:] = ages[:-1] * _whole_steps(ages, self._redundancy.mixed)

        earners = np.repeat(np.arange(len(passes)), _whole_steps(ages, self._redundancy.repairs))
        earned = np.concatenate([self._earned, passes.chunks[earners]])
        fronts = np.maximum(np.maximum.accumulate(passes.chunks), self._front)
        self._front = int(fronts[-1])
        # Each repair goes just before the first packet of a later chunk, and never before its earner.
        slots = np.searchsorted(fronts, earned, side="right")
        waiting = (slots == len(passes)) & (self._passed < self._block.layout.k)
        fresh = slots[len(self._earned) :]
        np.maximum(fresh, earners + 1, out=fresh)
        self._earned = earned[waiting]
        order = np.argsort(np.concatenate([slots[~waiting], np.arange(len(passes))]), kind="stable")
        return Plan.join([Plan.repairs(earned[~waiting]), passes])[order]

    def tail(self, most: int) -> Plan:
        count = min(most, self.owed)
        self._tail -= count
        return Plan.repairs(np.full(count, self._front, np.int32))


class RandomPlanner:
    """Sends one packet for each that the previous node must have sent, up to a quota."""

    owed = 0

    def __init__(self, layout: Layout, loss: float, quota: int, rng: np.random.Generator) -> None:
        self._layout = layout
        self._per_arrival = 1 / (1 - loss)
        self._quota = quota
        self._rng = rng
        self._arrived = self._sent = 0

    @property
    def finished(self) -> bool:
        return self._sent >= self._quota

    def answer(self, pivots: Columns) -> Plan:
        self._arrived += len(pivots)
        count = min(self._quota, int(self._arrived * self._per_arrival)) - self._sent
        self._sent += count
        return draw(self._layout, count, self._rng)

    def tail(self, most: int) -> Plan:
        return draw(self._layout, 0, self._rng)


def draw(layout: Layout, count: int, rng: np.random.Generator) -> Plan:
    """The paper's rule: a uniform chunk, and a uniform combination of what is held of it."""
    return Plan.repairs(rng.integers(layout.chunks, size=count, dtype=np.int32))


def relay_planner(block: Block, loss: float, burst: int, rng: np.random.Generator) -> Planner:
    if block.layout.order == "random":
        return RandomPlanner(block.layout, loss, random_quota(block.layout, loss, burst), rng)
    return SweepPlanner(block, sweep_redundancy(block.layout, loss, burst))


def source_plan(block: Block, loss: float, burst: int, rng: np.random.Generator) -> Plan:
    """All that a source sends of a block."""
    if block.layout.order == "random":
        return draw(block.layout, random_quota(block.layout, loss, burst), rng)
    planner = relay_planner(block, loss, burst, rng)
    return Plan.join([planner.answer(np.arange(block.layout.k, dtype=np.int32)), planner.tail(planner.owed)])


def _whole_steps(counts: NDArray[np.int64], rate: float) -> NDArray[np.intp]:
    """By how many whole units `count * rate` grows from each count to the next."""
    totals = (counts * rate).astype(np.int64)
    return (totals[1:] - totals[:-1]).astype(np.intp)  # np.repeat takes nothing wider than a pointer
