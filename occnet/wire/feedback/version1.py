"""Feedback in version 1 of the wire: fields of fixed size, all of them in every datagram."""

import struct
from collections.abc import Iterator

from occnet.errors import MalformedError
from occnet.limits import MAX_HOPS
from occnet.wire.feedback.fields import (
    HOP,
    MICROSECOND,
    MOST,
    USUAL_SIZE,
    microseconds,
    pack_hop,
    parse_hop,
    split,
)
from occnet.wire.feedback.reports import ALL_BLOCKS, LinkReport, PivotSet, TransferReport
from occnet.wire.header import PREFIX_SIZE

_LINK_REPORT = struct.Struct(">QIQIQHQII")
_TRANSFER_REPORT = struct.Struct(">IIIIIIBH")
_PIVOT_SET = struct.Struct(">IHH")


def split_report(report: TransferReport) -> Iterator[TransferReport]:
    """Parts that each fit a datagram, and together describe every block."""
    fixed = PREFIX_SIZE + _LINK_REPORT.size + _TRANSFER_REPORT.size
    fixed += HOP.size * len(report.hops) + len(report.receipt)
    sets = report.pivot_sets
    sizes = {block: _PIVOT_SET.size + len(pivot_set.bits) for block, pivot_set in sets.items()}
    for described, listed in split(sizes, fixed):
        yield report._replace(pivot_sets={block: sets[block] for block in listed}, described=described)


def pack_feedback(link_report: LinkReport, report: TransferReport) -> bytes:
    """What follows the prefix."""
    hops = report.hops[:MAX_HOPS]
    parts = [
        _LINK_REPORT.pack(
            link_report.identity,
            link_report.counter,
            link_report.highest,
            min(MOST, link_report.highest - link_report.frontier),
            link_report.received,
            link_report.unfragmented,
            round(link_report.clock / MICROSECOND),
            microseconds(link_report.waited),
            microseconds(link_report.reordering),
        ),
        _TRANSFER_REPORT.pack(
            report.settled,
            min(ALL_BLOCKS, report.complete),
            report.described.start,
            report.described.stop,
            min(MOST, report.room),
            report.news,
            len(hops),
            len(report.receipt),
        ),
        *map(pack_hop, hops),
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

    identity, counter, highest, lag, received, unfragmented, *times = _LINK_REPORT.unpack(
        take(_LINK_REPORT.size)
    )
    link_report = LinkReport(
        identity,
        counter,
        highest,
        highest - lag,
        received,
        unfragmented,
        *(t * MICROSECOND for t in times),
    )
    settled, complete, first, stop, room, news, hop_count, receipt_size = _TRANSFER_REPORT.unpack(
        take(_TRANSFER_REPORT.size)
    )
    if hop_count > MAX_HOPS or receipt_size > USUAL_SIZE:
        raise MalformedError("the feedback is too long")
    hops = tuple(parse_hop(take(HOP.size)) for _ in range(hop_count))
    receipt = take(receipt_size)
    pivot_sets = {}
    while at < len(datagram):
        block, start, size = _PIVOT_SET.unpack(take(_PIVOT_SET.size))
        pivot_sets[block] = PivotSet(start, take(size))
    return link_report, TransferReport(
        settled, complete, pivot_sets, room, news, hops, receipt, range(first, stop)
    )
