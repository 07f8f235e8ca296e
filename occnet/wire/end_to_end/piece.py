"""A stretch of a transfer's byte stream: what one block carries from end to end.

The stream is the manifest followed by the content, which is every file's bytes in the manifest's order.
A piece says where it belongs, so a receiver can store it whatever else has arrived, in this attempt or
in an earlier one. In wire version 1 a piece is its bytes. In version 2 it is a table of records, and data
that may be compressed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from occnet.wire.end_to_end.compression import DataForm, Expander
from occnet.wire.end_to_end.records import DATA, MANIFEST_COPY, Record

STREAM_ID_SIZE = 16

# Half-open stretches of a stream, in order and apart.
Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True, kw_only=True)
class Piece:
    """A piece of wire version 1, and what those of both versions say."""

    has_table: ClassVar[bool] = False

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
    # About how much of the stream lies in holes, and so needs no space. Version 1 does not say.
    hole_size: int = 0
    # Whether a file has been withdrawn, so that `content_digest` is not that of all the files.
    after_withdrawal: bool = False
    # The records without their data. Version 1 has none.
    table: tuple[Record, ...] = ()

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def records(self, expander: Expander) -> Sequence[Record]:
        """What the piece consists of. This raises MalformedError if its data does not fit its table."""
        return [Record(DATA, self.offset, self.end, self.data)] if self.data else []


@dataclass(frozen=True, kw_only=True)
class TablePiece(Piece):
    """A piece of wire version 2. Its data stays as it was sent until `records` is called."""

    has_table: ClassVar[bool] = True

    stop: int
    form: DataForm

    @property
    def end(self) -> int:
        return self.stop

    def records(self, expander: Expander) -> Sequence[Record]:
        size = sum(stop - start for kind, start, stop, _ in self.table if kind in (DATA, MANIFEST_COPY))
        data, records, at = expander.expand(self.data, self.form, size), [], 0
        for record in self.table:
            kind, start, stop, _ = record
            if kind in (DATA, MANIFEST_COPY):
                record, at = Record(kind, start, stop, data[at : at + stop - start]), at + stop - start
            records.append(record)
        return records
