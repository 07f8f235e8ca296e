"""The receiver's folder, reached only through descriptors that follow no link.

Many filesystems fold names: they find `report.txt` where they have stored `Report.txt`. Their rules differ,
so the only proof that a name is spelt as we spell it is that the folder lists it so.
"""

import ctypes
import errno
import os
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from occnet.errors import RefusedError
from occnet.files.disk import open_to_read
from occnet.files.storing.filesystem.mounts import Mounts
from occnet.files.storing.partial import FOLDER_FLAGS
from occnet.files.storing.policy import Policy
from occnet.files.trouble import trouble

_RENAME_NOREPLACE = 1
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)

_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
_BACKUP = re.compile(rb"(.*)\.~([1-9][0-9]*)~", re.DOTALL)
# How often a name may turn out to have been taken, or freed, since the last look.
_MAX_RACES = 100

APPEARED = "it appeared meanwhile, and the receiver has no --overwrite"


def folded(name: bytes) -> str:
    """The same for two names that some filesystem may take for one."""
    return unicodedata.normalize("NFKD", name.decode("utf-8", "replace")).upper().rstrip(". ").lower()


class _Listing:
    """A folder's names at one moment."""

    def __init__(self, folder: int) -> None:
        self.names = set(map(os.fsencode, os.listdir(folder)))
        self.folds = False  # whether the folder has been caught finding a name that it does not list

    @cached_property
    def spellings(self) -> dict[str, bytes]:
        return {folded(name): name for name in self.names}

    @cached_property
    def last_backups(self) -> dict[bytes, int]:
        last: dict[bytes, int] = {}
        for match in filter(None, map(_BACKUP.fullmatch, self.names)):
            last[match[1]] = max(last.get(match[1], 0), int(match[2]))
        return last


class Tree:
    """Finds paths under `out`, which it closes in the end."""

    def __init__(self, out: int, policy: Policy) -> None:
        self.out = out
        self.policy = policy
        self.mounts = Mounts(out)
        self._open: list[tuple[bytes, int]] = []  # the folders on the way to the last one asked for
        self._listings: dict[int, _Listing] = {}  # of those, and of `out`
        self._path: bytes | None = None

    def folder(self, path: bytes) -> int:
        """A descriptor that is good until the next call."""
        if path != self._path:
            names = path.split(b"/") if path else []
            shared = 0
            while shared < min(len(names), len(self._open)) and self._open[shared][0] == names[shared]:
                shared += 1
            self._close_beyond(shared)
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

    def existing(self, path: bytes) -> os.stat_result | None:
        """Like `status`, but raises RefusedError if what is there is spelt differently."""
        if not (status := self.status(path)):
            return None
        parent, name = self.place_of(path)
        listing = self._listing(parent)
        if name in listing.names:
            return status
        if not listing.folds:
            listing = self._listings[parent] = _Listing(parent)
            if not (status := self.status(path)) or name in listing.names:
                return status
            listing.folds = True
        other = listing.spellings.get(folded(name))
        raise RefusedError(
            f"cannot store {os.fsdecode(path)}: the receiver's filesystem cannot tell it from "
            + (os.fsdecode(path.removesuffix(name) + other) if other else "a name that is spelt differently")
        )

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
            if error.errno == errno.EACCES and not self.policy.overwrite:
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
        """Give a file its name. With --backup, no call that is made here can replace anything."""
        parent, name = self.place_of(path)
        backup = None
        try:
            for _ in range(_MAX_RACES):
                if _rename_to_new(source_folder, source, parent, name):
                    return
                if not (status := self.existing(path)):
                    continue
                if not self.policy.overwrite:
                    raise FileExistsError(errno.EEXIST, APPEARED)
                if not self.policy.backup or stat.S_ISDIR(status.st_mode):  # the second fails, as it should
                    os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=parent)
                    return
                with suppress(FileNotFoundError):
                    backup = self.move_to_backup(parent, name, path)
            raise _contested()
        except OSError:
            if backup:
                with suppress(OSError):  # it is safe where it is, and the first error is the one to tell
                    _rename_to_new(parent, backup, parent, name)
            raise

    def clear(self, path: bytes) -> None:
        """Take a file or a link out of a folder's way."""
        parent, name = self.place_of(path)
        if self.policy.backup:
            self.move_to_backup(parent, name, path)
        else:
            os.unlink(name, dir_fd=parent)

    def next_backup(self, path: bytes) -> bytes:
        """The name beside `path` with the number after the highest, as `cp --backup=numbered` has it."""
        parent, name = self.place_of(path)
        return b"%s.~%d~" % (name, self._listing(parent).last_backups.get(name, 0) + 1)

    def move_to_backup(self, source_folder: int, source: bytes, path: bytes) -> bytes:
        """Make a file the latest backup of `path`, and return its name."""
        parent, name = self.place_of(path)
        last = self._listing(parent).last_backups
        for _ in range(_MAX_RACES):
            backup = self.next_backup(path)
            last[name] = last.get(name, 0) + 1
            if _rename_to_new(source_folder, source, parent, backup):
                return backup
        raise _contested()

    def forget(self) -> None:
        """Look folders up anew, since they may have been moved or changed."""
        self._close_beyond(0)
        self._listings.clear()

    def close(self) -> None:
        self.forget()
        os.close(self.out)

    def _listing(self, folder: int) -> _Listing:
        if folder not in self._listings:
            self._listings[folder] = _Listing(folder)
        return self._listings[folder]

    def _close_beyond(self, depth: int) -> None:
        self._path = None
        while len(self._open) > depth:
            _, descriptor = self._open.pop()
            self._listings.pop(descriptor, None)
            os.close(descriptor)

    def _innermost(self) -> int:
        return self._open[-1][1] if self._open else self.out


def _rename_to_new(source_folder: int, source: bytes, folder: int, name: bytes) -> bool:
    """False if the name is taken."""
    if _renameat2:
        if _renameat2(source_folder, source, folder, name, _RENAME_NOREPLACE) == 0:
            return True
        if ctypes.get_errno() == errno.EEXIST:
            return False
    # NFS and many FUSE filesystems cannot do both in one step. Any other error comes again, and is raised.
    try:
        os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=folder)
        return True
    return False


def _contested() -> OSError:
    return OSError(errno.EBUSY, "another program keeps taking that name")
