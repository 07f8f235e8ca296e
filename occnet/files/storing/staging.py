"""Maps stretches of the stream onto files: those being staged, and those that are already in place."""

import os
import stat
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from occnet.errors import TransferError
from occnet.files.ranges import RangeSet
from occnet.files.reading.scan import Signature, signature_of
from occnet.files.storing.partial import Partial
from occnet.files.storing.sink import ENDLESS
from occnet.files.storing.tree import Tree
from occnet.files.trouble import trouble, trying_to
from occnet.wire.manifest import Entry, EntryKind

_READ_SIZE = 1 << 20


class RefusedError(TransferError):
    """Trying again would not help, so nothing is kept."""


class Slot(NamedTuple):
    entry: Entry
    staged_name: bytes
    start: int
    stop: int
    # Of a file or link that is already there and may be the same.
    existing: Signature | None
    same_time: bool


class Staging:
    def __init__(
        self, entries: list[Entry], start: int, partial: Partial, tree: Tree, overwrite: bool
    ) -> None:
        self.slots: list[Slot] = []
        self._partial = partial
        self._tree = tree
        absent = set()
        for index, entry in enumerate(entries):
            stop = ENDLESS if entry.kind == EntryKind.PIPE else start + entry.size
            with trying_to("inspect", entry.path):
                status = None if entry.path.rpartition(b"/")[0] in absent else tree.status(entry.path)
                alike = status is not None and _may_be_the_same(entry, status, tree, overwrite)
            if entry.kind == EntryKind.FOLDER and not alike:
                absent.add(entry.path)
            existing = signature_of(status) if status and alike else None
            same_time = status is not None and status.st_mtime_ns == entry.mtime_ns
            self.slots.append(Slot(entry, b"%d" % index, start, stop, existing, same_time))
            start = stop
        self._filled = [slot for slot in self.slots if slot.start < slot.stop]
        self._starts = [slot.start for slot in self._filled]

    def reusable(self, distrust: int) -> RangeSet:
        return RangeSet(
            (slot.start, slot.stop)
            for slot in self._filled
            if slot.existing and slot.entry.kind == EntryKind.FILE and distrust < 1 + slot.same_time
        )

    def slots_in(self, start: int, stop: int) -> list[Slot]:
        first = max(0, bisect_right(self._starts, start) - 1)
        return self._filled[first : bisect_right(self._starts, stop - 1)] if start < stop else []

    def open_staged(self, slot: Slot) -> int:
        flags, folder = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, self._partial.folder
        try:
            return os.open(slot.staged_name, flags, 0o666, dir_fd=folder)
        except PermissionError:  # an earlier attempt got as far as giving it its mode
            os.chmod(slot.staged_name, 0o600, dir_fd=folder)
            return os.open(slot.staged_name, flags, dir_fd=folder)

    def write(self, offset: int, data: memoryview) -> None:
        for slot in self.slots_in(offset, offset + len(data)):
            start = max(offset, slot.start)
            try:
                descriptor = self.open_staged(slot)
                try:
                    write_at(descriptor, data[start - offset : slot.stop - offset], start - slot.start)
                finally:
                    os.close(descriptor)
            except OSError as error:
                raise trouble("write", slot.entry.path, error) from None

    def read(self, start: int, stop: int, *, staged: bool) -> Iterator[bytes]:
        """Bytes that are gone are left out, which the digest then shows."""
        for slot in self.slots_in(start, stop):
            with trying_to("read", slot.entry.path):
                descriptor = self.open_staged(slot) if staged else self._tree.open_file(slot.entry.path)
                try:
                    yield from read_at(
                        descriptor, max(start, slot.start) - slot.start, min(stop, slot.stop) - slot.start
                    )
                finally:
                    os.close(descriptor)


def write_at(descriptor: int, data: memoryview, position: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, position)
        data, position = data[written:], position + written


def read_at(descriptor: int, start: int, stop: int) -> Iterator[bytes]:
    while start < stop and (data := os.pread(descriptor, min(_READ_SIZE, stop - start), start)):
        yield data
        start += len(data)


def differs(path: bytes) -> RefusedError:
    return RefusedError(
        f"{os.fsdecode(path)} exists and differs; the receiver needs --overwrite to replace it"
    )


def _may_be_the_same(entry: Entry, status: os.stat_result, tree: Tree, overwrite: bool) -> bool:
    """Raises if it is not, and cannot be replaced."""
    if stat.S_ISDIR(status.st_mode):
        if entry.kind != EntryKind.FOLDER:
            raise RefusedError(f"{os.fsdecode(entry.path)} exists as a folder, which is never replaced")
        return True
    if entry.kind == EntryKind.LINK and stat.S_ISLNK(status.st_mode):
        parent, name = tree.place_of(entry.path)
        alike = os.readlink(name, dir_fd=parent) == entry.target
    elif entry.kind == EntryKind.PIPE:
        alike = stat.S_ISREG(status.st_mode)
    else:
        alike = entry.kind == EntryKind.FILE and stat.S_ISREG(status.st_mode) and status.st_size == entry.size
    if not (alike or overwrite):
        raise differs(entry.path)
    return alike
