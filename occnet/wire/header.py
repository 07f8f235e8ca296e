"""The 16 bytes that open every datagram, and the small number formats that the rest shares."""

import math
import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from occnet.errors import MalformedError

MAGIC = 0xCC
VERSION = 1

_PREFIX = struct.Struct(">BBBBIQ")
PREFIX_SIZE = _PREFIX.size
NONCE_SIZE = 12
# Every kind of datagram puts a value here that its maker never repeats under the same prefix.
NONCE = slice(PREFIX_SIZE, PREFIX_SIZE + NONCE_SIZE)

FLAGS_AT = 2
KIND_MASK = 0x07
KEYED = 0x08
_ONE_WAY = 0x10
_RANDOM_ORDER = 0x20
_FLUSH = 0x40
_RESERVED = 0x80

_STEPS_PER_OCTAVE = 1024


class Kind(IntEnum):
    DATA = 0
    PROBE = 1
    END = 2
    FEEDBACK = 3
    REFUSAL = 4


class Prefix(NamedTuple):
    kind: Kind
    link: int  # drawn by the node that sends downstream; feedback echoes it
    transfer: int
    hop: int = 1
    one_way: bool = False
    random_order: bool = False
    flush: bool = False  # nothing follows this block for now, so early repairs cost nothing

    def pack(self, keyed: bool) -> bytes:
        flags = (
            keyed * KEYED | self.one_way * _ONE_WAY | self.random_order * _RANDOM_ORDER | self.flush * _FLUSH
        )
        return _PREFIX.pack(MAGIC, VERSION, self.kind | flags, self.hop, self.link, self.transfer)


@lru_cache(maxsize=256)
def parse_prefix(data: bytes) -> Prefix:
    if len(data) != PREFIX_SIZE:
        raise MalformedError("the datagram is too short")
    magic, version, flags, hop, link, transfer = _PREFIX.unpack(data)
    if (magic, version) != (MAGIC, VERSION) or flags & _RESERVED or flags & KIND_MASK > max(Kind):
        raise MalformedError("the datagram is of an unknown version or kind")
    modes = (bool(flags & flag) for flag in (_ONE_WAY, _RANDOM_ORDER, _FLUSH))
    return Prefix(Kind(flags & KIND_MASK), link, transfer, hop, *modes)


def pack_rate(rate: float | None) -> int:
    """Bits per second in 16 bits, rounded down by under 0.07%."""
    return 0 if rate is None else max(1, min(0xFFFF, int(math.log2(max(rate, 1)) * _STEPS_PER_OCTAVE + 1e-6)))


def parse_rate(code: int) -> float | None:
    return 2 ** (code / _STEPS_PER_OCTAVE) if code else None
