"""Reads from a map of the network which receivers a transfer is bound for.

Each branch of a node leads to receivers of its own. The paths of a branch should all lead to the same ones,
so what any of them has found counts for all, and a link that has never been answered stands for a receiver
only if no other path shows what lies there.

A receiver is known by its *routes*: the address to go on to, at each node that has several next hops. Those
stay the same when the receiver is restarted, or a relay is, with its next hops in whatever order.
"""

from collections.abc import Container
from itertools import groupby
from typing import NamedTuple

from occnet.limits import MAX_HOPS, MAX_MESH_LINKS, MAX_NEXT_HOPS
from occnet.protocol.mesh.network_map import UNKNOWN_NODE, NetworkMap
from occnet.wire.feedback import HopState, LinkId, MeshLink

Turns = tuple[str, ...]


class Endpoint(NamedTuple):
    """A receiver, or the place where the map ends short of one."""

    receiver: int  # or UNKNOWN_NODE
    routes: tuple[Turns, ...]
    way: tuple[MeshLink, ...]  # the most promising one, from the first link to the last
    entrances: tuple[MeshLink, ...]  # the last link of every way

    @property
    def is_reachable(self) -> bool:
        return all(link.hop.state == HopState.ANSWERING and link.hop.rtt for link in self.way)

    @property
    def is_interrupted(self) -> bool:
        return any(link.hop.is_down for link in self.way)

    @property
    def is_cut_off(self) -> bool:
        """Unlike one that has not answered just yet."""
        return any(link.hop.state != HopState.ANSWERING for link in self.way)

    @property
    def is_for_tunnels(self) -> bool:
        return any(link.hop.state == HopState.NOT_SERVED for link in self.way)

    def after(self, link: MeshLink) -> "Endpoint":
        """As the node at the start of that link sees it."""
        turn = (link.name,) if link.siblings > 1 else ()
        routes = tuple(turn + route for route in self.routes)
        return Endpoint(self.receiver, routes, (link, *self.way), self.entrances or (link,))

    def joined(self, other: "Endpoint") -> "Endpoint":
        return Endpoint(
            self.receiver,
            (self.routes + other.routes)[:MAX_NEXT_HOPS],
            min(self, other, key=_trouble).way,
            tuple(dict.fromkeys(self.entrances + other.entrances)),
        )


class MapWalk:
    """One walk over the map. `receivers` are the nodes whose receipts have been verified."""

    def __init__(self, network: NetworkMap, receivers: Container[int]) -> None:
        self.conflict: str | None = None  # what is wrong with the way that the nodes are connected
        self.has_paths = self.has_unknown_paths = False
        self.links: list[tuple[int, str, MeshLink]] = []  # each with its depth and the name of its start
        self.bypassed: set[LinkId] = set()  # on paths that do not get through, where another one does
        self._network = network
        self._receivers = receivers
        self._beyond: dict[int, list[Endpoint]] = {}
        self.destinations = self._from_node(network.root, "", 1)

    @property
    def is_line(self) -> bool:
        return all(link.siblings == 1 for _, _, link in self.links)

    @property
    def is_complete(self) -> bool:
        return all(each.receiver for each in self.destinations)

    def shows(self, route: Turns) -> bool:
        """Whether the map still has every link of this route."""
        node, turns = self._network.root, list(route)
        for _ in range(2 * MAX_HOPS):
            links = self._network.leaving(node)
            if turns and len(links) > 1:
                links = [link for link in links if link.name == turns[0]]
                del turns[: len(links)]
            if not (turns and links):
                break
            node = links[0].end
        return not turns

    def _from_node(self, node: int, name: str, depth: int) -> list[Endpoint]:
        if node in self._receivers and depth > 1:
            return [Endpoint(node, ((),), (), ())]
        if node not in self._beyond:
            # This is also what a link finds that leads back here.
            self._beyond[node] = [Endpoint(UNKNOWN_NODE, ((),), (), ())]
            if depth <= 2 * MAX_HOPS and (links := self._network.leaving(node)):
                branches = [list(paths) for _, paths in groupby(links, lambda link: link.branch)]
                found = [each for paths in branches for each in self._from_paths(paths, name, depth)]
                if depth > 1:  # a relay may feed a tunnel's exit too, which is no receiver
                    found = [each for each in found if not each.is_for_tunnels] or found
                self._beyond[node] = self._without_twins(found)[:MAX_MESH_LINKS]
        return self._beyond[node]

    def _from_paths(self, links: list[MeshLink], name: str, depth: int) -> list[Endpoint]:
        views = []
        for link in links:
            self.links.append((depth, name, link))
            views.append([each.after(link) for each in self._from_node(link.end, link.name, depth + 1)])
        if len(views) == 1:
            return views[0]
        self.has_paths = True
        self._compare(links, views)
        known: dict[int, Endpoint] = {}
        for each in (each for view in views for each in view if each.receiver):
            known[each.receiver] = known[each.receiver].joined(each) if each.receiver in known else each
        reached = {receiver for receiver, each in known.items() if each.is_reachable}
        for each in (each for view in views for each in view if not each.is_reachable):
            if each.receiver in reached or (reached and not each.receiver):
                self.bypassed.update(link.id for link in each.way)
        if known and all(len(view) == 1 for view in views):
            # All lead to one place, so a restarted receiver is known again by whichever path it first shows.
            routes = tuple(route for (each,) in views for route in each.routes)[:MAX_NEXT_HOPS]
            return [each._replace(routes=routes) for each in known.values()]
        fullest = max(views, key=lambda view: (len(view), len(_receivers_in(view))))
        alike = [
            view
            for view in views
            if (len(view), _receivers_in(view)) == (len(fullest), _receivers_in(fullest))
        ]
        unknown = [each for each in fullest if not each.receiver]
        for view in alike:
            if view is not fullest:
                others = (each for each in view if not each.receiver)
                unknown = [each.joined(other) for each, other in zip(unknown, others, strict=True)]
        return [*known.values(), *unknown[: max(0, len(fullest) - len(known))]]

    def _compare(self, links: list[MeshLink], views: list[list[Endpoint]]) -> None:
        """Only paths that answer all the way count: a silent one may remember a receiver's earlier life."""
        self.has_unknown_paths |= any(not each.receiver for view in views for each in view)
        live = [
            {each.receiver: each for each in view if each.receiver and each.is_reachable} for view in views
        ]
        for link, view, own in zip(links, views, live, strict=True):
            if len(own) < len(view):
                continue
            for other_link, others in zip(links, live, strict=True):
                if others.keys() - own.keys():
                    first, second = sorted([link, other_link])
                    self.conflict = (
                        f"the paths through {first.name} and {second.name} lead to different receivers; "
                        "--to lists ways to one place, and --copy-to adds a further one"
                    )

    def _without_twins(self, found: list[Endpoint]) -> list[Endpoint]:
        """A second branch to the same receiver is no second copy, so it must not count as confirmed."""
        first: dict[int, Endpoint] = {}
        for index, each in enumerate(found):
            if each.receiver and (twin := first.setdefault(each.receiver, each)) is not each:
                self.conflict = (
                    f"the branches through {twin.way[0].name} and {each.way[0].name} lead to the same "
                    "receiver; list them together, as in --to A,B, to use them as paths"
                )
                found[index] = each._replace(receiver=UNKNOWN_NODE)
        return found


def _receivers_in(view: list[Endpoint]) -> set[int]:
    return {each.receiver for each in view if each.receiver}


def _trouble(destination: Endpoint) -> tuple[bool, bool, bool]:
    """A silent way may yet work, so a refusal is the last thing to go by."""
    is_refused = any(link.hop.state.is_refusal for link in destination.way)
    return is_refused, not destination.is_reachable, destination.is_interrupted
