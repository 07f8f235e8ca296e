"""The parts of feedback that both versions write alike, and the rule for cutting a long report."""

import struct
from collections.abc import Iterator

from occnet.errors import MalformedError
from occnet.wire.feedback.reports import ALL_BLOCKS, HopReport, HopState
from occnet.wire.header import pack_rate, parse_rate

HOP = struct.Struct(">BBHHHHI")
MICROSECOND = 1e-6
MOST = 0xFFFF_FFFF

# Fits the smallest IPv6 link, with any tag.
USUAL_SIZE = 1200
_LEAST_ROOM_FOR_PIVOTS = 300


def split(sizes: dict[int, int], fixed: int) -> Iterator[tuple[range, list[int]]]:
    """Adjoining ranges that cover every block, each with the listed blocks in it, which fit one datagram.

    `sizes` has the bytes that each listed block takes, and `fixed` is the size of the rest of a datagram.
    """
    room = max(USUAL_SIZE - fixed, _LEAST_ROOM_FOR_PIVOTS)
    first, used = 0, 0
    listed: list[int] = []
    for block, size in sorted(sizes.items()):
        if listed and used + size > room:
            yield range(first, block), listed
            first, used, listed = block, 0, []
        listed.append(block)
        used += size
    yield range(first, ALL_BLOCKS), listed


def pack_hop(hop: HopReport) -> bytes:
    busy, loss = round(hop.busy * 0xFF), round(hop.loss * 0xFFFF)
    rates = pack_rate(hop.capacity), pack_rate(hop.rate)
    return HOP.pack(hop.state, busy, loss, *rates, hop.max_payload, microseconds(hop.rtt))


def parse_hop(data: bytes) -> HopReport:
    state, busy, loss, *codes, max_payload, rtt = HOP.unpack(data)
    if state > max(HopState):
        raise MalformedError("a hop is in an unknown state")
    capacity, rate = (parse_rate(code) or 0.0 for code in codes)
    return HopReport(
        HopState(state), busy / 0xFF, loss / 0xFFFF, capacity, rate, max_payload, rtt * MICROSECOND
    )


def microseconds(seconds: float) -> int:
    return min(MOST, round(seconds / MICROSECOND))
