"""Datagrams that travel upstream: feedback and refusals.

Feedback is a snapshot, never a change, so any one datagram that gets through replaces all earlier ones.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from occnet.errors import MalformedError
from occnet.limits import MAX_HOPS
from occnet.wire.header import NONCE, PREFIX_SIZE, pack_rate, parse_rate

# As `settled`, it says that the transfer is over. As the end of a range, that the range has none.
ALL_BLOCKS = 0xFFFF_FFFF

_LINK_REPORT = struct.Struct(">QIQIQHQII")
_TRANSFER_REPORT = struct.Struct(">IIIIIIBH")
_HOP = struct.Struct(">BBHHHHI")
_PIVOT_SET = struct.Struct(">IHH")
_FULL = 0xFFFF

# Fits the smallest IPv6 link, with any tag.
_USUAL_SIZE = 1200
_LEAST_ROOM_FOR_PIVOTS = 300

_MICROSECOND = 1e-6
_MOST = 0xFFFF_FFFF


class HopState(IntEnum):
    """How the far end of a link responds. All after the first two are reasons in a refusal."""

    ANSWERING = 0
    SILENT = 1
    OTHER_KEY = 2
    BLOCK_TOO_LARGE = 3
    BUSY = 4
    TOO_MANY_HOPS = 5
    OLDER_VERSION = 6  # it has answered a version check


class HopReport(NamedTuple):
    state: HopState
    busy: float
    loss: float
    capacity: float  # as far as the node can tell
    rate: float  # what it has sent, on average
    max_payload: int  # the largest datagram that crosses unfragmented
    rtt: float


class LinkReport(NamedTuple):
    """What an inlet has seen of one link, over all transfers."""

    previous_hop: int  # drawn afresh whenever the counts start again
    counter: int
    highest: int  # sequence number
    frontier: int  # whatever is missing up to here is lost, not late
    received: int  # up to the frontier
    unfragmented: int  # if datagrams come in fragments, the largest payload that would not; else 0
    clock: float  # when `highest` came, by the inlet's own clock
    waited: float  # since then
    reordering: float  # how late packets have come


class PivotSet(NamedTuple):
    """The pivots that a node has of one block: all below `start`, then those set in `bits`."""

    start: int
    bits: bytes

    @classmethod
    def of(cls, held: NDArray[np.bool_]) -> "PivotSet":
        start = int(held.argmin())
        return cls(start, np.packbits(held[start:], bitorder="little").tobytes().rstrip(b"\0"))

    def lacking(self, k: int) -> NDArray[np.bool_]:
        lacking = np.zeros(k, np.bool_)
        if self.start < k:
            bits = np.frombuffer(self.bits or b"\0", np.uint8)
            lacking[self.start :] = np.unpackbits(bits, count=k - self.start, bitorder="little") == 0
        return lacking


FULL = PivotSet(_FULL, b"")
EMPTY = PivotSet(0, b"")


class TransferReport(NamedTuple):
    """Where one transfer stands, at a node and beyond it."""

    settled: int  # the receiver has stored every block below this
    complete: int  # this node needs nothing of the blocks below this
    pivot_sets: dict[int, PivotSet]  # a block in `described` that is not listed is empty
    room: int  # bytes of further blocks that the node would take
    news: int  # changes when the receipt says something that should not wait
    hops: tuple[HopReport, ...]
    receipt: bytes  # sealed from end to end
    described: range = range(ALL_BLOCKS)


def split_report(report: TransferReport) -> Iterator[TransferReport]:
    """Parts that each fit a datagram, and together describe every block."""
    fixed = (
        PREFIX_SIZE
        + _LINK_REPORT.size
        + _TRANSFER_REPORT.size
        + _HOP.size * len(report.hops)
        + len(report.receipt)
    )
    room = max(_USUAL_SIZE - fixed, _LEAST_ROOM_FOR_PIVOTS)
    first, used = 0, 0
    part: dict[int, PivotSet] = {}
    for block, pivot_set in sorted(report.pivot_sets.items()):
        size = _PIVOT_SET.size + len(pivot_set.bits)
        if part and used + size > room:
            yield report._replace(pivot_sets=part, described=range(first, block))
            first, used, part = block, 0, {}
        part[block] = pivot_set
        used += size
    yield report._replace(pivot_sets=part, described=range(first, ALL_BLOCKS))


def pack_feedback(link_report: LinkReport, report: TransferReport) -> bytes:
    """What follows the prefix."""
    hops = report.hops[:MAX_HOPS]
    parts = [
        _LINK_REPORT.pack(
            link_report.previous_hop,
            link_report.counter,
            link_report.highest,
            min(_MOST, link_report.highest - link_report.frontier),
            link_report.received,
            link_report.unfragmented,
            round(link_report.clock / _MICROSECOND),
            _microseconds(link_report.waited),
            _microseconds(link_report.reordering),
        ),
        _TRANSFER_REPORT.pack(
            report.settled,
            min(ALL_BLOCKS, report.complete),
            report.described.start,
            report.described.stop,
            min(_MOST, report.room),
            report.news,
            len(hops),
            len(report.receipt),
        ),
        *map(_pack_hop, hops),
        report.receipt,
    ]
    for block, (start, bits) in report.pivot_sets.items():
        parts += _PIVOT_SET.pack(block, start, len(bits)), bits
    return b"".join(parts)


def parse_feedback(datagram: bytes) -> tuple[LinkReport, TransferReport]:
    """Takes the datagram without its tag."""
    at = PREFIX_SIZE

    def take(size: int) -> bytes:
        nonlocal at
        at += size
        if at > len(datagram):
            raise MalformedError("the feedback is cut short")
        return datagram[at - size : at]

    previous_hop, counter, highest, lag, received, unfragmented, *times = _LINK_REPORT.unpack(
        take(_LINK_REPORT.size)
    )
    link_report = LinkReport(
        previous_hop,
        counter,
        highest,
        highest - lag,
        received,
        unfragmented,
        *(t * _MICROSECOND for t in times),
    )
    settled, complete, first, stop, room, news, hop_count, receipt_size = _TRANSFER_REPORT.unpack(
        take(_TRANSFER_REPORT.size)
    )
    if hop_count > MAX_HOPS or receipt_size > _USUAL_SIZE:
        raise MalformedError("the feedback is too long")
    hops = tuple(_parse_hop(take(_HOP.size)) for _ in range(hop_count))
    receipt = take(receipt_size)
    pivot_sets = {}
    while at < len(datagram):
        block, start, size = _PIVOT_SET.unpack(take(_PIVOT_SET.size))
        pivot_sets[block] = PivotSet(start, take(size))
    return link_report, TransferReport(
        settled, complete, pivot_sets, room, news, hops, receipt, range(first, stop)
    )


def pack_refusal(nonce: bytes, reason: HopState) -> bytes:
    """What follows the prefix."""
    return nonce + bytes([reason])


def parse_refusal(datagram: bytes) -> HopState:
    if len(datagram) != NONCE.stop + 1 or not HopState.OTHER_KEY <= datagram[-1] <= max(HopState):
        raise MalformedError("the refusal gives no known reason")
    return HopState(datagram[-1])


def _pack_hop(hop: HopReport) -> bytes:
    busy, loss = round(hop.busy * 0xFF), round(hop.loss * 0xFFFF)
    rates = pack_rate(hop.capacity), pack_rate(hop.rate)
    return _HOP.pack(hop.state, busy, loss, *rates, hop.max_payload, _microseconds(hop.rtt))


def _parse_hop(data: bytes) -> HopReport:
    state, busy, loss, *codes, max_payload, rtt = _HOP.unpack(data)
    if state > max(HopState):
        raise MalformedError("a hop is in an unknown state")
    capacity, rate = (parse_rate(code) or 0.0 for code in codes)
    return HopReport(
        HopState(state), busy / 0xFF, loss / 0xFFFF, capacity, rate, max_payload, rtt * _MICROSECOND
    )


def _microseconds(seconds: float) -> int:
    return min(_MOST, round(seconds / _MICROSECOND))
