"""What a block's symbols hold once decoded: one piece of the stream, with its heading, padded and sealed.

    version 1:           nonce | heading | data | zeros |         tag
    version 2:    mark | nonce | heading | data | zeros | table | tag

The data has a fixed place, so it can be read straight into the block before the table's length is known.
The mark belongs to the outer code: it is outside the seal, and nothing here looks at it.
"""

import struct
from typing import Any, NamedTuple

from occnet.errors import MalformedError
from occnet.wire.end_seal import SEAL_SIZE, TAG_SIZE, EndSeal, body_of
from occnet.wire.end_to_end.compression import DataForm
from occnet.wire.end_to_end.piece import STREAM_ID_SIZE, Piece, TablePiece
from occnet.wire.end_to_end.records import DIGEST_SIZE, parse_records
from occnet.wire.generation import MARK_SIZE
from occnet.wire.header import NONCE_SIZE
from occnet.wire.versions import FIRST_VERSION

_HEADING = struct.Struct(f">BQ{STREAM_ID_SIZE}sIQQI{DIGEST_SIZE}s")
_MORE_HEADING = struct.Struct(">QI")  # in version 2: the size of the holes, and the table's length
_LAST = 0x01
_DISCARD = 0x02
_AFTER_WITHDRAWAL = 0x04
_FORM_SHIFT, _FORM = 3, 0x18
_UNKNOWN_SIZE = 2**64 - 1

SALT_SIZE = NONCE_SIZE - 4
OVERHEAD = SEAL_SIZE + _HEADING.size  # in version 1


class Envelope(NamedTuple):
    """A piece, and what the sender says about its transfer."""

    piece: Piece
    started_ns: int  # the sender's clock when the transfer began, which tells a replay from a new one
    discard: bool  # verify the stream and store nothing


def overhead_of(version: int) -> int:
    """The bytes of a block that are neither data nor table."""
    return OVERHEAD if version == FIRST_VERSION else MARK_SIZE + OVERHEAD + _MORE_HEADING.size


def space_for_data(block: memoryview, version: int = FIRST_VERSION) -> memoryview:
    """Where to read a piece, so that sealing it needs no copy. The table will take the end of this space."""
    return block[overhead_of(version) - TAG_SIZE : -TAG_SIZE]


def close_envelope(
    block: memoryview,
    envelope: Envelope,
    seal: EndSeal,
    salt: bytes,
    number: int,
    version: int = FIRST_VERSION,
    *,
    table: bytes = b"",
    form: DataForm = DataForm.PLAIN,
) -> memoryview:
    """Finish a block whose data was read into `space_for_data`."""
    piece, clear = envelope.piece, _clear_size(version)
    block[: clear + NONCE_SIZE] = bytes(clear) + salt + number.to_bytes(4)
    flags = piece.last * _LAST | envelope.discard * _DISCARD
    heading = _HEADING.pack(
        flags | form << _FORM_SHIFT | piece.after_withdrawal * _AFTER_WITHDRAWAL,
        envelope.started_ns,
        piece.stream_id,
        piece.manifest_size,
        _UNKNOWN_SIZE if piece.stream_size is None else piece.stream_size,
        piece.offset,
        len(piece.data),
        piece.content_digest,
    )
    if version != FIRST_VERSION:
        heading += _MORE_HEADING.pack(piece.hole_size, len(table))
    body_of(block[clear:])[: len(heading)] = heading
    rest = space_for_data(block, version)[len(piece.data) :]
    rest[:] = table.rjust(len(rest), b"\0")
    return seal.seal_buffer(block, len(heading) + _hashed(piece, form), len(table), clear)


def open_envelope(block: memoryview, seal: EndSeal, number: int, version: int = FIRST_VERSION) -> Envelope:
    message, room = block[_clear_size(version) :], len(block) - overhead_of(version)
    if room < 0 or int.from_bytes(message[SALT_SIZE:NONCE_SIZE]) != number:
        raise MalformedError("the block is not the one that its packets named")
    message = seal.decrypt(message)
    body = body_of(message)
    flags, started_ns, stream_id, manifest_size, size, offset, length, digest = _HEADING.unpack_from(body)
    hole_size, table_size, known_flags = 0, 0, _LAST | _DISCARD
    if version != FIRST_VERSION:
        hole_size, table_size = _MORE_HEADING.unpack_from(body, _HEADING.size)
        known_flags |= _FORM | _AFTER_WITHDRAWAL
    if length + table_size > room or flags & ~known_flags:
        raise MalformedError("the block's heading is impossible")
    heading_size, form = len(body) - room, DataForm((flags & _FORM) >> _FORM_SHIFT)
    fields: dict[str, Any] = {
        "stream_id": stream_id,
        "manifest_size": manifest_size,
        "stream_size": None if size == _UNKNOWN_SIZE else size,
        "offset": offset,
        "data": body[heading_size : heading_size + length],
        "content_digest": digest,
        "last": bool(flags & _LAST),
        "hole_size": hole_size,
        "after_withdrawal": bool(flags & _AFTER_WITHDRAWAL),
    }
    piece = Piece(**fields)
    seal.check_hash(message, heading_size + _hashed(piece, form), table_size)
    if version != FIRST_VERSION:
        table, stop = parse_records(bytes(body[len(body) - table_size :]), offset, manifest_size)
        piece = TablePiece(**fields, table=table, stop=stop, form=form)
    return Envelope(piece, started_ns, bool(flags & _DISCARD))


def _clear_size(version: int) -> int:
    return 0 if version == FIRST_VERSION else MARK_SIZE


def _hashed(piece: Piece, form: DataForm) -> int:
    """Of the data. Plain content has its own digest, and hashing it twice would be slow."""
    size = len(piece.data)
    return max(0, min(size, piece.manifest_size - piece.offset)) if form == DataForm.PLAIN else size
