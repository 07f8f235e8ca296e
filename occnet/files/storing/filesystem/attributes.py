"""Gives files and folders their modes, times and groups, and keeps count of what could not be given.

A folder's setgid and sticky bits are the receiver's own business. The setgid bit is inherited by `mkdir`, but
is hard to keep through a `chmod`: the kernel clears it unless the caller is in the folder's group, and
systemd's RestrictSUIDSGID= fails the call. So a folder is made with the mode that it is to have.
"""

import ctypes
import errno
import os
import stat
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from occnet.wire.end_to_end.manifest import PERMISSIONS, Entry

_CLONE_FS = 0x200
_libc = ctypes.CDLL(None, use_errno=True)

# A filesystem may have no modes or times, and an existing file or folder may be someone else's.
_CANNOT = (errno.EPERM, errno.EACCES, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.EOVERFLOW)


def group_handed_down(folder: os.stat_result) -> int | None:
    return folder.st_gid if folder.st_mode & stat.S_ISGID else None


def make_folder(parent: int, name: bytes, mode: int) -> None:
    """In a setgid folder it goes round the umask, so that no `chmod` need follow."""

    def without_umask() -> None:
        # The umask is the whole process's, unless a thread takes a copy for itself.
        if _libc.unshare(_CLONE_FS) == 0:
            os.umask(0)
        os.mkdir(name, mode, dir_fd=parent)

    if group_handed_down(os.fstat(parent)) is None:
        os.mkdir(name, mode, dir_fd=parent)
    else:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(without_umask).result()


class Attributes:
    """What the system will not set is no reason to withhold a file, so that becomes a warning."""

    def __init__(self) -> None:
        self._unset: dict[tuple[str, str], dict[bytes, None]] = {}  # paths, by the attribute and the reason

    def warnings(self) -> Iterator[str]:
        for (what, reason), (first, *others) in self._unset.items():
            more = f" and {len(others):,} more" if others else ""
            yield f"could not set the {what} of {os.fsdecode(first)}{more}: {reason}"

    def stamp_file(self, descriptor: int, entry: Entry) -> None:
        self._try("mode", entry.path, os.fchmod, descriptor, entry.mode)
        self.set_time(descriptor, entry)

    def set_time(self, what: int | bytes, entry: Entry, **where: Any) -> None:
        self._try("time", entry.path, os.utime, what, ns=(entry.mtime_ns,) * 2, **where)

    def set_group(self, what: int | bytes, entry: Entry, group: int, **where: Any) -> None:
        self._try("group", entry.path, os.chown, what, -1, group, **where)

    def set_folder_mode(self, descriptor: int, path: bytes, mode: int, *, at_any_price: bool = False) -> None:
        """If the mode and the setgid bit cannot both be had, `at_any_price` chooses the mode."""
        status = os.fstat(descriptor)
        if status.st_mode & PERMISSIONS == mode:
            return
        mode |= stat.S_IMODE(status.st_mode) & ~PERMISSIONS
        if not mode & stat.S_ISGID:
            self._try("mode", path, os.fchmod, descriptor, mode)
        elif _chmod_with_setgid(descriptor, mode, status.st_gid):
            return
        elif at_any_price:
            if self._try("mode", path, os.fchmod, descriptor, mode & ~stat.S_ISGID):
                self._note("setgid bit", path, "operation not permitted")
        else:
            self._note("mode", path, "the receiver may not do that and keep the setgid bit")

    def _try(
        self, what: str, path: bytes, call: Callable[..., None], *arguments: Any, **options: Any
    ) -> bool:
        try:
            call(*arguments, **options)
        except OverflowError:
            self._note(what, path, "it is beyond this machine's range")
        except OSError as error:
            if error.errno not in _CANNOT:
                raise
            self._note(what, path, str(error.strerror).lower())
        else:
            return True
        return False

    def _note(self, what: str, path: bytes, reason: str) -> None:
        self._unset.setdefault((what, reason), {})[path] = None


def _chmod_with_setgid(descriptor: int, mode: int, group: int) -> bool:
    if os.geteuid() and group != os.getegid() and group not in os.getgroups():
        return False
    try:
        os.fchmod(descriptor, mode)
    except OSError as error:
        if error.errno not in _CANNOT:
            raise
        return False
    return True
