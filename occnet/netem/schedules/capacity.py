"""The capacity of a schedule: the most packets that any code could carry from the source to the receiver.

It is the min-cut of the paper's graph, in which a transmission is an edge of capacity 1 and a node's memory
is unlimited. On a line the maximum flow can be built link by link, with no search for augmenting paths.

Suppose the flow's units reach a node at known times. A set of its transmissions can carry distinct units
exactly if, at every time, no more of them have been sent than units have come. Such sets form a matroid, so
the greedy choice is the best in every respect at once: no other set is larger, and none has an earlier i-th
arrival, for any i. Earlier arrivals never hurt the next link, so the choice is also best for the whole line.
"""

import heapq
from collections.abc import Sequence

import numpy as np

from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.ticks import Floats


def _carry(supply: Floats, link: LinkSchedule) -> Floats:
    delivered = ~np.isnan(link.arrived)
    units_in_hand = supply.searchsorted(link.sent[delivered], "right")
    chosen: list[float] = []  # arrivals, negated: the latest is on top
    for units, arrival in zip(units_in_hand.tolist(), (-link.arrived[delivered]).tolist(), strict=True):
        if len(chosen) < units:
            heapq.heappush(chosen, arrival)
        else:
            heapq.heappushpop(chosen, arrival)
    return np.sort(-np.array(chosen, np.float64))


def flow_arrivals(links: Sequence[LinkSchedule]) -> list[Floats]:
    """For each link, the sorted times at which the units of a maximum flow reach its far end.

    The number of them up to a time is the capacity of the line up to that link and that time.
    """
    flows: list[Floats] = []
    for link in links:
        flows.append(_carry(flows[-1], link) if flows else np.sort(link.arrived[~np.isnan(link.arrived)]))
    return flows


def capacity(links: Sequence[LinkSchedule]) -> int:
    """The min-cut of a line of one or more links."""
    return len(flow_arrivals(links)[-1])
