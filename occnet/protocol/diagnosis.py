"""Puts what the hops report into words that say what to do."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from occnet.datagrams import ETHERNET_HEADER
from occnet.limits import MAX_HOPS, MAX_TUNNELS
from occnet.protocol.node import Route
from occnet.wire.feedback import HopReport, HopState

if TYPE_CHECKING:  # a sender of files starts sooner without it
    from occnet.wire.stream.status import TunnelOutlook

# Probes are small and data is not, so a link that passes only the one has an MTU problem.
_LOSS_OF_A_BLACK_HOLE = 0.6

# Both are read by the operator of a receiver, the first in the log of an older one.
OLDER_RECEIVER = (
    "this transfer is in wire version 2, which this receiver or a relay before it does not speak; "
    "upgrade them, or send with --wire 1"
)
OLDER_RELAY = (
    "a transfer was announced and never came: a relay before this node speaks only wire version 1; "
    "upgrade it, or send with --wire 1"
)
NOT_AN_EXIT = "refusing a tunnel: this node receives files, and a tunnel needs `occnet tunnel exit`"


def explain_refusal(state: HopState, index: int, route: Route, keyed: bool, name: str = "") -> str:
    """`name` is the refusing node's address, if the reports tell it."""
    node = name or far_end(index, route)
    if state == HopState.SILENT:
        return f"no answer from {node}"
    if state == HopState.LOOP:
        return f"there is a loop: the chain runs in a circle back to {node}"
    if state == HopState.OTHER_KEY:
        if index or keyed:
            return f"{node} has another key, or none; give every node the same --key, or its relays' key"
        return f"{node} takes only packets sent with its key; give --key"
    if state == HopState.BLOCK_TOO_LARGE:
        return f"{node} refuses blocks this large; lower --k or --chunks, or raise its --memory"
    if state == HopState.OLDER_VERSION:
        return f"{node} speaks only wire version 1"
    if state == HopState.NOT_SERVED:
        return f"{node} is a tunnel's exit, and takes no files"
    if state == HopState.BUSY:
        return f"{node} has too many transfers open"
    return f"the chain is longer than {MAX_HOPS} links, or runs in a circle"


def explain_outlook(outlook: "TunnelOutlook", route: Route, keyed: bool, own_link: int = 1) -> str:
    """Why a tunnel does not work, for the node that sends on `route` as link number `own_link`."""
    index = outlook.link - 1 if outlook.link > own_link else 0
    node = far_end(index, route)
    match outlook.state:
        case HopState.ANSWERING:
            return "no answer from the exit"
        case HopState.SILENT:
            return f"no answer from {node}" + (f" ({route.trouble})" if route.trouble and not index else "")
        case HopState.OLDER_VERSION:
            return f"{node} speaks only wire version 1, which has no tunnels; upgrade it"
        case HopState.NOT_SERVED:
            return f"{node} takes no tunnels: it is a receiver of files, or a relay with --no-recode"
        case HopState.BUSY:
            return f"{node} has reached its limit of {MAX_TUNNELS} tunnels"
    return explain_refusal(outlook.state, index, route, keyed)


def explain_stall(
    hops: Sequence[HopReport], route: Route, ever_answered: bool, forged: bool, names: Sequence[str]
) -> str:
    if not ever_answered or hops[0].state == HopState.SILENT:
        return f"no answer from {route.name}" + (f" ({route.trouble})" if route.trouble else "")
    for index, hop in enumerate(hops):
        if hop.state == HopState.SILENT or not hop.rtt:
            return f"no answer from {names[index] or far_end(index, route)}"
    if forged:
        return "the receiver's confirmations do not verify; it has another key, or a relay is altering them"
    for link, hop in enumerate(hops, 1):
        if hop.loss > _LOSS_OF_A_BLACK_HOLE:
            return f"link {link} loses {hop.loss:.0%} of its packets; if it drops large ones, try --mtu 1280"
    return "the receiver is not taking data"


def mtu_advice(link: int, max_payload: int, packet_size: int, route: Route) -> str | None:
    if not 0 < max_payload < packet_size:
        return None
    mtu = _mtu_for(max_payload, route)
    return f"link {link} cuts each packet into fragments, which multiplies its loss; send with --mtu {mtu}"


def far_end(index: int, route: Route) -> str:
    return f"the node after relay {index} (link {index + 1})" if index else route.name


def explain_narrow_link(link: int, max_payload: int, route: Route) -> str:
    return f"link {link} is narrow, so packets are now made as with --mtu {_mtu_for(max_payload, route)}"


def _mtu_for(max_payload: int, route: Route) -> int:
    return max_payload + route.frame_overhead - ETHERNET_HEADER
