"""Reads one file from start to end, and makes sure that all it gives is of one version of that file.

A new size or time is looked for after every step. Where that leaves it open whether the content has changed,
the file is read a second time at its end, which settles it.
"""

import copy
import os
from collections.abc import Callable

from blake3 import blake3

from occnet.files.disk import Buffer, read_at, zeros
from occnet.files.guard import state_of
from occnet.files.reading.holes import Holes
from occnet.files.reading.mappings import MappingCheck
from occnet.files.reading.scan import ScannedEntry, sample_of
from occnet.files.trouble import UnsendableError

# What has just been read is hashed before it leaves the cache.
_READ_SIZE = 256 << 10


class FileReader:
    """Its methods raise OSError if the file cannot be read, and UnsendableError if it has changed."""

    def __init__(self, file: ScannedEntry) -> None:
        self._file = file
        self._holes = Holes(file.entry.size) if file.hole_size else None
        self._descriptor: int | None = None
        self._mapping_check: MappingCheck | None = None
        self._in_doubt = self._is_bookmark = False
        self._touched_ns: int | None = None  # an mtime that `touch` seems to have given it

    def extent_at(self, position: int) -> tuple[bool, int]:
        """Whether a hole lies there, and how far that holds."""
        if not self._holes:
            return False, self._file.entry.size
        self._look_for_touch(descriptor := self._open())
        return self._holes.extent_at(descriptor, position)

    def read(
        self, buffer: memoryview | None, position: int, size: int, on_data: Callable[[Buffer], None]
    ) -> None:
        """Without a buffer, the stretch is a hole."""
        descriptor, done = self._open(), 0
        self._look_for_touch(descriptor)
        for data in zeros(size) if buffer is None else ():
            on_data(data)
        while buffer is not None and done < size:
            part = buffer[done : min(size, done + _READ_SIZE)]
            if not (count := os.preadv(descriptor, [part], position + done)):
                raise self._cut_short(os.fstat(descriptor))
            on_data(part[:count])
            done += count
        self._check(descriptor)

    def finish(self, digest: bytes) -> None:
        """`digest` is of all that has been read."""
        if self._mapping_check and (self._in_doubt or self._mapping_check.is_in_doubt()):
            again = blake3()
            for data in read_at(self._open(), 0, self._file.entry.size):
                again.update(data)
            if again.digest() != digest:
                raise changed(self._file)
        self.close()

    def bookmark(self) -> "FileReader":
        """A reader of its own that goes on from here, and leaves the second reading to this one."""
        twin = copy.copy(self)
        twin._holes, twin._descriptor, twin._mapping_check = copy.copy(self._holes), None, None
        twin._is_bookmark = True
        return twin

    def close(self) -> None:
        if self._mapping_check:
            self._mapping_check.close()
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = self._mapping_check = None

    def _open(self) -> int:
        if self._descriptor is None:
            self._descriptor = self._file.open()
            if not self._is_bookmark:
                self._mapping_check = MappingCheck(self._descriptor, self._file.entry.size)
        return self._descriptor

    def _check(self, descriptor: int) -> None:
        file, status = self._file, os.fstat(descriptor)
        if file.snapshot is None and state_of(status) != file.signature:
            if not (self._looks_the_same(status) or self._has_grown(descriptor, status)):
                raise changed(file)
            self._in_doubt = True

    def _look_for_touch(self, descriptor: int) -> None:
        """A write sets mtime and ctime alike. `touch` sets the atime with them, or an mtime of its own.

        Call this before a read, which may move the atime.
        """
        status = os.fstat(descriptor)
        is_like_a_write = status.st_ctime_ns == status.st_mtime_ns != status.st_atime_ns
        if status.st_ino == self._file.signature[0] and not is_like_a_write:
            self._touched_ns = status.st_mtime_ns

    def _looks_the_same(self, status: os.stat_result) -> bool:
        """A new mode or hard link moves the ctime, and on some filesystems inode numbers do not last."""
        entry = self._file.entry
        return status.st_size == entry.size and status.st_mtime_ns in (entry.mtime_ns, self._touched_ns)

    def _has_grown(self, descriptor: int, status: os.stat_result) -> bool:
        size, sample = self._file.entry.size, self._file.sample
        return sample is not None and status.st_size > size and sample_of(descriptor, size) == sample

    def _cut_short(self, status: os.stat_result) -> UnsendableError:
        if state_of(status) != (file := self._file).signature:
            return changed(file)
        return UnsendableError(file.location, f"{os.fsdecode(file.location)} holds less than its size says")


def read_small(file: ScannedEntry) -> bytes | None:
    """The short way, for one of many small files. None if anything is amiss: a FileReader sorts that out."""
    size = file.entry.size
    try:
        descriptor = file.open()
        try:
            data, again = os.pread(descriptor, size, 0), os.pread(descriptor, size, 0)
            is_as_scanned = state_of(os.fstat(descriptor)) == file.signature
        finally:
            os.close(descriptor)
    except OSError:
        return None
    return data if is_as_scanned and len(data) == size and data == again else None


def changed(file: ScannedEntry) -> UnsendableError:
    return UnsendableError(file.location, f"{os.fsdecode(file.location)} changed while it was being sent")
