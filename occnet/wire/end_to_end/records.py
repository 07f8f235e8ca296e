"""The table in a version 2 block, which says what the block's stretch of the stream consists of.

Records follow each other along the stream from the piece's offset. Each opens with one LEB128 number: its
kind in the low three bits, and a length above them.
"""

from enum import IntEnum
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import MalformedError
from occnet.wire.varint import Reader, pack_varints

DIGEST_SIZE = 32
CHECK_SIZE = 8

# What one block may ask of a receiver, however small the block is.
MAX_TABLE_BYTES = 512 << 10
MAX_UNSENT_BYTES = 256 << 20  # in holes and skips, which take time to hash

# What a sender leaves free in a block: the most that its next step and the closing records can take.
RESERVE = 64

_KIND_BITS = 3


class RecordKind(IntEnum):
    """What a record says."""

    DATA = 0  # the next bytes of the block's data
    HOLE = 1  # zeros that take no space
    SKIP = 2  # bytes that the receiver said it holds, with a check that shows whether it does
    WITHDRAWN = 3  # the rest of a file that the sender takes back
    FILE_DIGEST = 4  # of the file that ends here
    CHECKPOINT = 5  # the digest of a file that goes on in the next block, up to here
    MANIFEST_COPY = 6  # data that repeats part of the manifest; it has its own offset


DATA, HOLE, SKIP, WITHDRAWN, FILE_DIGEST, CHECKPOINT, MANIFEST_COPY = _KINDS = tuple(RecordKind)
_VALUE_SIZES = {SKIP: CHECK_SIZE, FILE_DIGEST: DIGEST_SIZE, CHECKPOINT: DIGEST_SIZE}


class Record(NamedTuple):
    """A stretch of the stream, or for a digest a position in it."""

    kind: RecordKind
    start: int
    stop: int
    value: bytes | memoryview = b""  # the data, the check or the digest


def check_of(hashed: blake3) -> bytes:
    """A check only finds where two files differ. Whether they are the same is for their digests to say."""
    return hashed.digest(CHECK_SIZE)


def pack_record(kind: RecordKind, length: int = 0, value: bytes = b"") -> bytes:
    return pack_varints(length << _KIND_BITS | kind) + value


def pack_manifest_copy(start: int, length: int) -> bytes:
    return pack_record(MANIFEST_COPY, length, pack_varints(start))


def parse_records(table: bytes, position: int, manifest_size: int) -> tuple[tuple[Record, ...], int]:
    """The records, without their data, and where in the stream they end."""
    if len(table) > MAX_TABLE_BYTES:
        raise MalformedError("the block's table is too long")
    records, reader, unsent = [], Reader(table, "the block's table"), 0
    while not reader.is_over:
        length, code = divmod(reader.varints(1)[0], 1 << _KIND_BITS)
        if code >= len(_KINDS) or (code in (FILE_DIGEST, CHECKPOINT)) == (length > 0):
            raise MalformedError("a record is impossible")
        kind = _KINDS[code]
        if kind == MANIFEST_COPY:
            (start,) = reader.varints(1)
            if start + length > manifest_size:
                raise MalformedError("a copy of the manifest is longer than the manifest")
            records.append(Record(kind, start, start + length))
            continue
        if kind != DATA and position + (length > 0) <= manifest_size:
            raise MalformedError("a record is out of place")
        records.append(Record(kind, position, position + length, reader.take(_VALUE_SIZES.get(kind, 0))))
        position += length
        unsent += length * (kind in (HOLE, SKIP))
    if unsent > MAX_UNSENT_BYTES:
        raise MalformedError("the block skips too much")
    return tuple(records), position
