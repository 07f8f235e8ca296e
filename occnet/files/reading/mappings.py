"""Tells whether a file may have been rewritten through mmap(2) while it was read, with its times unmoved.

Only the first write to a clean page moves a file's times. So they can be believed if nobody had the file open
for writing when the reading began, or if all its pages were clean then. In memory no page is ever cleaned, so
there nobody must have had it open at any time. In any other case the file is read twice.
"""

import errno
import os
from typing import TYPE_CHECKING

from occnet.files.reading.filesystem import Filesystem, filesystem_of
from occnet.files.reading.writers import has_writer

if TYPE_CHECKING:
    from inotify_simple import INotify

# Up to the first size, a second reading costs less than asking the kernel. Up to the second, it costs less
# than waiting for the disk, or for an inotify instance to close.
_NOT_WORTH_ASKING = 16 << 10
_NOT_WORTH_WAITING = 16 << 20


class MappingCheck:
    """Make it before the file's first byte is read, and ask it after the last."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self._closings: INotify | None = None
        try:
            self._times_will_tell = size > _NOT_WORTH_ASKING and self._prepare(size > _NOT_WORTH_WAITING)
        except OSError:  # the second reading is always there
            self._times_will_tell = False

    def is_in_doubt(self) -> bool:
        if self._times_will_tell and self._closings:
            return has_writer(self._descriptor) is not False or bool(self._closings.read(timeout=0))
        return not self._times_will_tell

    def close(self) -> None:
        if self._closings:
            self._closings.close()

    def _prepare(self, is_large: bool) -> bool:
        filesystem = filesystem_of(self._descriptor)
        if filesystem == Filesystem.MEMORY:
            if is_large:
                from inotify_simple import INotify, flags

                self._closings = INotify()
                self._closings.add_watch(f"/proc/self/fd/{self._descriptor}", flags.CLOSE_WRITE)
            return is_large
        if filesystem == Filesystem.DISK and has_writer(self._descriptor) is False:
            return True
        if is_large:
            _clean_pages(self._descriptor)
        return is_large


def _clean_pages(descriptor: int) -> None:
    try:
        os.fdatasync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EROFS):  # it is read-only, so all are clean
            raise
