"""The 16 bytes that open every datagram, and the small number formats that the rest shares."""

import math
import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.versions import FIRST_VERSION, VERSIONS, check_id_for, is_check_id

MAGIC = 0xCC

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
_OUTER = 0x80
_FORKED = 0x80  # in the hop byte

_STEPS_PER_OCTAVE = 1024


class Kind(IntEnum):
    """What a datagram's body is."""

    DATA = 0
    PROBE = 1
    END = 2
    FEEDBACK = 3
    REFUSAL = 4
    STREAM = 5  # a tunnel's data, in either direction
    STREAM_STATUS = 6
    SIZING = 7


STREAM_KINDS = (Kind.STREAM, Kind.STREAM_STATUS)


class Prefix(NamedTuple):
    """What every datagram says of itself before its body."""

    kind: Kind
    link: int  # drawn by the node that sends downstream; feedback echoes it
    transfer: int
    hop: int = 1
    one_way: bool = False
    random_order: bool = False
    flush: bool = False  # nothing follows this block for now, so early repairs cost nothing
    version: int = FIRST_VERSION  # the same in all of a transfer's datagrams, in both directions
    outer: bool = False  # the block belongs to a generation of the outer code
    forked: bool = False  # a node before this link has several paths; or, with feedback, several branches

    @property
    def is_version_check(self) -> bool:
        return self.version == FIRST_VERSION and is_check_id(self.transfer)

    @property
    def is_stream(self) -> bool:
        return self.kind in STREAM_KINDS

    def version_check(self) -> "Prefix":
        """What to send an older node in place of this."""
        return Prefix(self.kind, self.link, check_id_for(self.transfer), self.hop, self.one_way)

    def answer(self, kind: Kind) -> "Prefix":
        """The prefix of what goes upstream in answer to this."""
        return Prefix(kind, self.link, self.transfer, self.hop, version=self.version)

    def onward(self) -> "Prefix":
        """The prefix of the same transfer on the next link."""
        return self._replace(hop=self.hop + 1)

    def pack(self, keyed: bool) -> bytes:
        modes = self.one_way * _ONE_WAY | self.random_order * _RANDOM_ORDER | self.flush * _FLUSH
        flags = self.kind | keyed * KEYED | modes | self.outer * _OUTER
        return _PREFIX.pack(
            MAGIC, self.version, flags, self.hop | self.forked * _FORKED, self.link, self.transfer
        )


@lru_cache(maxsize=256)
def parse_prefix(data: bytes) -> Prefix:
    if len(data) != PREFIX_SIZE:
        raise MalformedError("the datagram is too short")
    magic, version, flags, hop, link, transfer = _PREFIX.unpack(data)
    if magic != MAGIC or version not in VERSIONS or flags & KIND_MASK not in set(Kind):
        raise MalformedError("the datagram is of an unknown version or kind")
    one_way, random_order, flush, outer = (bool(flags & f) for f in (_ONE_WAY, _RANDOM_ORDER, _FLUSH, _OUTER))
    if outer and (version == FIRST_VERSION or not one_way):
        raise MalformedError("the datagram has a reserved flag")
    if version == FIRST_VERSION and flags & KIND_MASK in STREAM_KINDS:
        raise MalformedError("version 1 has no tunnels")
    if forked := version > FIRST_VERSION and hop >= _FORKED:
        hop -= _FORKED
    kind = Kind(flags & KIND_MASK)
    return Prefix(kind, link, transfer, hop, one_way, random_order, flush, version, outer, forked)


def pack_rate(rate: float | None) -> int:
    """Bits per second in 16 bits, rounded down by under 0.07%."""
    return 0 if rate is None else max(1, min(0xFFFF, int(math.log2(max(rate, 1)) * _STEPS_PER_OCTAVE + 1e-6)))


def parse_rate(code: int) -> float | None:
    return 2 ** (code / _STEPS_PER_OCTAVE) if code else None
