"""A tunnel's data packet: the sum of some of a lane's symbols, each of which holds one sealed record.

It has a file's packet's parts: where the chunk starts, the payload vector and the coded symbol. The sequence
number is in the same place too, so links count, seal and check both alike.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from occnet.coding.sliding import Combination
from occnet.datagrams import Bytes
from occnet.errors import MalformedError
from occnet.wire.data import LinkAssumptions, pack_assumptions, parse_assumptions
from occnet.wire.header import PREFIX_SIZE

# Flags, loss, the sequence number, the start in 48 bits, how far the floor is behind it, and the rate.
_HEADER = struct.Struct(">BB6xHIHH")
HEADER_SIZE = PREFIX_SIZE + _HEADER.size
_LENGTH_SIZE = 2

_BULK, _NOTE, _PERISHABLE = 0x01, 0x02, 0x04
BACKWARD = 0x80  # in the same byte of a status too
_RESERVED = 0x78

# A lane's unacknowledged symbols lie within this many numbers.
MAX_SPAN = 1 << 15

# With feedback, repairs only save time. Without, they are all there is, and a wider band needs fewer.
_APERTURE, _ONE_WAY_APERTURE = 64, 256


class Lane(IntEnum):
    """Each direction of a tunnel has two, so that a keystroke does not queue behind a download."""

    PROMPT = 0
    BULK = 1


class Traits(NamedTuple):
    """What is the same on all of a tunnel's packets in one direction. Relays pass it on."""

    backward: bool = False  # from the exit to the entry
    perishable: bool = False  # a record that is late is of no use
    assumptions: LinkAssumptions = LinkAssumptions()


class StreamPacket(NamedTuple):
    """A parsed packet."""

    traits: Traits
    lane: Lane | None  # None for a note: a record that is sent once, unnumbered and without repairs
    floor: int  # the sender will send nothing below this again
    combination: Combination


def aperture_for(one_way: bool) -> int:
    return _ONE_WAY_APERTURE if one_way else _APERTURE


def packet_size(symbol_size: int, one_way: bool, tag_size: int) -> int:
    return HEADER_SIZE + aperture_for(one_way) // 8 + symbol_size + tag_size


def record_size_for(payload: int, one_way: bool, tag_size: int) -> int:
    """The largest record that fits a UDP payload of this size."""
    return payload - packet_size(_LENGTH_SIZE, one_way, tag_size)


def symbol_size_of(record: bytes) -> int:
    return _LENGTH_SIZE + len(record)


def symbol_of(record: bytes) -> bytes:
    return len(record).to_bytes(_LENGTH_SIZE) + record


def record_of(symbol: bytes) -> bytes:
    """Without the zeros that longer symbols beside it have added."""
    if not _holds_record(symbol):
        raise MalformedError("the symbol holds no record")
    return symbol[_LENGTH_SIZE : _LENGTH_SIZE + int.from_bytes(symbol[:_LENGTH_SIZE])]


def pack_packets(
    head: bytes,
    traits: Traits,
    lane: Lane | None,
    floor: int,
    combinations: Sequence[Combination],
    aperture: int,
    tag_size: int,
) -> Bytes:
    """Rows that open with the prefix `head`, still to be numbered and sealed. Symbols are of one length."""
    flags, loss, rate = _pack_flags(traits, lane)
    tag = bytes(tag_size)
    parts: list[bytes] = []
    for start, vector, symbol in combinations:
        header = _HEADER.pack(flags, loss, start >> 32, start & 0xFFFF_FFFF, max(0, start - floor), rate)
        parts += head, header, vector.to_bytes(aperture // 8, "little"), symbol, tag
    return np.frombuffer(bytearray().join(parts), np.uint8).reshape(len(combinations), -1)


def parse_packets(rows: Bytes, aperture: int, tag_size: int) -> list[StreamPacket]:
    """The rows that are well formed."""
    flat, size, symbol_at = rows.tobytes(), rows.shape[1], HEADER_SIZE + aperture // 8
    packets = []
    for at in range(0, len(flat), size) if size > symbol_at + _LENGTH_SIZE + tag_size else ():
        flags, loss, upper, lower, behind, rate = _HEADER.unpack_from(flat, at + PREFIX_SIZE)
        start, vector = upper << 32 | lower, int.from_bytes(flat[at + HEADER_SIZE : at + symbol_at], "little")
        symbol = flat[at + symbol_at : at + size - tag_size]
        is_possible = vector and behind <= start and behind <= MAX_SPAN and not flags & _RESERVED
        if is_possible and (not flags & _NOTE or _holds_record(symbol)):
            traits, lane = _parse_flags(flags, loss, rate)
            packets.append(StreamPacket(traits, lane, start - behind, Combination(start, vector, symbol)))
    return packets


def _holds_record(symbol: bytes) -> bool:
    return 0 < int.from_bytes(symbol[:_LENGTH_SIZE]) <= len(symbol) - _LENGTH_SIZE


@lru_cache(maxsize=256)
def _parse_flags(flags: int, loss: int, rate: int) -> tuple[Traits, Lane | None]:
    traits = Traits(bool(flags & BACKWARD), bool(flags & _PERISHABLE), parse_assumptions(rate, loss, 0))
    return traits, None if flags & _NOTE else Lane.BULK if flags & _BULK else Lane.PROMPT


@lru_cache(maxsize=256)
def _pack_flags(traits: Traits, lane: Lane | None) -> tuple[int, int, int]:
    rate, loss, _ = pack_assumptions(traits.assumptions)
    flags = traits.backward * BACKWARD | traits.perishable * _PERISHABLE
    return flags | (_NOTE if lane is None else lane * _BULK), loss, rate
