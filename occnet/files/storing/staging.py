"""Where bytes wait to be delivered: first the spool, and then a staged file for each entry."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from occnet.files.disk import copy_at, read_at, write_at, write_hole
from occnet.files.guard import Guard
from occnet.files.storing import bulk
from occnet.files.storing.bulk import WholeFile
from occnet.files.storing.filesystem.areas import Areas
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.partial import SPOOL, Partial
from occnet.files.trouble import trouble
from occnet.wire.end_to_end.records import HOLE, Record

# Smaller files are simply read back before they are delivered.
WORTH_GUARDING = 1 << 20
_UNGUARDED = Guard(worthwhile=False)


class Staging:
    """Opens a file anew for each use, so that what it works on is what has the name now."""

    def __init__(self, areas: Areas) -> None:
        self.areas = areas
        self.made_in_bulk: set[Slot] = set()
        self._guards: dict[Slot, Guard] = {}

    def guard(self, slot: Slot) -> Guard:
        if slot.size >= WORTH_GUARDING and slot not in self._guards:
            self._guards[slot] = Guard(worthwhile=True)
        return self._guards.get(slot, _UNGUARDED)

    @contextmanager
    def opened(self, slot: Slot, action: str) -> Iterator[int]:
        try:
            descriptor = self._open(slot)
            try:
                yield descriptor
            finally:
                os.close(descriptor)
        except OSError as error:
            raise trouble(action, slot.entry.path, error) from None

    @contextmanager
    def writing(self, slot: Slot) -> Iterator[int]:
        with self.opened(slot, "write") as descriptor, self.guard(slot).writing(descriptor):
            yield descriptor

    def write_whole(self, files: Sequence[WholeFile]) -> None:
        """Write files that are too small for a guard."""
        self.made_in_bulk.update(created := bulk.create(files, self.areas))
        for slot, data, _ in files:
            if slot not in created:
                with self.opened(slot, "write") as descriptor:
                    write_at(descriptor, data, 0)

    def remove(self, slot: Slot) -> None:
        self.areas.of(slot).remove_file(slot.staged_name)

    def read(self, slot: Slot, start: int, stop: int) -> Iterator[bytes]:
        """Bytes that are gone are left out, which the digest then shows."""
        guard = self.guard(slot)
        with self.opened(slot, "read") as descriptor:
            if guard.is_intact and not guard.has_begun:
                with guard.writing(descriptor):
                    pass
            yield from read_at(descriptor, start - slot.start, stop - slot.start)

    def _open(self, slot: Slot) -> int:
        guard = self.guard(slot)
        if guard.is_intact:
            try:
                # To the guard, a new access time means that someone else has opened the file.
                return self.areas.of(slot).open_file(slot.staged_name, os.O_NOATIME)
            except PermissionError:
                guard.is_intact = False
        return self.areas.of(slot).open_file(slot.staged_name)


class Spool:
    """One file that holds bytes at their places in the stream, for as long as the manifest is not whole."""

    def __init__(self, partial: Partial) -> None:
        self._partial = partial

    def write(self, record: Record) -> None:
        with self._opened() as spool:
            write_record(spool, record, record.start, record.stop, origin=0)
        self._partial.note_have(record.start, record.stop)

    def read(self, size: int) -> bytes:
        with self._opened() as spool:
            return b"".join(read_at(spool, 0, size))

    def place(self, layout: StreamLayout, staging: Staging, progress: Callable[[], None]) -> None:
        """Leave the log true of the staged files, whether this attempt or an earlier one made them."""
        partial, have = self._partial, self._partial.have
        if partial.placed:
            # A delivery has moved some of them away, or another program has.
            present = {area: area.file_names() for area in staging.areas}
            for slot in layout.filled:
                if (
                    have.within(slot.start, slot.stop)
                    and slot.staged_name not in present[staging.areas.of(slot)]
                ):
                    partial.note_dropped(slot.start, slot.stop)
            return
        with self._opened() as spool:
            for start, stop in have.within(layout.start, layout.stop):
                for slot in layout.slots_in(start, stop):
                    low, high = max(start, slot.start), min(stop, slot.stop)
                    with staging.opened(slot, "write") as staged:
                        for _ in copy_at(spool, low, high, staged, low - slot.start):
                            progress()
            partial.note_placed()
            partial.flush()
            os.ftruncate(spool, layout.start)

    @contextmanager
    def _opened(self) -> Iterator[int]:
        descriptor = self._partial.open_file(SPOOL)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


def write_record(descriptor: int, record: Record, start: int, stop: int, origin: int) -> None:
    """Write a stretch of a record into a file that begins at `origin` in the stream."""
    if record.kind == HOLE:
        write_hole(descriptor, start - origin, stop - origin)
    else:
        write_at(descriptor, record.value[start - record.start : stop - record.start], start - origin)
