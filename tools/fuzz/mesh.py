"""Fuzzes what relays say of a mesh: the parsers, and all that a sender then makes of the map."""

from contextlib import suppress

import numpy as np

from occnet.errors import MalformedError, TransferError
from occnet.protocol.mesh.network_map import NetworkMap
from occnet.protocol.node import Context
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.roster import Roster
from occnet.protocol.sender.watchdog import Watchdog
from occnet.wire.end_to_end.receipt import Receipt
from occnet.wire.feedback import NOTHING_HEARD, HopReport, HopState, LinkId, MeshLink, MeshReport, Outlook
from occnet.wire.feedback.mesh import pack_mesh, parse_mesh
from occnet.wire.probe import Closure, ProbeBody, parse_probe

_BETWEEN = b"\xde\xad\xbe\xef"  # parts an input into reports
_HOP = HopReport(HopState.ANSWERING, 0.5, 0.1, 1e6, 1e6, 1472, 0.01)
_SENDER = 1


def maps(data: bytes) -> None:
    with suppress(MalformedError):
        parse_probe(data)
    context, beyond = Context(None, np.random.default_rng(0)), NetworkMap()
    roster = Roster(context, 1, 0.0)
    watchdog = Watchdog(context, roster, timeout=3.0)
    for now, body in enumerate(data.split(_BETWEEN)[:8]):
        with suppress(MalformedError, TransferError):
            beyond.hear(NOTHING_HEARD._replace(mesh=parse_mesh(body)))
            roster.receipts.update(dict.fromkeys(beyond.receipts, Receipt()))  # as if every seal were good
            whole = NetworkMap.joining(_SENDER, [MeshLink.alone(_SENDER, beyond.root, _HOP)], [beyond])
            pack_mesh(whole.report(Outlook(1e6, 0.0, 0.0), context.rng))
            survey = MapWalk(whole, roster.receipts)
            roster.follow(survey, now)
            watchdog.review(survey, now)
            list(roster.links_to_close())
            roster.statuses(now)


def map_seeds() -> list[bytes]:
    shape = [
        (2, 0, 2, 0, 3),
        (2, 1, 2, 0, 4),
        (3, 0, 1, 0, 5),
        (4, 0, 1, 0, 5),
        (5, 0, 2, 0, 6),
        (5, 1, 2, 1, 7),
    ]
    links = tuple(
        MeshLink(LinkId(start, at), siblings, branch, end, 0, "a:1", _HOP)
        for start, at, siblings, branch, end in shape
    )
    receipts = tuple(node.to_bytes(4) + bytes(8) for node in (6, 7))
    report = pack_mesh(MeshReport(2, Outlook(1e6, 0.1, 0.1), links, receipts))
    return [report, _BETWEEN.join([report] * 4), ProbeBody((2, 3), Closure((LinkId(5, 1),), b"end")).pack()]
