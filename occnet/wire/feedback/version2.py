"""Feedback in version 2 of the wire: a short core, then a section for each thing that there is to say.

Numbers take only the bytes that they need, and a section that would be empty is left out, so a brief report
is about a third of the size that version 1 gives it. A reader skips the sections that it does not know.
"""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from occnet.errors import MalformedError
from occnet.limits import MAX_BLOCK_SYMBOLS, MAX_HOPS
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
from occnet.wire.feedback.mesh import pack_mesh, parse_mesh
from occnet.wire.feedback.reports import (
    ALL_BLOCKS,
    FULL,
    HopQueue,
    HopReport,
    LinkReport,
    PivotSet,
    Straggler,
    TransferReport,
)
from occnet.wire.header import PREFIX_SIZE
from occnet.wire.varint import Reader, pack_section, pack_varints

_OPENING = struct.Struct(">QIHI")  # the nonce, and the highest sequence number in 48 bits
_LONGEST_CORE = 127  # with the sections on the link, the range, and the heading of the pivot sets
_LONGEST_BLOCK_NUMBER = 5
_ROOM_UNIT = 1024

# In a list of gaps, this many held pivots with no lacking one after them.
_UNBROKEN = 255
# A shorter bit string cannot gain enough to be worth the search.
_SHORTEST_FOR_GAPS = 4


class Section(IntEnum):
    """The type that opens a section."""

    PIVOT_SETS = 1
    DESCRIBED = 2
    REORDERING = 3
    UNFRAGMENTED = 4
    PROGRESS = 5  # a report without it is brief
    HOPS = 6
    RECEIPT = 7
    MESH = 8
    STRAGGLER = 9
    QUEUES = 10
    TAKES_BELOW = 11


def pack_parts(link_report: Callable[[], LinkReport], report: TransferReport, tight: bool) -> Iterator[bytes]:
    """What follows the prefix in each datagram. `tight` spends processor time to save bytes."""
    beyond = b"" if report.is_brief else _pack_beyond(report)
    sets = {block: _pack_pivot_set(pivot_set, tight) for block, pivot_set in report.pivot_sets.items()}
    sizes = {block: _LONGEST_BLOCK_NUMBER + len(packed) for block, packed in sets.items()}
    for described, listed in split(sizes, PREFIX_SIZE + _LONGEST_CORE + len(beyond)):
        described = range(described.start, min(described.stop, report.described.stop))
        steps = zip([0, *listed], listed, strict=False)
        entries = b"".join(pack_varints(block - before) + sets[block] for before, block in steps)
        bounds = b"" if described == range(ALL_BLOCKS) else pack_varints(described.start, described.stop)
        yield (
            _pack_core(link_report(), report)
            + beyond
            + pack_section(Section.DESCRIBED, bounds)
            + pack_section(Section.PIVOT_SETS, entries)
        )


def parse_feedback(datagram: bytes) -> tuple[LinkReport, TransferReport]:
    """Takes the datagram without its tag."""
    reader = Reader(datagram, "the feedback", PREFIX_SIZE)
    identity, counter, upper, lower = _OPENING.unpack(reader.take(_OPENING.size))
    lag, received, clock, waited, complete, room = reader.varints(6)
    sections = reader.sections()

    def numbers(section: Section, *absent: int) -> list[int]:
        if section not in sections:
            return list(absent)
        return [min(MOST, n) for n in Reader(sections[section], "the feedback").varints(len(absent))]

    highest = upper << 32 | lower
    behind, age = numbers(Section.STRAGGLER, 0, 0)
    link_report = LinkReport(
        identity,
        counter,
        highest,
        highest - lag,
        received,
        min(0xFFFF, *numbers(Section.UNFRAGMENTED, 0)),
        clock * MICROSECOND,
        min(MOST, waited) * MICROSECOND,
        numbers(Section.REORDERING, 0)[0] * MICROSECOND,
        Straggler(highest - behind, (clock + waited - age) * MICROSECOND) if behind else None,
    )
    settled, news = numbers(Section.PROGRESS, 0, 0)
    receipt = sections.get(Section.RECEIPT, b"")
    if len(receipt) > USUAL_SIZE:
        raise MalformedError("the feedback is too long")
    hops = _parse_hops(sections.get(Section.HOPS, b""))
    mesh = parse_mesh(sections[Section.MESH]) if Section.MESH in sections else None
    if Section.QUEUES in sections:
        queues = Reader(sections[Section.QUEUES], "the feedback")
        hops = tuple(_with_queue(hop, queues) for hop in hops)
        if mesh:
            links = (link._replace(hop=_with_queue(link.hop, queues)) for link in mesh.links)
            mesh = mesh._replace(links=tuple(links))
    return link_report, TransferReport(
        settled,
        min(ALL_BLOCKS, complete),
        _parse_pivot_sets(sections.get(Section.PIVOT_SETS, b"")),
        min(MOST, room * _ROOM_UNIT),
        news,
        hops,
        receipt,
        range(*numbers(Section.DESCRIBED, 0, ALL_BLOCKS)),
        is_brief=Section.PROGRESS not in sections,
        mesh=mesh,
        takes_below=numbers(Section.TAKES_BELOW, 0)[0] if Section.TAKES_BELOW in sections else None,
    )


def _number_section(kind: Section, number: int) -> bytes:
    return pack_section(kind, pack_varints(number)) if number else b""


def _pack_core(link: LinkReport, report: TransferReport) -> bytes:
    numbers = pack_varints(
        link.highest - link.frontier,
        link.received,
        round(link.clock / MICROSECOND),
        microseconds(link.waited),
        min(ALL_BLOCKS, report.complete),
        -(-min(MOST, report.room) // _ROOM_UNIT),  # rounded up, so that some room stays some room
    )
    return (
        _OPENING.pack(link.identity, link.counter, link.highest >> 32, link.highest & MOST)
        + numbers
        + _number_section(Section.REORDERING, microseconds(link.reordering))
        + _number_section(Section.UNFRAGMENTED, link.unfragmented)
        + pack_section(Section.STRAGGLER, _pack_straggler(link))
        + pack_section(
            Section.TAKES_BELOW, b"" if report.takes_below is None else pack_varints(report.takes_below)
        )
    )


def _pack_straggler(link: LinkReport) -> bytes:
    if not link.straggler:
        return b""
    sequence, clock = link.straggler
    return pack_varints(link.highest - sequence, microseconds(max(0.0, link.clock + link.waited - clock)))


def _pack_beyond(report: TransferReport) -> bytes:
    """The sections that a brief report leaves out."""
    hops = [*report.hops[:MAX_HOPS], *(link.hop for link in (report.mesh.links if report.mesh else ()))]
    queues = [hop.queue for hop in hops]
    return (
        pack_section(Section.PROGRESS, pack_varints(report.settled, report.news))
        + pack_section(Section.HOPS, b"".join(map(pack_hop, report.hops[:MAX_HOPS])))
        + pack_section(Section.RECEIPT, report.receipt)
        + pack_section(Section.MESH, pack_mesh(report.mesh) if report.mesh else b"")
        + pack_section(Section.QUEUES, b"".join(map(_pack_queue, queues)) if any(map(any, queues)) else b"")
    )


def _pack_queue(queue: HopQueue) -> bytes:
    return pack_varints(
        -(-queue.waiting // _ROOM_UNIT) << 2 | queue.is_full << 1 | queue.is_down, queue.reach
    )


def _with_queue(hop: HopReport, queues: Reader) -> HopReport:
    word, reach = queues.varints(2)
    return hop._replace(queue=HopQueue((word >> 2) * _ROOM_UNIT, reach, bool(word & 1), bool(word & 2)))


def _parse_hops(body: bytes) -> tuple[HopReport, ...]:
    if len(body) % HOP.size or len(body) > MAX_HOPS * HOP.size:
        raise MalformedError("the feedback's hop reports do not add up")
    return tuple(parse_hop(body[at : at + HOP.size]) for at in range(0, len(body), HOP.size))


def _pack_pivot_set(pivot_set: PivotSet, tight: bool) -> bytes:
    if pivot_set == FULL:
        return pack_varints(0)
    start, bits = pivot_set
    if tight and len(bits) >= _SHORTEST_FOR_GAPS and len(gaps := _gaps_of(bits)) < len(bits):
        return pack_varints(start + 1, len(gaps) << 1 | 1) + gaps
    return pack_varints(start + 1, len(bits) << 1) + bits


def _parse_pivot_sets(body: bytes) -> dict[int, PivotSet]:
    reader, block, pivot_sets = Reader(body, "the feedback"), 0, {}
    while not reader.is_over:
        step, start = reader.varints(2)
        block += step
        if block > ALL_BLOCKS or start > FULL.start:
            raise MalformedError("the feedback names an impossible pivot")
        if start:
            size, has_gaps = divmod(reader.varints(1)[0], 2)
            data = reader.take(size)
            pivot_sets[block] = PivotSet(start - 1, _bits_of(data) if has_gaps else data)
        else:
            pivot_sets[block] = FULL
    return pivot_sets


def _gaps_of(bits: bytes) -> bytes:
    """For each lacking pivot, up to the one after the last held, how many held ones come before it."""
    length = int.from_bytes(bits, "little").bit_length()
    held = np.unpackbits(np.frombuffer(bits, np.uint8), count=length + 1, bitorder="little")
    unbroken, rest = np.divmod(np.diff(np.flatnonzero(held == 0), prepend=-1) - 1, _UNBROKEN)
    ends = np.cumsum(unbroken + 1)
    gaps = np.full(ends[-1], _UNBROKEN, np.uint8)
    gaps[ends - 1] = rest
    return gaps.tobytes()


def _bits_of(gaps: bytes) -> bytes:
    counts = np.frombuffer(gaps, np.uint8).astype(np.intp)
    is_broken = counts < _UNBROKEN
    steps = counts + is_broken
    held = np.ones(steps.sum(), np.bool_)
    held[np.cumsum(steps)[is_broken] - 1] = False
    return np.packbits(held[:MAX_BLOCK_SYMBOLS], bitorder="little").tobytes().rstrip(b"\0")
