"""Says where in a folder something may have changed.

The kernel's events (inotify) are only a hint of where to look. They are lost when their queue overflows, and
there are none for what happened before a folder was watched, or on another machine. So whatever they cannot
vouch for is walked: everything at the start, after an overflow and now and then, and each folder that
appears. A folder is watched before it is listed, so that no file falls between the two.
"""

import errno
import os
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

from inotify_simple import INotify, flags

from occnet.files.trouble import trouble, trying_to

_WRITES = flags.CREATE | flags.MODIFY
_COMPLETIONS = flags.CLOSE_WRITE | flags.MOVED_TO
_ROOT_LOST = flags.DELETE_SELF | flags.MOVE_SELF | flags.UNMOUNT
_MASK = (
    _WRITES | _COMPLETIONS | _ROOT_LOST | flags.ATTRIB | flags.MOVED_FROM | flags.ONLYDIR | flags.EXCL_UNLINK
)

# The kernel merges the events of a file that is being written, unless each is read at once.
_MERGING_TIME = 0.025

_WALK_INTERVAL = 60.0
_BLIND_WALK_INTERVAL = 1.0  # while a folder cannot be watched
_WALKING_SHARE, _BLIND_WALKING_SHARE = 0.02, 0.2  # of the time, at most


class Activity(Enum):
    """What was last seen to happen to a name."""

    UNKNOWN = auto()  # a walk has come by
    CREATED = auto()
    WRITTEN = auto()
    CLOSED = auto()  # or moved in


class Change(NamedTuple):
    """All that has been heard of one name since the last `read`."""

    activity: Activity = Activity.UNKNOWN
    is_certain: bool = False  # the content is new, whatever the file's times say


class Notifications(NamedTuple):
    """The result of one `read`. Paths are from the top of the folder."""

    changes: dict[bytes, Change]
    is_everything: bool  # every name in the folder is among them
    has_gap: bool  # events were lost, so earlier activity may be out of date


class Changes:
    """`is_excluded` is asked of a path, and whether it is a folder's."""

    def __init__(
        self, root: bytes, is_excluded: Callable[[bytes, bool], bool], warn: Callable[[str], None]
    ) -> None:
        self._root, self._is_excluded, self._warn = root, is_excluded, warn
        with trying_to("watch", root):
            self._inotify = INotify()
        self._folders: dict[int, bytes] = {}  # by watch descriptor
        self._root_identity = self._identify_root()
        self._next_walk = 0.0
        self._is_blind = False
        self._complaints: set[str] = set()  # those that the last walk of everything has made

    def read(self, patience: float) -> Notifications:
        """Wait up to `patience` seconds for the first event."""
        changes: dict[bytes, Change] = {}
        new_folders, has_gap = [], self._identify_root() != self._root_identity
        wait = max(0.0, min(patience, self._next_walk - time.monotonic()))
        if pause := min(wait, _MERGING_TIME):
            time.sleep(pause)
        for watch, mask, _, name in self._inotify.read(timeout=1000 * (wait - pause)):
            folder = self._folders.get(watch)
            if mask & flags.Q_OVERFLOW or (folder == b"" and mask & _ROOT_LOST):
                has_gap = True
            elif mask & flags.IGNORED:
                self._folders.pop(watch, None)
            elif folder is not None and name:
                path = os.path.join(folder, os.fsencode(name))
                if not mask & flags.ISDIR:
                    changes[path] = _after(changes.get(path, Change()), mask)
                elif mask & flags.MOVED_FROM:
                    self._unwatch(path)
                elif not self._is_excluded(path, True):
                    new_folders.append(path)
        changes = {path: change for path, change in changes.items() if not self._is_excluded(path, False)}
        if has_gap:
            changes = {path: change._replace(activity=Activity.UNKNOWN) for path, change in changes.items()}
        is_everything = has_gap or time.monotonic() >= self._next_walk
        if is_everything:
            self._walk_everything(changes)
        else:
            self._walk(new_folders, changes, self._complaints)
        return Notifications(changes, is_everything, has_gap)

    def close(self) -> None:
        self._inotify.close()

    def _identify_root(self) -> tuple[int, int] | None:
        """No event tells of a mount, nor of a removal while some program still holds the folder."""
        try:
            status = os.stat(self._root)
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def _walk_everything(self, changes: dict[bytes, Change]) -> None:
        started, earlier = time.monotonic(), self._folders
        made, self._complaints = self._complaints, set()
        self._folders, self._is_blind, self._root_identity = {}, False, self._identify_root()
        self._walk([b""], changes, made)
        for watch in earlier.keys() - self._folders.keys():
            self._remove_watch(watch)
        now = time.monotonic()
        if self._is_blind:
            self._next_walk = now + max(_BLIND_WALK_INTERVAL, (now - started) / _BLIND_WALKING_SHARE)
        else:
            self._next_walk = now + max(_WALK_INTERVAL, (now - started) / _WALKING_SHARE)

    def _walk(self, folders: list[bytes], changes: dict[bytes, Change], made: set[str]) -> None:
        """`made` holds the complaints that need not be made again."""
        visited = set()
        while folders:
            if (folder := folders.pop()) in visited:
                continue
            visited.add(folder)
            location = os.path.join(self._root, folder) if folder else self._root
            try:
                self._watch(folder, location, made)
                with os.scandir(location) as entries:
                    names = [(entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries]
            except OSError as error:
                if not folder or error.errno not in (errno.ENOENT, errno.ENOTDIR):
                    self._complain(f"{trouble('read', location, error)}; trying again", made)
                self._is_blind |= not folder
                continue
            if folder:
                changes.setdefault(folder, Change())
            for name, is_folder in names:
                if self._is_excluded(path := os.path.join(folder, name), is_folder):
                    continue
                if is_folder:
                    folders.append(path)
                else:
                    changes.setdefault(path, Change())

    def _watch(self, folder: bytes, location: bytes, made: set[str]) -> None:
        try:
            self._folders[self._inotify.add_watch(location, _MASK | flags.DONT_FOLLOW * bool(folder))] = (
                folder
            )
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            self._complain("there are more folders than fs.inotify.max_user_watches; polling instead", made)
            self._is_blind = True
            self._next_walk = min(self._next_walk, time.monotonic() + _BLIND_WALK_INTERVAL)

    def _unwatch(self, moved: bytes) -> None:
        for watch, folder in list(self._folders.items()):
            if folder == moved or folder.startswith(moved + b"/"):
                del self._folders[watch]
                self._remove_watch(watch)

    def _remove_watch(self, watch: int) -> None:
        with suppress(OSError):  # it went with its folder
            self._inotify.rm_watch(watch)

    def _complain(self, complaint: str, made: set[str]) -> None:
        if complaint not in made and complaint not in self._complaints:
            self._warn(complaint)
        self._complaints.add(complaint)


def _after(change: Change, mask: int) -> Change:
    if mask & _WRITES:
        return Change(Activity.CREATED if mask & flags.CREATE else Activity.WRITTEN, True)
    if mask & _COMPLETIONS:
        return Change(Activity.CLOSED, change.is_certain or bool(mask & flags.MOVED_TO))
    return change
