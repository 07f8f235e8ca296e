"""Some blocks' way down a line on a given schedule, through the same classes as in the daemons.

Nothing flows upstream, so the links can be run one after another, each as a single batch. A node first
absorbs all that it will ever receive. Its rows remember their ages, so each packet that it sends can still be
confined to the rows that it held at the time.

In the random order a node fills every slot. In the sweep order it queues what its planner asks for as packets
arrive; a slot takes the head of the queue, and goes unused if the queue is empty. A sweeping relay also puts
its arrivals back in order, or its repairs would cover rows that have not come yet. Blocks follow each other
through the same queue, and a relay closes one that has fallen short when the next begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from occnet.coding.band import NO_LEAD, Columns
from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.orders import SweepPlanner, draw
from occnet.coding.packets import Packets, Plan
from occnet.coding.redundancy import Redundancy
from occnet.datagrams import Bytes
from occnet.lab.simulation.traffic import Schedule
from occnet.netem.ticks import Floats, Integers


class SentBlock(NamedTuple):
    """One block: in the sweep order with this redundancy, or in the random order with None."""

    layout: Layout
    redundancy: Redundancy | None
    symbols: Bytes


class ReceivedBlock(NamedTuple):
    """What reaches a node of one block, in order of arrival."""

    packets: Packets
    times: Floats


class _NodeState(NamedTuple):
    """A node's rows of one block, in the order in which they came."""

    block: Block
    pivots: Columns
    times: Floats


def carry(sources: Sequence[SentBlock], schedule: Schedule, seed: int) -> tuple[list[ReceivedBlock], bool]:
    """What the receiver gets of each block, and whether that is all that any longer schedule would bring."""
    nodes = [
        _NodeState(
            Block.at_source(layout, symbols), np.arange(layout.k, dtype=np.int32), np.full(layout.k, -np.inf)
        )
        for layout, _, symbols in sources
    ]
    redundancies = [source.redundancy for source in sources if source.redundancy]
    is_all = bool(redundancies)
    for number, link in enumerate(schedule.links, 1):
        # A generator for each use, so that a longer schedule starts with the very same packets.
        chunk_rng, mask_rng = (np.random.default_rng([seed, number, use]) for use in range(2))
        to_relay = number < len(schedule.links)
        if redundancies:
            plans, ready = _sweep_in_turn(nodes, redundancies, is_all)
            slots = _first_come_first_served(ready, link.sent)
            is_all &= len(slots) == len(ready)
            arrived = link.arrived[slots]
            if to_relay:
                arrived = np.where(np.isnan(arrived), np.nan, np.fmax.accumulate(arrived))
        else:
            plans, arrived = [draw(sources[0].layout, len(link.sent), chunk_rng)], link.arrived
            if number > 1:
                plans[0].horizons[:] = nodes[0].times.searchsorted(link.sent, "right")

        is_all &= not (arrived > schedule.until).any()
        arrivals = np.split(arrived, np.cumsum([len(plan) for plan in plans[:-1]], dtype=np.intp))
        deliveries = [
            _deliver(node.block, plan, times, schedule.until, mask_rng)
            for node, plan, times in zip(nodes, plans, arrivals, strict=True)
        ]
        if to_relay:
            nodes = [_absorb(node.block, each) for node, each in zip(nodes, deliveries, strict=True)]
    return deliveries, is_all


def _deliver(
    block: Block, plan: Plan, arrived: Floats, until: float, rng: np.random.Generator
) -> ReceivedBlock:
    survives = ~np.isnan(arrived)
    packets, times = block.emit(plan[: len(arrived)][survives], rng), arrived[survives]
    order = times.argsort(kind="stable")[: np.count_nonzero(times <= until)]
    return ReceivedBlock(packets[order], times[order])


def _absorb(upstream: Block, delivery: ReceivedBlock) -> _NodeState:
    block = Block.at_relay(upstream.layout, upstream.symbol_size)
    pivots = block.absorb(delivery.packets)
    return _NodeState(block, pivots[pivots >= 0], delivery.times[pivots >= 0])


def _sweep_in_turn(
    nodes: Sequence[_NodeState], redundancies: Sequence[Redundancy], has_all: bool
) -> tuple[list[Plan], Floats]:
    """Each block's plan, and when each packet of them all is ready."""
    plans, ready = [], []
    for index, (node, redundancy) in enumerate(zip(nodes, redundancies, strict=True)):
        closed_at = next((later.times[0] for later in nodes[index + 1 :] if len(later.times)), None)
        if closed_at is None and has_all and len(nodes) > 1 and len(node.times):
            closed_at = node.times[-1]
        plan, times = _sweep(node, redundancy, closed_at)
        plans.append(plan)
        ready.append(times)
    return plans, np.concatenate(ready)


def _sweep(node: _NodeState, redundancy: Redundancy, closed_at: float | None) -> tuple[Plan, Floats]:
    """The plan that answering each row as it came would give, and when each of its packets is ready."""
    planner = SweepPlanner(node.block, redundancy)
    plan = Plan.join([planner.answer(node.pivots), planner.tail(planner.owed)])
    is_repair = plan.leads == NO_LEAD
    fronts = np.maximum.accumulate(np.where(is_repair, 0, plan.chunks))
    # A repair of the latest chunk waits for the next row, which shows that the sweep has left that chunk.
    ranks = np.minimum(np.cumsum(~is_repair) + (is_repair & (plan.chunks == fronts)), len(node.pivots))
    plan.horizons[is_repair] = ranks[is_repair]
    order = ranks.argsort(kind="stable")
    if closed_at is not None:
        planner.close()
    tail = planner.tail(planner.owed)
    ready = np.concatenate([node.times[ranks[order] - 1], np.full(len(tail), closed_at or 0.0)])
    return Plan.join([plan[order], tail]), ready


def _first_come_first_served(ready: Floats, slot_times: Floats) -> Integers:
    """The slot of each queued packet, for as many as find one."""
    places = np.arange(len(ready))
    slots: Integers = np.maximum.accumulate(slot_times.searchsorted(ready) - places) + places
    return slots[slots < len(slot_times)]
