"""The section of feedback that describes a network which is not a line.

A line is told as a list of hops and one receipt. A mesh is told as links between numbered nodes, and a
receipt for each receiver. That may be more than a datagram holds, so a report may carry any part of it, and
the reader keeps the latest that it has heard of each link and receiver.
"""

import struct

from occnet.errors import MalformedError
from occnet.limits import MAX_NEXT_HOPS
from occnet.wire.feedback.fields import HOP, MICROSECOND, MOST, USUAL_SIZE, microseconds, pack_hop, parse_hop
from occnet.wire.feedback.reports import LinkId, MeshLink, MeshReport, Outlook
from occnet.wire.header import NONCE_SIZE, pack_rate, parse_rate
from occnet.wire.varint import Reader, pack_varints

_HEAD = struct.Struct(">IH")
_LINK = struct.Struct(">IBBBIIB")
_LONGEST_NAME = 80
_USUAL_QUEUE = 7  # bytes of a link's entry among the queues


def pack_mesh(mesh: MeshReport) -> bytes:
    rate, backlog, rtt = mesh.outlook
    return b"".join(
        [
            _HEAD.pack(mesh.node, pack_rate(rate or None)),
            pack_varints(microseconds(backlog), microseconds(rtt), mesh.is_partial, len(mesh.links)),
            *map(_pack_link, mesh.links),
            *(pack_varints(len(receipt)) + receipt for receipt in mesh.receipts),
        ]
    )


def parse_mesh(body: bytes) -> MeshReport:
    reader = Reader(body, "the map of the network")
    node, rate = _HEAD.unpack(reader.take(_HEAD.size))
    backlog, rtt, is_partial, count = reader.varints(4)
    links = tuple(_parse_link(reader) for _ in range(count))
    receipts = []
    while not reader.is_over:
        receipts.append(reader.take(reader.varints(1)[0]))
        if not NONCE_SIZE <= len(receipts[-1]) <= USUAL_SIZE:
            raise MalformedError("the map of the network has an impossible receipt")
    outlook = Outlook(parse_rate(rate) or 0.0, *(min(MOST, time) * MICROSECOND for time in (backlog, rtt)))
    return MeshReport(node, outlook, links, tuple(receipts), bool(is_partial))


def size_of(entry: MeshLink | bytes) -> int:
    """About what a link or a receipt adds to a report."""
    if isinstance(entry, bytes):
        return len(entry) + 2
    return _LINK.size + HOP.size + _USUAL_QUEUE + len(_pack_name(entry.name))


def _pack_name(name: str) -> bytes:
    """A long name keeps its end, where the port is."""
    return name.encode("utf-8", "replace")[-_LONGEST_NAME:]


def _pack_link(link: MeshLink) -> bytes:
    name = _pack_name(link.name)
    fixed = _LINK.pack(*link.id, link.siblings, link.branch, link.end, link.stamp, len(name))
    return fixed + name + pack_hop(link.hop)


def _parse_link(reader: Reader) -> MeshLink:
    start, position, siblings, branch, end, stamp, size = _LINK.unpack(reader.take(_LINK.size))
    if not branch <= position < siblings <= MAX_NEXT_HOPS or size > _LONGEST_NAME:
        raise MalformedError("the map of the network has an impossible link")
    name = reader.take(size).decode("utf-8", "replace")
    hop = parse_hop(reader.take(HOP.size))
    return MeshLink(LinkId(start, position), siblings, branch, end, stamp, name, hop)
