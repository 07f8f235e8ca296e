"""Which node sends to which, and over what kind of link. It needs nothing but the standard library.

A topology is a graph without loops whose node 0 is the sender. A node that no link leaves is a receiver, and
the rest are relays. The options of each node follow from the graph: next hops that lead to the same receivers
are paths, which share the work, and next hops that lead to different receivers get copies.
"""

import graphlib
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

from occnet.errors import UsageError
from occnet.limits import MAX_HOPS, MAX_NEXT_HOPS

SENDER = 0


class Impairment(NamedTuple):
    """What the shim does to the packets that go down a link."""

    netem: str = ""
    trace: Path | None = None
    schedule: Path | None = None


class Link(NamedTuple):
    """From one node to another, by their numbers."""

    start: int
    end: int
    forward: Impairment = Impairment()
    back: str = ""  # a netem spec for the answers


@dataclass(frozen=True)
class Topology:
    """Nodes and links are known by their positions in `names` and `links`."""

    names: tuple[str, ...]
    links: tuple[Link, ...]
    forwarders: frozenset[int] = frozenset()  # relays that do not recode, and only stand for a link

    @classmethod
    def line(cls, forward: Sequence[Impairment], back: Sequence[str]) -> Self:
        if not 1 <= len(forward) <= MAX_HOPS:
            raise UsageError(f"a line has from 1 to {MAX_HOPS} links")
        names = "sender", *(f"relay{number}" for number in range(1, len(forward))), "receiver"
        ways = enumerate(zip(forward, back, strict=True))
        return cls(names, tuple(Link(index, index + 1, *both) for index, both in ways))

    @classmethod
    def of(cls, links: Mapping[tuple[str, str], str]) -> Self:
        """From a netem spec, for both ways, for each pair of names. The first name is the sender's."""
        names = tuple(dict.fromkeys(name for pair in links for name in pair))
        ends = [(names.index(start), names.index(end), spec) for (start, end), spec in links.items()]
        return cls(names, tuple(Link(start, end, Impairment(spec), spec) for start, end, spec in ends))

    def __post_init__(self) -> None:
        for node in self.last_first:
            if (count := sum(map(len, self.destinations(node)))) > MAX_NEXT_HOPS:
                raise UsageError(f"{count} links leave {self.names[node]}, and the limit is {MAX_NEXT_HOPS}")
        if self.longest_path > MAX_HOPS:
            raise UsageError(f"a path has {self.longest_path} links, and the limit is {MAX_HOPS}")
        if not self.is_line and any(link.forward.schedule for link in self.links):
            raise UsageError(
                "a schedule describes a line, so it cannot be used with several paths or receivers"
            )

    @property
    def longest_path(self) -> int:
        """In links. Forwarders add none."""
        lengths: dict[int, int] = {}
        for node in self.last_first:
            onward = (
                lengths[self.links[link].end] + (node not in self.forwarders) for link in self.leaving(node)
            )
            lengths[node] = max(onward, default=0)
        return lengths[SENDER]

    @property
    def is_line(self) -> bool:
        return self.longest_path == len(self.links)

    @property
    def nodes(self) -> range:
        return range(len(self.names))

    @cached_property
    def receivers(self) -> list[int]:
        return [node for node in self.nodes if not self.leaving(node)]

    @cached_property
    def last_first(self) -> list[int]:
        """Each node after all that it sends to: the order in which to start them."""
        next_hops = {node: [self.links[link].end for link in self.leaving(node)] for node in self.nodes}
        try:
            return list(graphlib.TopologicalSorter(next_hops).static_order())
        except graphlib.CycleError as error:
            loop = " > ".join(self.names[node] for node in reversed(error.args[1]))
            raise UsageError(f"the links make a loop: {loop}") from None

    @cached_property
    def schedules(self) -> dict[int, Path]:
        """The files that the links of a line replay, by the link's number from 1 at the sender."""
        nodes = reversed(self.last_first[1:]) if self.is_line else ()
        files = (self.links[self.leaving(node)[0]].forward.schedule for node in nodes)
        return {number: file for number, file in enumerate(files, 1) if file}

    def link_number(self, node: int) -> int:
        """Of the link that a node of a line sends on."""
        return len(self.names) - self.last_first.index(node)

    def role(self, node: int) -> str:
        return "sender" if node == SENDER else "receiver" if node in self.receivers else "relay"

    def leaving(self, node: int) -> list[int]:
        return [index for index, link in enumerate(self.links) if link.start == node]

    def entering(self, node: int) -> list[int]:
        return [index for index, link in enumerate(self.links) if link.end == node]

    def destinations(self, node: int) -> list[list[int]]:
        """The links that leave a node, in groups of paths: its `--to`, and then each `--copy-to`."""
        groups: dict[frozenset[int], list[int]] = {}
        for link in self.leaving(node):
            reached = self._reached[self.links[link].end]
            for other, links in groups.items():
                if other != reached and other & reached:
                    first, second = (self.names[self.links[each].end] for each in (links[0], link))
                    shared, own = (self.names[min(nodes)] for nodes in (other & reached, other ^ reached))
                    raise UsageError(
                        f"{self.names[node]} sends to {first} and {second}, which both lead to {shared}, but "
                        f"only one to {own}; next hops must share all their receivers or none"
                    )
            groups.setdefault(reached, []).append(link)
        return list(groups.values())

    def min_cut(self, capacities: Sequence[float], receiver: int) -> float:
        """The most that can flow to a receiver, given each link's capacity (Edmonds and Karp)."""
        spare: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for link, capacity in zip(self.links, capacities, strict=True):
            spare[link.start][link.end] += capacity
        total = 0.0
        while steps := _shortest_path(spare, receiver):
            flow = min(spare[start][end] for start, end in steps)
            if flow == math.inf:
                return flow
            for start, end in steps:
                spare[start][end] -= flow
                spare[end][start] += flow
            total += flow
        return total

    def with_forwarders(self) -> Self:
        """The same network, in which the links of any one node are impaired alike in each direction.

        A node's shim treats all its neighbours the same. So where its links differ, it leaves them clean, and
        a forwarder on each link does the impairing. Nodes and links keep their positions.
        """
        names, links = list(self.names), list(self.links)
        for index, link in enumerate(self.links):
            forward_differs = _differ(self.links[other].forward for other in self.leaving(link.start))
            back_differs = _differ(self.links[other].back for other in self.entering(link.end))
            if (forward_differs and link.forward != Impairment()) or (back_differs and link.back):
                forward = (Impairment(), link.forward) if forward_differs else (link.forward, Impairment())
                back = (link.back, "") if back_differs else ("", link.back)
                links[index] = Link(link.start, len(names), forward[0], back[0])
                links.append(Link(len(names), link.end, forward[1], back[1]))
                names.append(f"{self.names[link.start]}.{self.names[link.end]}")
        added = frozenset(range(len(self.names), len(names)))
        return replace(self, names=tuple(names), links=tuple(links), forwarders=self.forwarders | added)

    @cached_property
    def _reached(self) -> dict[int, frozenset[int]]:
        """The receivers to which each node leads."""
        reached: dict[int, frozenset[int]] = {}
        for node in self.last_first:
            onward = [reached[self.links[link].end] for link in self.leaving(node)]
            reached[node] = frozenset().union(*onward) if onward else frozenset([node])
        return reached


def _differ(things: Iterable[object]) -> bool:
    return len(set(things)) > 1


def _shortest_path(spare: Mapping[int, Mapping[int, float]], goal: int) -> list[tuple[int, int]]:
    """Its steps from the sender, over links with capacity to spare, or none."""
    paths: dict[int, list[tuple[int, int]]] = {SENDER: []}
    queue = [SENDER]
    for start in queue:
        for end, capacity in spare[start].items():
            if capacity > 0 and end not in paths:
                paths[end] = [*paths[start], (start, end)]
                queue.append(end)
    return paths.get(goal, [])
