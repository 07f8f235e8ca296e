"""What a block's symbols hold once decoded: one piece of the stream, with its heading, padded and sealed."""

import struct
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.end_seal import SEAL_SIZE, TAG_SIZE, EndSeal, body_of
from occnet.wire.header import NONCE_SIZE
from occnet.wire.piece import DIGEST_SIZE, STREAM_ID_SIZE, Piece

_HEADING = struct.Struct(f">BQ{STREAM_ID_SIZE}sIQQI{DIGEST_SIZE}s")
_LAST = 0x01
_DISCARD = 0x02
_UNKNOWN_SIZE = 2**64 - 1

SALT_SIZE = NONCE_SIZE - 4
OVERHEAD = SEAL_SIZE + _HEADING.size


class Envelope(NamedTuple):
    piece: Piece
    started_ns: int  # the sender's clock when the transfer began, which tells a replay from a new one
    discard: bool  # verify the stream and store nothing


def space_for_data(block: memoryview) -> memoryview:
    """Where to read a piece, so that sealing it needs no copy."""
    return block[NONCE_SIZE + _HEADING.size : -TAG_SIZE]


def close_envelope(
    block: memoryview, envelope: Envelope, seal: EndSeal, salt: bytes, number: int
) -> memoryview:
    """Finish a block whose piece was read into `space_for_data`."""
    piece = envelope.piece
    block[:NONCE_SIZE] = salt + number.to_bytes(4)
    _HEADING.pack_into(
        block,
        NONCE_SIZE,
        piece.last * _LAST | envelope.discard * _DISCARD,
        envelope.started_ns,
        piece.stream_id,
        piece.manifest_size,
        _UNKNOWN_SIZE if piece.stream_size is None else piece.stream_size,
        piece.offset,
        len(piece.data),
        piece.content_digest,
    )
    padding = space_for_data(block)[len(piece.data) :]
    padding[:] = bytes(len(padding))
    return seal.seal_buffer(block, _hashed(piece))


def open_envelope(block: memoryview, seal: EndSeal, number: int) -> Envelope:
    if len(block) < OVERHEAD or int.from_bytes(block[SALT_SIZE:NONCE_SIZE]) != number:
        raise MalformedError("the block is not the one that its packets named")
    block = seal.decrypt(block)
    flags, started_ns, stream_id, manifest_size, size, offset, length, digest = _HEADING.unpack_from(
        body_of(block)
    )
    if length > len(block) - OVERHEAD or flags & ~(_LAST | _DISCARD):
        raise MalformedError("the block's heading is impossible")
    piece = Piece(
        stream_id=stream_id,
        manifest_size=manifest_size,
        stream_size=None if size == _UNKNOWN_SIZE else size,
        offset=offset,
        data=space_for_data(block)[:length],
        content_digest=digest,
        last=bool(flags & _LAST),
    )
    seal.check_hash(block, _hashed(piece))
    return Envelope(piece, started_ns, bool(flags & _DISCARD))


def _hashed(piece: Piece) -> int:
    """The heading and any of the manifest. Content has its own digest, and hashing it twice would be slow."""
    return _HEADING.size + max(0, min(piece.end, piece.manifest_size) - piece.offset)
