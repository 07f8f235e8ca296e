"""The receiver's folder, reached only through descriptors that follow no link."""

import ctypes
import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from occnet.files.disk import open_to_read
from occnet.files.storing.partial import FOLDER_FLAGS
from occnet.files.trouble import trouble

_RENAME_NOREPLACE = 1
_libc = ctypes.CDLL(None, use_errno=True)

_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

APPEARED = "it appeared meanwhile, and the receiver has no --overwrite"


class Tree:
    """Finds paths under `out`, which it closes in the end."""

    def __init__(self, out: int, overwrite: bool) -> None:
        self.out = out
        self.overwrite = overwrite
        self._open: list[tuple[bytes, int]] = []  # the folders on the way to the last one asked for
        self._path: bytes | None = None

    def folder(self, path: bytes) -> int:
        """A descriptor that is good until the next call."""
        if path != self._path:
            names = path.split(b"/") if path else []
            shared = 0
            while shared < min(len(names), len(self._open)) and self._open[shared][0] == names[shared]:
                shared += 1
            self.forget(keep=shared)
            for name in names[shared:]:
                self._open.append((name, os.open(name, FOLDER_FLAGS, dir_fd=self._innermost())))
            self._path = path
        return self._innermost()

    def place_of(self, path: bytes) -> tuple[int, bytes]:
        parent, _, name = path.rpartition(b"/")
        return self.folder(parent), name

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            parent, name = self.place_of(path)
            return os.stat(name, dir_fd=parent, follow_symlinks=False)
        except OSError as error:
            if error.errno in _NOT_THERE:
                return None
            raise

    def target(self, path: bytes) -> bytes:
        parent, name = self.place_of(path)
        return os.readlink(name, dir_fd=parent)

    @contextmanager
    def file(self, path: bytes) -> Iterator[int | None]:
        """Open for reading. None if no regular file has that name, or if it can only be replaced unread."""
        try:
            parent, name = self.place_of(path)
            descriptor = open_to_read(name, os.O_NOFOLLOW, parent)
        except OSError as error:
            if error.errno == errno.EACCES and not self.overwrite:
                raise trouble("read", path, error) from None
            if error.errno not in (*_NOT_THERE, errno.ENXIO, errno.EACCES):
                raise
            yield None
            return
        try:
            yield descriptor if stat.S_ISREG(os.fstat(descriptor).st_mode) else None
        finally:
            os.close(descriptor)

    def move_in(self, source_folder: int, source: bytes, path: bytes) -> None:
        parent, name = self.place_of(path)
        if not self.overwrite:
            if _rename_to_new(source_folder, source, parent, name):
                return
            # Either the name is taken, or this filesystem cannot say so atomically.
            if self.status(path):
                raise FileExistsError(errno.EEXIST, APPEARED)
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=parent)

    def forget(self, keep: int = 0) -> None:
        """Look folders up anew, since they may have been moved."""
        self._path = None
        while len(self._open) > keep:
            os.close(self._open.pop()[1])

    def close(self) -> None:
        self.forget()
        os.close(self.out)

    def _innermost(self) -> int:
        return self._open[-1][1] if self._open else self.out


def _rename_to_new(source_folder: int, source: bytes, folder: int, name: bytes) -> bool:
    rename = getattr(_libc, "renameat2", None)
    return rename is not None and rename(source_folder, source, folder, name, _RENAME_NOREPLACE) == 0
