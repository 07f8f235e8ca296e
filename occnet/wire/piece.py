"""A stretch of a transfer's byte stream: what one block carries from end to end.

The stream is the manifest followed by the content, which is every file's bytes in the manifest's order.
A piece says where it belongs, so a receiver can store it whatever else has arrived, in this attempt or
in an earlier one.
"""

from dataclasses import dataclass

STREAM_ID_SIZE = 16
DIGEST_SIZE = 32

# Half-open stretches of a stream, in order and apart.
Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True, kw_only=True)
class Piece:
    # The same in every attempt to send an unchanged source, so it names the resume state.
    stream_id: bytes
    manifest_size: int
    # Of the whole stream. None for a pipe, in every piece.
    stream_size: int | None
    offset: int
    # Empty in a piece that only keeps a paused pipe alive, or vouches for bytes that were skipped.
    data: memoryview
    # BLAKE3 of the content from its start to this piece's end.
    content_digest: bytes
    # Whether the stream ends with this piece.
    last: bool

    @property
    def end(self) -> int:
        return self.offset + len(self.data)
