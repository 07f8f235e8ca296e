"""Datagrams that two neighbours exchange about the size of packet that their link carries.

They belong to no transfer and have no sequence number. In the prefix, the place of the transfer id holds the
*speaker*, a number that each node draws once, so each node seals them under a key of its own.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from occnet.datagrams import Bytes
from occnet.errors import MalformedError
from occnet.limits import MAX_MTU
from occnet.wire.header import NONCE, PREFIX_SIZE, Kind, Prefix, parse_prefix
from occnet.wire.versions import LATEST_VERSION

_HEADING = np.dtype([("purpose", "u1"), ("index", "u1"), ("size", ">u2"), ("serial", ">u8")])
_HEADING_FIELDS = struct.Struct(">BBHQ")
_ECHO = struct.Struct(">QQ")

# With the longest tag, an answer is no longer than the smallest probe.
SMALLEST_PROBE = 64


class SizingKind(IntEnum):
    """What a sizing datagram is for."""

    PROBE = 0  # padded to the size that is being tried
    ANSWER = 1  # says that a probe has come
    PART = 2  # of a datagram that is too large for the link


class SizingMessage(NamedTuple):
    """One sizing datagram. For an answer, `speaker` and `serial` are those of the probe."""

    purpose: SizingKind
    speaker: int
    serial: int
    size: int = 0  # of the datagram that a part belongs to
    place: int = 0  # of the part, from 0
    data: bytes = b""

    @property
    def parts(self) -> int:
        return -(-self.size // len(self.data))


def sizing_head(speaker: int, keyed: bool) -> bytes:
    return Prefix(Kind.SIZING, 0, speaker, version=LATEST_VERSION).pack(keyed)


def pack_probe(head: bytes, serial: int, size: int) -> bytes:
    """`size` is without the tag."""
    return (head + _HEADING_FIELDS.pack(SizingKind.PROBE, 0, 0, serial)).ljust(size, b"\0")


def pack_answer(head: bytes, serial: int, probe: SizingMessage) -> bytes:
    return (
        head + _HEADING_FIELDS.pack(SizingKind.ANSWER, 0, 0, serial) + _ECHO.pack(probe.speaker, probe.serial)
    )


def cut_into_parts(head: bytes, first_serial: int, rows: Bytes, limit: int, tag_size: int) -> Bytes:
    """Each row as equal parts of at most `limit` bytes, still to be sealed. Each row takes one serial."""
    count, size = rows.shape
    each = -(-size // (limit - NONCE.stop - tag_size))
    length = -(-size // each)
    padded = np.zeros((count, each * length), np.uint8)
    padded[:, :size] = rows
    headings = np.empty((count, each), _HEADING)
    headings["purpose"], headings["index"], headings["size"] = SizingKind.PART, np.arange(each), size
    headings["serial"] = np.arange(first_serial, first_serial + count, dtype=np.uint64)[:, None]
    parts = np.empty((count * each, NONCE.stop + length + tag_size), np.uint8)
    parts[:, :PREFIX_SIZE] = np.frombuffer(head, np.uint8)
    parts[:, NONCE] = headings.reshape(-1, 1).view(np.uint8)
    parts[:, NONCE.stop : NONCE.stop + length] = padded.reshape(-1, length)
    return parts


def parse_sizing(datagram: bytes) -> SizingMessage:
    """Takes the datagram without its tag."""
    prefix, body = parse_prefix(datagram[:PREFIX_SIZE]), datagram[NONCE.stop :]
    if prefix.kind != Kind.SIZING or not body:
        raise MalformedError("the datagram is not about sizes, or is too short")
    purpose, index, size, serial = _HEADING_FIELDS.unpack_from(datagram, PREFIX_SIZE)
    if purpose == SizingKind.PROBE:
        return SizingMessage(SizingKind.PROBE, prefix.transfer, serial)
    if purpose == SizingKind.ANSWER and len(body) == _ECHO.size:
        speaker, serial = _ECHO.unpack(body)
        return SizingMessage(SizingKind.ANSWER, speaker, serial)
    if purpose == SizingKind.PART and index * len(body) < size <= MAX_MTU:
        return SizingMessage(SizingKind.PART, prefix.transfer, serial, size, index, body)
    raise MalformedError("the sizing datagram is impossible")
