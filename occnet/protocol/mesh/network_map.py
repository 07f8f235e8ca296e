"""What a node knows of the network beyond it, for one transfer: its links, and the receivers' receipts."""

from collections.abc import Iterable, Iterator

import numpy as np

from occnet.limits import MAX_MESH_LINKS
from occnet.wire.feedback import MeshLink, MeshReport, Outlook, TransferReport
from occnet.wire.feedback.mesh import size_of
from occnet.wire.header import NONCE_SIZE

UNKNOWN_NODE = 0

# What a report gives to the map. The rest of its datagram is for pivot sets.
_REPORT_ROOM = 760

_BYTES_PER_LINK = 700  # in memory


def receiver_of(receipt: bytes) -> int:
    """A receiver's number in the map. It is part of the receipt's nonce, so the seal vouches for it."""
    return int.from_bytes(receipt[:4]) or 1


class NetworkMap:
    """Entries stay until newer ones replace them, so a silent link still shows what lay beyond it."""

    def __init__(self, root: int = UNKNOWN_NODE) -> None:
        self.root = root
        self.receipts: dict[int, bytes] = {}  # sealed, by receiver
        self._links: dict[int, dict[int, MeshLink]] = {}  # by start, and by position there

    @classmethod
    def joining(cls, root: int, own: Iterable[MeshLink], beyond: Iterable["NetworkMap"]) -> "NetworkMap":
        """A node's own links and what lies beyond each. Where paths meet, the later news holds."""
        joined = cls(root)
        for other in beyond:
            for link in other.links():
                known = joined._links.get(link.id.start, {}).get(link.id.position)
                if not known or known.stamp < link.stamp:
                    joined._put(link)
            for node, receipt in other.receipts.items():
                joined.receipts[node] = max(receipt, joined.receipts.get(node, b""), key=_nonce)
        joined._links.pop(root, None)
        for link in own:
            joined._put(link)
        joined._keep_reachable()
        return joined

    def hear(self, report: TransferReport) -> None:
        mesh = report.mesh or _as_mesh(report)
        if not mesh.is_partial:
            self._links.clear()
        self.root = mesh.node
        for link in mesh.links:
            self._put(link)
        self.receipts.update((receiver_of(receipt), receipt) for receipt in mesh.receipts)
        # Parts come in any order, so an entry that nothing leads to yet is kept while there is room.
        if max(len(self.receipts), sum(map(len, self._links.values()))) > 2 * MAX_MESH_LINKS:
            self._keep_reachable()

    @property
    def held_bytes(self) -> int:
        return _BYTES_PER_LINK * sum(map(len, self._links.values())) + sum(map(len, self.receipts.values()))

    def leaving(self, node: int) -> list[MeshLink]:
        """All of a node's links in order, or none while any of them has yet to be heard of."""
        links = self._links.get(node, {})
        if any(link.siblings != len(links) for link in links.values()):
            return []
        return [links[position] for position in range(len(links))]

    def links(self) -> Iterator[MeshLink]:
        return (link for links in self._links.values() for link in links.values())

    def report(self, outlook: Outlook, rng: np.random.Generator) -> MeshReport:
        """As much as fits, from a random place on, so that no pattern of loss can starve any part."""
        entries: list[MeshLink | bytes] = [*self.links(), *self.receipts.values()]
        used = np.cumsum([size_of(entry) for entry in entries])
        if is_partial := bool(used[-1] > _REPORT_ROOM):
            first = int(rng.integers(len(entries)))
            entries = entries[first:] + entries[:first]
            used = np.cumsum([size_of(entry) for entry in entries])
            del entries[max(1, int(used.searchsorted(_REPORT_ROOM, side="right"))) :]
        links = tuple(entry for entry in entries if isinstance(entry, MeshLink))
        receipts = tuple(entry for entry in entries if isinstance(entry, bytes))
        return MeshReport(self.root, outlook, links, receipts, is_partial)

    def _put(self, link: MeshLink) -> None:
        self._links.setdefault(link.id.start, {})[link.id.position] = link

    def _keep_reachable(self) -> None:
        """The nearest links are kept, up to the limit."""
        kept: dict[int, dict[int, MeshLink]] = {}
        reached, count = [self.root], 0
        for node in reached:
            if node not in kept and (links := self._links.get(node)) and count + len(links) <= MAX_MESH_LINKS:
                kept[node], count = links, count + len(links)
                reached += [link.end for link in links.values()]
        self._links = kept
        self.receipts = {node: self.receipts[node] for node in reached if node in self.receipts}


def _nonce(receipt: bytes) -> bytes:
    """It ends in a counter."""
    return receipt[:NONCE_SIZE]


def _as_mesh(line: TransferReport) -> MeshReport:
    """A line's relays have no numbers and no names of their own, so they are numbered by their places."""
    receipts = (line.receipt,) if len(line.receipt) >= NONCE_SIZE else ()
    nodes = [*range(2, len(line.hops) + 2), receiver_of(line.receipt) if receipts else UNKNOWN_NODE]
    links = tuple(
        MeshLink.alone(start, end, hop) for start, end, hop in zip(nodes, nodes[1:], line.hops, strict=False)
    )
    return MeshReport(nodes[0], line.outlook, links, receipts)
