"""The receiver's folder, reached only through descriptors that follow no link."""

import ctypes
import errno
import os
import stat
from contextlib import suppress

from occnet.files.storing.partial import FOLDER_FLAGS

_RENAME_NOREPLACE = 1
_libc = ctypes.CDLL(None, use_errno=True)


class Tree:
    def __init__(self, out: int) -> None:
        self._out = out
        self._open: list[tuple[bytes, int]] = []  # the folders on the way to the last one asked for

    def folder(self, path: bytes) -> int:
        """A descriptor that is good until the next call."""
        names = path.split(b"/") if path else []
        shared = 0
        while shared < min(len(names), len(self._open)) and self._open[shared][0] == names[shared]:
            shared += 1
        self.close(keep=shared)
        for name in names[shared:]:
            self._open.append((name, os.open(name, FOLDER_FLAGS, dir_fd=self._innermost())))
        return self._innermost()

    def place_of(self, path: bytes) -> tuple[int, bytes]:
        parent, _, name = path.rpartition(b"/")
        return self.folder(parent), name

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            parent, name = self.place_of(path)
            return os.stat(name, dir_fd=parent, follow_symlinks=False)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise

    def open_file(self, path: bytes) -> int:
        parent, name = self.place_of(path)
        return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)

    def make_folder(self, path: bytes, overwrite: bool) -> None:
        """Make it, or make an existing one writable for now."""
        status = self.status(path)
        parent, name = self.place_of(path)
        if status and stat.S_ISDIR(status.st_mode):
            if ~status.st_mode & stat.S_IRWXU:
                with suppress(PermissionError):
                    os.fchmod(self.folder(path), stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
            return
        if status and overwrite:
            os.unlink(name, dir_fd=parent)
        os.mkdir(name, 0o700, dir_fd=parent)

    def move_in(self, source_folder: int, source: bytes, path: bytes, overwrite: bool) -> None:
        parent, name = self.place_of(path)
        if not overwrite:
            rename = getattr(_libc, "renameat2", None)
            if rename and rename(source_folder, source, parent, name, _RENAME_NOREPLACE) == 0:
                return
            # Either the name is taken, or this filesystem cannot say so atomically.
            if self.status(path):
                raise FileExistsError(
                    errno.EEXIST, "it appeared meanwhile, and the receiver has no --overwrite"
                )
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=parent)

    def close(self, keep: int = 0) -> None:
        while len(self._open) > keep:
            os.close(self._open.pop()[1])

    def _innermost(self) -> int:
        return self._open[-1][1] if self._open else self._out


def sync_filesystem(descriptor: int) -> None:
    """One call in place of an fsync for each of thousands of files."""
    if _libc.syncfs(descriptor) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
