"""Finds a sparse file's holes, and checks that they are holes.

Some filesystems have reported holes where there is data, and both ends would verify the zeros that were taken
for it. Reading a hole costs several times as much as hashing it, so a file's first holes are read whole and
the rest is sampled. But all is read if the file takes more space than its reported data explains.
"""

import errno
import os

from occnet.files.disk import extent_at

_READ_WHOLE = 256 << 20  # of each file's holes
_SAMPLE_SIZE, _SAMPLE_INTERVAL = 16 << 10, 1 << 20
_LONGEST_STEP = 64 << 20
_ZEROS = bytes(256 << 10)

# What a filesystem's own records may take: a share of the data, and some bytes for each stretch of it.
_RECORDS_SHARE, _RECORD_SIZE = 0.01, 1024
_PAGE_SIZE = 4096


class Holes:
    """Of one file, which is gone through from start to end."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._checked_to = self._read_whole = 0
        self._are_false = False
        self._may_sample: bool | None = None  # found out when it first matters

    def extent_at(self, descriptor: int, start: int) -> tuple[bool, int]:
        """Whether a hole lies at `start`, and how far that holds."""
        if start < self._checked_to:
            return True, self._checked_to
        if self._are_false:
            return False, self._size
        is_hole, stop = extent_at(descriptor, start, self._size)
        if not is_hole:
            return False, stop
        stop = min(stop, start + _LONGEST_STEP)
        if self._is_empty(descriptor, start, stop):
            self._checked_to = stop
        elif self._may_sample:  # what has been passed may have had data between its samples
            raise OSError(errno.EIO, "its filesystem reports holes where there is data; pipe it instead")
        else:
            self._are_false = True
        return self.extent_at(descriptor, start)

    def _is_empty(self, descriptor: int, start: int, stop: int) -> bool:
        if self._may_sample is None and self._read_whole >= _READ_WHOLE:
            self._may_sample = not _takes_unexplained_space(descriptor, self._size)
        if self._may_sample:
            size, places = (
                _SAMPLE_SIZE,
                [*range(start, stop, _SAMPLE_INTERVAL), max(start, stop - _SAMPLE_SIZE)],
            )
        else:
            self._read_whole += stop - start
            size, places = len(_ZEROS), [*range(start, stop, len(_ZEROS))]
        return all(_ZEROS.startswith(os.pread(descriptor, min(size, stop - at), at)) for at in places)


def _takes_unexplained_space(descriptor: int, size: int) -> bool:
    explained, start = 0.0, 0
    while start < size:
        is_hole, stop = extent_at(descriptor, start, size)
        if not is_hole:
            explained += (stop - start + -stop % _PAGE_SIZE) * (1 + _RECORDS_SHARE) + _RECORD_SIZE
        start = stop
    return os.fstat(descriptor).st_blocks * 512 > explained
