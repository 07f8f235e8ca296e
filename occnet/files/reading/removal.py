"""The one place that decides whether a sent file may be removed. It takes four proofs, and doubt keeps it.

1. Every receiver has confirmed it, which the caller sees to.
2. Their copies are other files than this one: its folder's marker has stood all along (see `markers`).
3. Nobody is still writing it (see `writers`).
4. It holds what was sent. Times cannot show that, so it is read again and compared by its digest.

A name cannot be removed on a condition: a new file might take it between the look and the removal. So the
file is first moved into the marker, where no other program will find it, and put back if the last look fails.
"""

import errno
import os
import stat
import time
from collections.abc import Callable, Container
from contextlib import ExitStack
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.disk import open_to_read, read_at
from occnet.files.guard import state_of
from occnet.files.homes import marking_homes
from occnet.files.markers import TOKEN_SIZE, marker_name
from occnet.files.reading.scan import ScannedEntry
from occnet.files.reading.source import FileSource
from occnet.files.reading.working_files import put_back, remove_marker, restore_beside
from occnet.files.reading.writers import OPEN, has_writer, why_unfinished
from occnet.files.trouble import UnsendableError, trouble, trying_to
from occnet.wire.end_to_end.manifest import EntryKind, complaint_about

_CHANGED = "has changed"
_UNMARKED = "is not known to be apart from the receiver's copy, since its folder was changed meanwhile"

_MOST_LOCKS = 64  # each takes a descriptor
# FUSE and NFS keep a removed file under a hidden name until they have heard that it was closed.
_TRIES_TO_CLEAR, _CLEARING_PAUSE = 20, 0.01


class KeptError(UnsendableError):
    """A file stays, for want of proof that it may go. `put_back_as` is set if it has been moved about."""

    def __init__(self, location: bytes, why: str, put_back_as: bytes | None = None) -> None:
        message = f"keeping {os.fsdecode(location)}, which {why}"
        if put_back_as not in (None, location):
            message += f"; another file has taken its name, so it is now {os.fsdecode(put_back_as or b'')}"
        super().__init__(location, message)
        self.put_back_as = put_back_as


class _Marker(NamedTuple):
    """The marker of one folder."""

    location: bytes
    is_folder: bool
    lag: float  # how far its filesystem's clock is behind ours


class Removal:
    """Call `mark` before the source is sent, `remove` once it is confirmed, and always `close`.

    `seen_to_end` holds the locations of the files that a watcher vouches for, as the scan found them.
    """

    def __init__(
        self, source: FileSource, warn: Callable[[str], None], seen_to_end: Container[bytes] = ()
    ) -> None:
        self.source = source
        self._warn, self._seen_to_end = warn, seen_to_end
        self._markers: dict[bytes, _Marker | OSError] = {}  # by folder; or why it has none
        self._locks = ExitStack()

    def mark(self) -> None:
        """A folder that takes no marker is still sent, but nothing will be removed from it."""
        found, name = self.source.found, marker_name(token := os.urandom(TOKEN_SIZE))
        tops = [each for each in found if b"/" not in each.entry.path]
        restore_beside((each.location for each in tops if not _is_folder(each)), self._warn)
        homes = {each.location if _is_folder(each) else _folder_of(each) for each in tops}
        self._locks.enter_context(marking_homes(token, sorted(homes)[:_MOST_LOCKS]))
        paths: set[bytes] = set()
        for each in found:
            if _is_folder(each) or (folder := _folder_of(each)) in self._markers:
                continue
            path = os.path.join(os.path.dirname(each.entry.path), name)
            try:
                if complaint_about(path):
                    raise OSError(errno.ENAMETOOLONG, "its path is too long")
                self._markers[folder] = _make_marker(os.path.join(folder, name))
                paths.add(path)
            except OSError as error:
                self._markers[folder] = error
        self.source.list_markers(sorted(paths))

    def remove(self, sent: ScannedEntry, digest: bytes) -> None:
        """Raises KeptError if the file or link has to stay, and TransferError if the system refuses."""
        with trying_to("remove", sent.location):
            try:
                named = os.lstat(sent.location)
                if isinstance(marker := self._markers[_folder_of(sent)], OSError):
                    raise trouble("remove", sent.location, marker)
                if sent.entry.kind == EntryKind.LINK:
                    aside = _set_link_aside(sent, marker)
                else:
                    aside = self._set_file_aside(sent, digest, named, marker)
                os.unlink(aside)
            except FileNotFoundError:
                if os.path.lexists(sent.location):
                    raise KeptError(sent.location, _UNMARKED) from None

    def close(self) -> None:
        markers, self._markers = self._markers, {}
        with self._locks:
            for marker in markers.values():
                if isinstance(marker, _Marker):
                    self._clear(marker.location)

    def _set_file_aside(
        self, sent: ScannedEntry, digest: bytes, named: os.stat_result, marker: _Marker
    ) -> bytes:
        # A link that the user named was followed, and it is the link that goes.
        is_named_link = stat.S_ISLNK(named.st_mode) and b"/" not in sent.entry.path
        if not (is_named_link or stat.S_ISREG(named.st_mode)):
            raise KeptError(sent.location, _CHANGED)
        descriptor, hashed = open_to_read(sent.location), blake3()
        try:
            state = state_of(status := os.fstat(descriptor))
            if status.st_size != sent.entry.size or not (is_named_link or state == state_of(named)):
                raise KeptError(sent.location, _CHANGED)
            seen_to_end = sent.location in self._seen_to_end and state == sent.signature
            if why := why_unfinished(descriptor, seen_to_end, marker.lag):
                raise KeptError(sent.location, why)
            for data in read_at(descriptor, 0, status.st_size):
                hashed.update(data)
            if hashed.digest() != digest or state_of(os.fstat(descriptor)) != state:
                raise KeptError(sent.location, _CHANGED)

            def last_look(aside: bytes) -> str | None:
                if has_writer(descriptor):
                    return OPEN
                # The rename has moved the ctime.
                return None if state_of(os.lstat(aside))[:-1] == state_of(named)[:-1] else _CHANGED

            return _set_aside(sent.location, marker, last_look)
        finally:
            os.close(descriptor)

    def _clear(self, location: bytes) -> None:
        for tries_left in reversed(range(_TRIES_TO_CLEAR)):
            try:
                remove_marker(location)
            except FileNotFoundError:
                pass
            except OSError as error:
                if error.errno == errno.ENOTEMPTY and tries_left:
                    time.sleep(_CLEARING_PAUSE)
                    continue
                self._warn(str(trouble("clear away", location, error)))
            return


def _make_marker(location: bytes) -> _Marker:
    try:
        os.mkdir(location)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # A full disk is when removal is needed most, and an empty file takes no block.
        os.close(os.open(location, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
    status = os.lstat(location)
    return _Marker(location, stat.S_ISDIR(status.st_mode), max(0.0, time.time() - status.st_ctime))


def _set_link_aside(sent: ScannedEntry, marker: _Marker) -> bytes:
    def look(location: bytes) -> str | None:
        return None if os.path.islink(location) and os.readlink(location) == sent.entry.target else _CHANGED

    if why := look(sent.location):
        raise KeptError(sent.location, why)
    return _set_aside(sent.location, marker, look)


def _set_aside(location: bytes, marker: _Marker, last_look: Callable[[bytes], str | None]) -> bytes:
    """Raises FileNotFoundError if the file is gone, or the marker is."""
    if not marker.is_folder:
        os.lstat(marker.location)
    aside = marker.location + (b"/" if marker.is_folder else b"-") + os.path.basename(location)
    os.rename(location, aside)
    try:
        why = last_look(aside)
    except OSError as error:
        why = f"cannot be checked: {error.strerror}"
    if not why:
        return aside
    try:
        place = put_back(aside, location)
    except OSError as error:
        raise TransferError(
            f"{trouble('put back', location, error)}; it is at {os.fsdecode(aside)}"
        ) from None
    raise KeptError(location, why, place)


def _is_folder(found: ScannedEntry) -> bool:
    return found.entry.kind == EntryKind.FOLDER


def _folder_of(found: ScannedEntry) -> bytes:
    return os.path.dirname(found.location) or b"."
