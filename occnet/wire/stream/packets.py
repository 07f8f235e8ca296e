"""A tunnel's data packet: the sum of some of a lane's symbols, each of which holds one sealed record.

It has a file's packet's parts: where the chunk starts, the payload vector and the coded symbol. The sequence
number is in the same place too, so links count, seal and check both alike.
"""

import math
import struct
from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

import numpy as np

from occnet.coding.sliding import Combination
from occnet.datagrams import Bytes
from occnet.wire.data import LinkAssumptions, pack_assumptions, parse_assumptions
from occnet.wire.header import PREFIX_SIZE

# Flags, loss, the sequence number, the start in 48 bits, how far the floor is behind it, and the rate.
_HEADER = "BB6xHIHH"
HEADER_SIZE = PREFIX_SIZE + struct.calcsize(f">{_HEADER}")
_HEADER_FIELDS = np.dtype(
    [
        ("flags", "B"),
        ("loss", "B"),
        ("sequence", "V6"),
        ("upper", ">u2"),
        ("lower", ">u4"),
        ("behind", ">u2"),
        ("rate", ">u2"),
    ]
)
_MANY = 64  # packets, for which numpy's fixed cost pays
_LOWER = 0xFFFF_FFFF
_LENGTH_SIZE = 2

_BULK, _NOTE, _PERISHABLE, _HURRIED = 0x01, 0x02, 0x04, 0x08
BACKWARD = 0x80  # in the same byte of a status too
_RESERVED = 0x70

# A lane's unacknowledged symbols lie within this many numbers.
MAX_SPAN = 1 << 15

# With feedback, repairs only save time. Without, they are all there is, and a wider band needs fewer.
_APERTURE, _ONE_WAY_APERTURE = 64, 256


class Lane(IntEnum):
    """Each direction of a tunnel has two, so that a keystroke does not queue behind a download."""

    PROMPT = 0
    BULK = 1


class TunnelTraits(NamedTuple):
    """What one end says of its direction of the tunnel. Relays pass it on."""

    backward: bool = False  # from the exit to the entry
    perishable: bool = False  # a record that is late is of no use
    assumptions: LinkAssumptions = LinkAssumptions()
    hurried: bool = False  # someone is waiting for the prompt lane, so nodes should not rest for long
    latency: float | None = None  # the entry's --latency. Only notes and statuses have room for it


class StreamPackets(NamedTuple):
    """Parsed packets that differ only in what they combine."""

    traits: TunnelTraits
    lane: Lane | None  # None for notes: records that are sent once, unnumbered and without repairs
    floor: int  # the sender will send nothing below this again
    combinations: list[Combination]


def aperture_for(one_way: bool) -> int:
    return _ONE_WAY_APERTURE if one_way else _APERTURE


def packet_size(symbol_size: int, one_way: bool, tag_size: int) -> int:
    return HEADER_SIZE + aperture_for(one_way) // 8 + symbol_size + tag_size


def record_size_for(payload: int, one_way: bool, tag_size: int) -> int:
    """The largest record that fits a UDP payload of this size."""
    return payload - packet_size(_LENGTH_SIZE, one_way, tag_size)


def symbol_size_of(record: bytes) -> int:
    return _LENGTH_SIZE + len(record)


def symbols_of(records: Iterable[bytes]) -> list[bytes]:
    return [len(record).to_bytes(_LENGTH_SIZE) + record for record in records]


def records_of(symbols: Iterable[bytes]) -> list[bytes]:
    """Without the zeros that longer symbols have added. If a length is false, the record will not open."""
    return [symbol[_LENGTH_SIZE : _LENGTH_SIZE + (symbol[0] << 8 | symbol[1])] for symbol in symbols]


def note_of(symbol: bytes, traits: TunnelTraits) -> Combination:
    """A note has no number, so the latency in ms stands in the place of one."""
    return math.ceil(1000 * (traits.latency or 0.0)), 1, symbol


def latency_of(note: Combination) -> float | None:
    return note[0] / 1000 or None


def pack_packets(
    head: bytes,
    traits: TunnelTraits,
    lane: Lane | None,
    floor: int,
    combinations: Sequence[Combination],
    aperture: int,
    tag_size: int,
) -> Bytes:
    """Rows that open with the prefix `head`, still to be numbered and sealed. Symbols are of one length."""
    flags, loss, rate = _pack_flags(traits, lane)
    floor = combinations[0][0] if lane is None else floor
    size = aperture // 8
    pack = _layout(size, len(combinations[0][2]), tag_size).pack
    rows = [
        pack(
            head,
            flags,
            loss,
            start >> 32,
            start & _LOWER,
            start - floor if start > floor else 0,
            rate,
            bits,
            symbol,
        )
        for start, vector, symbol in combinations
        for bits in (vector.to_bytes(size, "little"),)
    ]
    return np.frombuffer(bytearray().join(rows), np.uint8).reshape(len(rows), -1)


def parse_packets(rows: Bytes, aperture: int, tag_size: int) -> list[StreamPackets]:
    """The rows that are well formed."""
    symbol_size = rows.shape[1] - HEADER_SIZE - aperture // 8 - tag_size
    if symbol_size <= _LENGTH_SIZE:
        return []
    if len(rows) >= _MANY and (run := _parse_run(rows, aperture // 8, symbol_size)):
        return [run]
    groups: dict[tuple[int, int, int], list[Combination]] = {}
    floors = {}
    fields = _layout(aperture // 8, symbol_size, tag_size).iter_unpack(rows.tobytes())
    for _, flags, loss, upper, lower, behind, rate, bits, symbol in fields:
        start, vector = upper << 32 | lower, int.from_bytes(bits, "little")
        if vector and behind <= start and behind <= MAX_SPAN and not flags & _RESERVED:
            groups.setdefault(key := (flags, loss, rate), []).append((start, vector, symbol))
            floors[key] = start - behind
    return [StreamPackets(*_parse_flags(*key), floors[key], alike) for key, alike in groups.items()]


def _parse_run(rows: Bytes, vector_size: int, symbol_size: int) -> StreamPackets | None:
    """Bulk mostly comes as plain symbols under one heading, which numpy can take apart at once."""
    headers = rows[:, PREFIX_SIZE:HEADER_SIZE].copy().view(_HEADER_FIELDS)[:, 0]
    vectors, symbols = np.split(rows[:, HEADER_SIZE:][:, : vector_size + symbol_size], [vector_size], axis=1)
    starts, behind = headers["upper"].astype(np.int64) << 32 | headers["lower"], headers["behind"]
    heading = flags, _, _ = headers[["flags", "loss", "rate"]][0].item()
    if (
        flags & _RESERVED
        or any((headers[name] != headers[name][0]).any() for name in ("flags", "loss", "rate"))
        or (vectors != np.eye(1, vector_size, dtype=np.uint8)).any()
        or (behind > np.minimum(starts, MAX_SPAN)).any()
    ):
        return None
    combinations = list(zip(starts.tolist(), repeat(1), symbols.view(f"V{symbol_size}")[:, 0].tolist()))
    return StreamPackets(*_parse_flags(*heading), int(starts[-1] - behind[-1]), combinations)


@lru_cache(maxsize=512)
def _layout(vector_size: int, symbol_size: int, tag_size: int) -> struct.Struct:
    return struct.Struct(f">{PREFIX_SIZE}s{_HEADER}{vector_size}s{symbol_size}s{tag_size}x")


@lru_cache(maxsize=256)
def _parse_flags(flags: int, loss: int, rate: int) -> tuple[TunnelTraits, Lane | None]:
    assumptions = parse_assumptions(rate, loss, 0)
    traits = TunnelTraits(
        bool(flags & BACKWARD), bool(flags & _PERISHABLE), assumptions, bool(flags & _HURRIED)
    )
    return traits, None if flags & _NOTE else Lane.BULK if flags & _BULK else Lane.PROMPT


@lru_cache(maxsize=256)
def _pack_flags(traits: TunnelTraits, lane: Lane | None) -> tuple[int, int, int]:
    rate, loss, _ = pack_assumptions(traits.assumptions)
    flags = traits.backward * BACKWARD | traits.perishable * _PERISHABLE | traits.hurried * _HURRIED
    return flags | (_NOTE if lane is None else lane * _BULK), loss, rate
