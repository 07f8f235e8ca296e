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
    """Decides what one node sends of one block."""

    @property
    def owed(self) -> int:
        """How many packets are ready to go without any further arrival."""

    @property
    def finished(self) -> bool: ...

    def answer(self, pivots: Columns) -> Plan:
        """What to send for packets that have just landed on these pivots."""

    def close(self) -> None:
        """No more seems to be coming, so the tail is owed though the block is not whole."""

    def tail(self, most: int) -> Plan:
        """Some of what is owed."""


class SweepPlanner:
    """Passes each innovative packet on at once, some of them mixed, and earns repairs by doing so.

    A repair belongs to the chunk of the packet that earned it, and goes when the sweep leaves that chunk:
    then it covers the most. A mixed packet carries a dimension that the next hop has missed forward, so
    that it does not slide out of the window unrepaired.

    A relay fills its link. A pivot that slides out of the window while still free will never come, and the
    packets that it would have cost become repairs. So the relay sends as many as the node before it did, and
    one link's shortfall does not multiply with the next one's.
    """

    def __init__(self, block: Block, redundancy: Redundancy) -> None:
        self._block = block
        self._redundancy = redundancy
        self._passed = 0
        self._front = 0  # the latest chunk so far
        self._earned = np.empty(0, np.int32)
        self._tail = 0  # still to be sent
        self._closed_at = 0  # packets passed
        self._given_up = 0  # pivots

    @property
    def owed(self) -> int:
        return self._tail

    @property
    def finished(self) -> bool:
        return self._passed == self._block.layout.k and not self._tail

    def close(self) -> None:
        """A straggler may still be passed on afterwards, and then earns a short tail of its own."""
        passed, self._closed_at = self._passed - self._closed_at, self._passed
        if passed and not self._block.basis.is_full:
            first = passed == self._passed
            tail = self._redundancy.tail if first else min(self._redundancy.tail, 2 * passed)
            self._tail = max(self._tail, tail + len(self._earned))
            self._earned = self._earned[:0]

    def answer(self, pivots: Columns) -> Plan:
        passes = self._block.plain(pivots[pivots >= 0])
        if not len(passes):
            return passes
        ages = np.arange(self._passed, self._passed + len(passes) + 1)
        self._passed += len(passes)
        passes.horizons[:] = ages[:-1] * _whole_steps(ages, self._redundancy.mixed)

        fronts = np.maximum(np.maximum.accumulate(passes.chunks), self._front)
        earnings = _whole_steps(ages, self._redundancy.repairs) + self._filling(fronts, ages)
        earners = np.repeat(np.arange(len(passes)), earnings)
        earned = np.concatenate([self._earned, passes.chunks[earners]])
        self._front = int(fronts[-1])
        if self._passed == self._block.layout.k:
            self._tail = self._redundancy.tail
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

    def _filling(self, fronts: Columns, ages: NDArray[np.int64]) -> NDArray[np.intp] | int:
        """The repairs that each packet earns for the free pivots that the window leaves behind with it."""
        stride = self._block.layout.stride
        pivots = np.arange(self._front * stride, fronts[-1] * stride)
        leaving = np.searchsorted(fronts * stride, pivots, side="right")
        free = self._block.basis.band.ages[pivots] > ages[leaving]
        if not (self._redundancy.repairs and free.any()):
            return 0
        # After an outage the window jumps, and there is nothing to make repairs from for most that it skips.
        steps = np.minimum(np.bincount(leaving[free], minlength=len(fronts)), stride)
        given_up = self._given_up + np.concatenate([[0], steps.cumsum()])
        self._given_up = int(given_up[-1])
        return _whole_steps(given_up, 1 + self._redundancy.repairs)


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

    def close(self) -> None:
        """The random order has no tail."""

    def tail(self, most: int) -> Plan:
        return draw(self._layout, 0, self._rng)


def draw(layout: Layout, count: int, rng: np.random.Generator) -> Plan:
    """The paper's rule: a uniform chunk, and a uniform combination of what is held of it."""
    return Plan.repairs(rng.integers(layout.chunks, size=count, dtype=np.int32))


def relay_planner(
    block: Block, loss: float | None, burst: int, rng: np.random.Generator, lean: bool = False
) -> Planner:
    if block.layout.order == "random":
        return RandomPlanner(block.layout, loss or 0.0, random_quota(block.layout, loss or 0.0, burst), rng)
    return SweepPlanner(block, sweep_redundancy(block.layout, loss, burst, lean))


def source_plan(
    block: Block, loss: float | None, burst: int, rng: np.random.Generator, lean: bool = False
) -> Plan:
    """All that a source sends of a block."""
    if block.layout.order == "random":
        return draw(block.layout, random_quota(block.layout, loss or 0.0, burst), rng)
    planner = relay_planner(block, loss, burst, rng, lean)
    return Plan.join([planner.answer(np.arange(block.layout.k, dtype=np.int32)), planner.tail(planner.owed)])


def _whole_steps(counts: NDArray[np.int64], rate: float) -> NDArray[np.intp]:
    """By how many whole units `count * rate` grows from each count to the next."""
    totals = (counts * rate).astype(np.int64)
    return (totals[1:] - totals[:-1]).astype(np.intp)  # np.repeat takes nothing wider than a pointer
