"""Cuts a source into the pieces of wire version 2: for each block, some data and a table of records.

A block is filled in one `fill` or in several. Each says how much room there is, and uses no more for data
and table together. So nothing is ever read that does not fit, and the source never has to go back.
"""

import math

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.reading.source import LONGEST_SKIP, FileSource, Source
from occnet.wire.end_to_end import records
from occnet.wire.end_to_end.piece import Ranges
from occnet.wire.end_to_end.records import MAX_TABLE_BYTES, MAX_UNSENT_BYTES, RESERVE, RecordKind, pack_record

_SMALLEST_CHECKED = 16 << 10
_LARGEST_CHECKED = 1 << 20

# The manifest is repeated once in any case, and at each eighth of the content if that costs little.
_CHEAP_COPIES = 7
_CHEAP_SHARE = 0.02


class PieceBuilder:
    """Call `begin`, `fill` and `end` for each block."""

    def __init__(self, source: Source, repeat_manifest: bool) -> None:
        self.is_finished = False  # whether this block can take no more, whatever room is left
        self.hole_bytes = 0
        self._source = source
        self._files = source if isinstance(source, FileSource) else None
        self._table = bytearray()
        self._unrecorded = 0  # bytes of data at the table's end
        self._needs_checkpoint = False
        self._held: list[tuple[int, int]] = []
        self._until: float = math.inf
        self._may_leave_out = 0
        self._copies_due = _places_for_copies(source) if repeat_manifest else []
        self._copied = source.manifest_size
        self._has_manifest = False  # a copy in the same block would be lost together with it
        self._scratch = memoryview(bytearray(0))

    @property
    def table_size(self) -> int:
        return len(self._table)

    @property
    def has_ended(self) -> bool:
        return self._source.ended

    def begin(self, held: Ranges, until: int | None) -> None:
        """Skip what is `held`, and end the block at `until` if it gets that far."""
        source = self._source
        source.start_piece()
        self.is_finished = self._has_manifest = self._needs_checkpoint = False
        self._held = list(reversed(held))
        self._until = until if until is not None and until > source.offset else math.inf
        self._may_leave_out = MAX_UNSENT_BYTES

    def fill(self, room: memoryview) -> int:
        """Return how many bytes of data now stand at the start of `room`."""
        size, spare = 0, len(room) + len(self._table) - RESERVE
        while not self.is_finished and size < (stop := spare - len(self._table)):
            size += self._step(room[size:stop])
            self.is_finished |= (
                self._source.ended
                or self._source.offset >= self._until
                or self._may_leave_out < _LARGEST_CHECKED * (MAX_UNSENT_BYTES // LONGEST_SKIP)
                or len(self._table) > MAX_TABLE_BYTES - 2 * RESERVE
            )
        return size

    def end(self) -> bytes:
        """The block's table."""
        if self._files and self._needs_checkpoint:
            self._record(records.CHECKPOINT, 0, self._files.file_digest())
        self._record_data()
        table, self._table = bytes(self._table), bytearray()
        return table

    def _step(self, room: memoryview) -> int:
        source = self._source
        if self._copies_due and source.offset >= self._copies_due[-1] and not self._has_manifest:
            self._copies_due = [place for place in self._copies_due if place > source.offset]
            self._copied = 0
        if self._copied < source.manifest_size:
            return self._copy_manifest(room)
        if not self._files or source.offset < source.manifest_size:
            self._has_manifest = True
            size = source.take(room)
            self._unrecorded += size
            self.is_finished = not size
            return size
        if source.offset >= self._files.content_end:
            self._record(records.WITHDRAWN, self._files.withdraw_marker())
            return 0
        while self._held and self._held[-1][1] <= source.offset:
            self._held.pop()
        if size := self._take_small_files(self._files, room):
            return size
        start, stop = self._files.next_file()
        try:
            size = self._step_in_file(self._files, room, start, stop)
        except TransferError as error:
            if not source.keep_going:
                raise
            self._record(records.WITHDRAWN, stop - source.offset)
            self._files.withdraw(error)
            self._needs_checkpoint = False
            return 0
        self._needs_checkpoint = source.offset < stop
        if source.offset == stop:
            self._record(records.FILE_DIGEST, 0, self._files.file_digest())
        return size

    def _take_small_files(self, files: FileSource, room: memoryview) -> int:
        """As many as fit whole, up to the next place in the stream at which anything else is due."""
        due = min(self._until, *self._copies_due[-1:], *(start for start, _ in self._held[-1:]), math.inf)
        size, table = 0, self._table
        spare = len(room) + len(table)
        while len(table) <= MAX_TABLE_BYTES - 2 * RESERVE and (
            small := files.take_small_file(int(min(spare - len(table) - size, due - files.offset)))
        ):
            data, digest = small
            room[size : size + len(data)] = data
            size += len(data)
            self._unrecorded += len(data)
            self._record(records.FILE_DIGEST, 0, digest)
        return size

    def _step_in_file(self, files: FileSource, room: memoryview, start: int, stop: int) -> int:
        offset, limit = files.offset, int(min(stop, self._until))
        if self._held and self._held[-1][0] <= offset:
            checked = _checked_size(stop - start)
            self._skip(files, min(limit, self._held[-1][1], offset + checked - (offset - start) % checked))
            return 0
        limit = min(limit, self._held[-1][0]) if self._held else limit
        is_hole, end = files.extent()
        length = min(limit, end) - offset
        if is_hole:
            length = min(length, self._may_leave_out)
            files.take_hole(length)
            self._may_leave_out -= length
            self.hole_bytes += length
            self._record(records.HOLE, length)
            return 0
        size = files.take(room[: min(length, len(room))])
        self._unrecorded += size
        return size

    def _skip(self, files: FileSource, stop: int) -> None:
        self._scratch = self._scratch or memoryview(bytearray(_LARGEST_CHECKED))
        size = files.take(self._scratch[: stop - files.offset])
        # Reading takes longer than hashing zeros.
        self._may_leave_out -= size * (MAX_UNSENT_BYTES // LONGEST_SKIP)
        self._record(records.SKIP, size, records.check_of(blake3(self._scratch[:size])))

    def _copy_manifest(self, room: memoryview) -> int:
        part = self._source.manifest[self._copied : self._copied + len(room)]
        room[: len(part)] = part
        self._record_data()
        self._table += records.pack_manifest_copy(self._copied, len(part))
        self._copied += len(part)
        self._has_manifest = True
        return len(part)

    def _record(self, kind: RecordKind, length: int, value: bytes = b"") -> None:
        self._record_data()
        self._table += pack_record(kind, length, value)

    def _record_data(self) -> None:
        if self._unrecorded:
            self._table += pack_record(records.DATA, self._unrecorded)
            self._unrecorded = 0


def _checked_size(file_size: int) -> int:
    """The unit in which a changed file is sent again. Smaller ones cost more checks, so it grows slowly."""
    return max(_SMALLEST_CHECKED, min(_LARGEST_CHECKED, 1 << (2 * math.isqrt(file_size)).bit_length()))


def _places_for_copies(source: Source) -> list[int]:
    """The last comes first. A lone file is of no use without its first block, so it gets none."""
    if source.stream_size is None or source.entry_count == 1:
        return []
    content = source.stream_size - source.manifest_size
    is_cheap = _CHEAP_COPIES * source.manifest_size <= _CHEAP_SHARE * content
    eighths = range(_CHEAP_COPIES, 0, -1) if is_cheap else (5,)
    return [source.manifest_size + content * eighth // 8 for eighth in eighths]
