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
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from inotify_simple import Event, INotify, flags

from occnet.files.reading.working_files import is_working_name, restore_leftovers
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
    RESTAMPED = auto()  # it has another mode, owner or time, which says nothing of its writers
    WRITTEN = auto()  # or created
    CLOSED = auto()  # or moved in


class Change(NamedTuple):
    """All that has been heard of one name since the last `read`."""

    activity: Activity = Activity.UNKNOWN
    is_certain: bool = False  # the content is new, whatever the file's times say
    earlier_path: bytes | None = None  # if it counts as closed only because it was renamed from there


class Notifications(NamedTuple):
    """The result of one `read`. Paths are from the top of the folder."""

    changes: dict[bytes, Change]
    is_everything: bool  # every name in the folder is among them
    has_gap: bool  # events were lost, so earlier activity may be out of date


@dataclass
class _Heard:
    """What the events of one `read` come to."""

    has_gap: bool
    changes: dict[bytes, Change] = field(default_factory=dict)
    new_folders: list[bytes] = field(default_factory=list)
    moved_folders: dict[bytes, bytes | None] = field(default_factory=dict)  # each with its earlier path
    departures: dict[int, tuple[bytes, Change]] = field(default_factory=dict)  # by the rename's cookie

    def take_folder(self, path: bytes, mask: int, cookie: int) -> None:
        if mask & flags.MOVED_FROM:
            self.departures[cookie] = path, Change()
            return
        self.new_folders.append(path)
        self.moved_folders.pop(path, None)  # after anything but a move, its ctime is not the move's
        if mask & flags.MOVED_TO:
            earlier = self.moved_folders[path] = self.departures.get(cookie, (None,))[0]
            for old, change in list(self.changes.items()) if earlier else ():
                if earlier and old.startswith(earlier + b"/") and change.activity == Activity.WRITTEN:
                    self.changes[path + old[len(earlier) :]] = change

    def take_file(self, path: bytes, mask: int, cookie: int) -> None:
        change = self.changes.get(path, Change())
        if mask & flags.MOVED_FROM:
            self.departures[cookie] = path, change
        elif mask & flags.MOVED_TO:
            earlier, before = self.departures.get(cookie, (None, Change()))
            if before.activity in (Activity.WRITTEN, Activity.CLOSED):
                change = before._replace(is_certain=True)
            else:
                change = Change(Activity.CLOSED, True, earlier)
        elif mask & _WRITES:
            change = Change(Activity.WRITTEN, True)
        elif mask & flags.CLOSE_WRITE:
            change = Change(Activity.CLOSED, change.is_certain)
        elif change.activity == Activity.UNKNOWN:
            change = change._replace(activity=Activity.RESTAMPED)
        self.changes[path] = change


class Changes:
    """`is_excluded` is asked of a path, and whether it is a folder's."""

    def __init__(
        self, root: bytes, is_excluded: Callable[[bytes, bool], bool], warn: Callable[[str], None]
    ) -> None:
        self._root, self._is_unwanted, self._warn = root, is_excluded, warn
        with trying_to("watch", root):
            self._inotify = INotify()
        self._folders: dict[int, bytes] = {}  # by watch descriptor
        self._root_identity = self._identify_root()
        self._next_walk = 0.0
        self._is_blind = False
        self._complaints: set[str] = set()  # those that the last walk of everything has made
        self._own_moves: set[bytes] = set()  # paths whose next arrival is occnet's own doing

    def read(self, patience: float) -> Notifications:
        """Wait up to `patience` seconds for the first event."""
        wait = max(0.0, min(patience, self._next_walk - time.monotonic()))
        if pause := min(wait, _MERGING_TIME):
            time.sleep(pause)
        heard = _Heard(has_gap=self._identify_root() != self._root_identity)
        for event in self._inotify.read(timeout=1000 * (wait - pause)):
            self._take(event, heard)
        self._own_moves.clear()
        changes = heard.changes
        if heard.has_gap:
            changes = {path: Change(is_certain=change.is_certain) for path, change in changes.items()}
        is_everything = heard.has_gap or time.monotonic() >= self._next_walk
        if is_everything:
            self._walk_everything(changes)
        else:
            self._walk(heard.new_folders, changes, self._complaints)
        if not heard.has_gap:
            self._credit_moves(heard.moved_folders, changes)
        return Notifications(changes, is_everything, heard.has_gap)

    def disregard_move(self, path: bytes) -> None:
        """occnet has just put a file back there, which does not show that its writer has finished."""
        self._own_moves.add(path)

    def close(self) -> None:
        self._inotify.close()

    def _is_excluded(self, path: bytes, is_folder: bool) -> bool:
        return is_working_name(os.path.basename(path)) or self._is_unwanted(path, is_folder)

    def _take(self, event: Event, heard: _Heard) -> None:
        watch, mask, cookie, name = event
        folder = self._folders.get(watch)
        if mask & flags.Q_OVERFLOW or (folder == b"" and mask & _ROOT_LOST):
            heard.has_gap = True
        elif mask & flags.IGNORED:
            self._folders.pop(watch, None)
        elif folder is not None and name:
            path, is_folder = os.path.join(folder, os.fsencode(name)), bool(mask & flags.ISDIR)
            if is_folder and mask & flags.MOVED_FROM:
                self._unwatch(path)
            if self._is_excluded(path, is_folder):
                return
            if is_folder:
                heard.take_folder(path, mask, cookie)
            else:
                is_own = mask & flags.MOVED_TO and path in self._own_moves
                heard.take_file(path, flags.CREATE if is_own else mask, cookie)

    def _credit_moves(self, folders: dict[bytes, bytes | None], changes: dict[bytes, Change]) -> None:
        """What lay in a folder when that was moved in has been moved in too.

        A move sets a folder's ctime alone, and a new name in it sets both times. So while the ctime is the
        later one, it is the time of the move.
        """
        moved_at = {}
        for folder in folders:
            with suppress(OSError):  # without credit, its files only wait longer
                status = os.lstat(os.path.join(self._root, folder))
                moved_at[folder] = status.st_ctime_ns if status.st_mtime_ns < status.st_ctime_ns else 0
        for path in [path for path, change in changes.items() if change == Change()] if moved_at else ():
            folder = os.path.dirname(path)
            while folder and folder not in moved_at:
                folder = os.path.dirname(folder)
            with suppress(OSError):
                if folder and os.lstat(os.path.join(self._root, path)).st_ctime_ns < moved_at[folder]:
                    earlier = folders[folder]
                    changes[path] = Change(Activity.CLOSED, False, earlier and earlier + path[len(folder) :])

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
                names = self._list(folder, location, made)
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

    def _list(self, folder: bytes, location: bytes, made: set[str]) -> list[tuple[bytes, bool]]:
        """Each name, and whether it is a folder's. A leftover that is put back brings events of its own."""
        with os.scandir(location) as entries:
            names = {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}
        for name in restore_leftovers(location, names, lambda complaint: self._complain(complaint, made)):
            self.disregard_move(os.path.join(folder, name))
        return list(names.items())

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
