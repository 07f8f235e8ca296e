"""One block's way down a line on a given schedule, through the same classes as in the daemons.

Nothing flows upstream, so the links can be run one after another, each as a single batch. A node first
absorbs all that it will ever receive. Its rows remember their ages, so each packet that it sends can still be
confined to the rows that it held at the time.

In the random order a node fills every slot. In the sweep order it queues what its planner asks for as packets
arrive; a slot takes the head of the queue, and goes unused if the queue is empty. A sweeping relay also puts
its arrivals back in order, or its repairs would cover rows that have not come yet.
"""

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


class Delivery(NamedTuple):
    """What reaches the receiver, in order of arrival."""

    packets: Packets
    times: Floats
    is_all: bool  # no longer schedule would bring more


class _NodeState(NamedTuple):
    """A node's rows, in the order in which they came."""

    block: Block
    pivots: Columns
    times: Floats


def carry(
    layout: Layout, redundancy: Redundancy | None, source: Bytes, schedule: Schedule, seed: int
) -> Delivery:
    """Send `source` down the line: in the sweep order with this redundancy, or in the random with None."""
    pivots = np.arange(layout.k, dtype=np.int32)
    node = _NodeState(Block.at_source(layout, source), pivots, np.full(layout.k, -np.inf))
    is_all = redundancy is not None
    for number, link in enumerate(schedule.links, 1):
        # A generator for each use, so that a longer schedule starts with the very same packets.
        chunk_rng, mask_rng = (np.random.default_rng([seed, number, use]) for use in range(2))
        if redundancy is None:
            plan, arrived = draw(layout, len(link.sent), chunk_rng), link.arrived
            if number > 1:
                plan.horizons[:] = node.times.searchsorted(link.sent, "right")
        else:
            plan, ready = _sweep(node, redundancy)
            slots = _first_come_first_served(ready, link.sent)
            is_all &= len(slots) == len(plan)
            plan, arrived = plan[: len(slots)], link.arrived[slots]

        survives = ~np.isnan(arrived)
        packets, times = node.block.emit(plan[survives], mask_rng), arrived[survives]
        to_relay = number < len(schedule.links)
        if to_relay and redundancy is not None:
            times = np.maximum.accumulate(times)
        order = times.argsort(kind="stable")[: np.count_nonzero(times <= schedule.until)]
        is_all &= len(order) == len(times)
        packets, times = packets[order], times[order]
        if to_relay:
            block = Block.at_relay(layout, source.shape[1])
            pivots = block.absorb(packets)
            node = _NodeState(block, pivots[pivots >= 0], times[pivots >= 0])
    return Delivery(packets, times, is_all)


def _sweep(node: _NodeState, redundancy: Redundancy) -> tuple[Plan, Floats]:
    """The plan that answering each row as it came would give, and when each of its packets is ready."""
    planner = SweepPlanner(node.block, redundancy)
    plan = Plan.join([planner.answer(node.pivots), planner.tail(planner.owed)])
    is_repair = plan.leads == NO_LEAD
    fronts = np.maximum.accumulate(np.where(is_repair, 0, plan.chunks))
    # A repair of the latest chunk waits for the next row, which shows that the sweep has left that chunk.
    ranks = np.minimum(np.cumsum(~is_repair) + (is_repair & (plan.chunks == fronts)), len(node.pivots))
    plan.horizons[is_repair] = ranks[is_repair]
    order = ranks.argsort(kind="stable")
    return plan[order], node.times[ranks[order] - 1]


def _first_come_first_served(ready: Floats, slot_times: Floats) -> Integers:
    """The slot of each queued packet, for as many as find one."""
    places = np.arange(len(ready))
    slots: Integers = np.maximum.accumulate(slot_times.searchsorted(ready) - places) + places
    return slots[slots < len(slot_times)]
