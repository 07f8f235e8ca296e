"""Finds out what is to be sent, and all that can be known to be wrong with it before the first packet."""

import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import TransferError, UsageError
from occnet.files.disk import extent_at, open_to_read
from occnet.files.guard import state_of
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.filesystem import LOCAL, filesystem_of
from occnet.files.reading.snapshot import MAX_SNAPSHOT_BYTES, open_snapshot, take_snapshot
from occnet.files.reading.working_files import identity_of, is_working_name, restore_beside, restore_leftovers
from occnet.files.trouble import UnsendableError, unreadable
from occnet.limits import MAX_ENTRIES
from occnet.wire.end_to_end.manifest import PERMISSIONS, Entry, EntryKind, complaint_about

SPECIAL = "a socket, a device or a named pipe"

_MAX_WARNINGS = 20
_SAMPLE_SIZE = 16 << 10


class ScannedEntry(NamedTuple):
    """An entry of the manifest, and what the scan saw at its location."""

    entry: Entry
    location: bytes
    signature: tuple[int, ...]  # its state, or the hash of a snapshot
    snapshot: bytes | None = None  # the content, if the file's size is wrong
    sample: bytes | None = None  # if the file may grow: what shows that it has only been appended to
    hole_size: int = 0  # about how much of it lies in holes

    def open(self) -> int:
        return open_to_read(self.location) if self.snapshot is None else open_snapshot(self.snapshot)


class Listing(NamedTuple):
    """What a scan has found, and what it has had to leave out."""

    found: list[ScannedEntry]
    left_out: list[UnsendableError]


def sample_of(descriptor: int, size: int) -> bytes:
    """A hash of a file's two ends, which tells one that was appended to from one that was rewritten."""
    length = min(size, _SAMPLE_SIZE)
    return blake3(os.pread(descriptor, length, 0) + os.pread(descriptor, length, size - length)).digest(16)


def checked_name(name: str) -> bytes:
    encoded = os.fsencode(name)
    own = "occnet keeps that name for itself" if is_working_name(encoded) else None
    if complaint := "it has a / in it" if b"/" in encoded else complaint_about(encoded) or own:
        raise UsageError(f"{name!r} cannot be a transfer's name: {complaint}")
    return encoded


def top_name(path: Path, name: str | None) -> bytes:
    """The name under which a path arrives."""
    if name is None and not (name := os.path.basename(os.path.abspath(path))):
        raise UsageError(f"{path} has no name to arrive under; give it one with --name")
    return checked_name(name)


class Inspector:
    """Looks at the entries of one transfer. It opens each file, since only that shows it to be readable."""

    def __init__(self, may_grow: bool = False) -> None:
        self._may_grow = may_grow
        self._room = MAX_SNAPSHOT_BYTES
        self._has_true_sizes: dict[int, bool] = {}  # by device

    def inspect(self, location: bytes, path: bytes, status: os.stat_result) -> ScannedEntry | None:
        """None for what is neither a file, a folder nor a link."""
        if complaint := complaint_about(path):
            raise UnsendableError(location, f"cannot send {os.fsdecode(location)}: {complaint}")
        mode = status.st_mode & PERMISSIONS
        try:
            if stat.S_ISREG(status.st_mode):
                return self._inspect_file(location, path, mode, status)
            if stat.S_ISLNK(status.st_mode):
                entry = Entry(EntryKind.LINK, path, mode, status.st_mtime_ns, target=os.readlink(location))
            elif stat.S_ISDIR(status.st_mode):
                entry = Entry(EntryKind.FOLDER, path, mode, status.st_mtime_ns)
            else:
                return None
        except OSError as error:
            raise unreadable(location, error) from None
        return ScannedEntry(entry, location, state_of(status))

    def _inspect_file(self, location: bytes, path: bytes, mode: int, status: os.stat_result) -> ScannedEntry:
        entry = Entry(EntryKind.FILE, path, mode, status.st_mtime_ns, status.st_size)
        descriptor = open_to_read(location)
        try:
            if (has_true_size := self._has_true_sizes.get(status.st_dev)) is None:
                has_true_size = self._has_true_sizes[status.st_dev] = filesystem_of(descriptor) in LOCAL
            if not has_true_size and (snapshot := take_snapshot(descriptor, status, self._room)) is not None:
                self._room -= len(snapshot)
                signature = (int.from_bytes(blake3(snapshot).digest(8)),)
                return ScannedEntry(entry._replace(size=len(snapshot)), location, signature, snapshot)
            sample = sample_of(descriptor, entry.size) if self._may_grow else None
            holes = _hole_size(descriptor, status)
        finally:
            os.close(descriptor)
        return ScannedEntry(entry, location, state_of(status), None, sample, holes)


def scan(
    paths: tuple[Path, ...],
    name: str | None,
    warn: Callable[[str], None],
    exclusion: Exclusion,
    keep_going: bool,
    state_folder: Path | None = None,
) -> Listing:
    restore_beside((os.fsencode(path) for path in paths if not os.path.lexists(path)), warn)
    walk = _Walk(exclusion, keep_going, warn, identity_of(state_folder) if state_folder else None)
    for top, path in _roots(paths, name, keep_going).items():
        walk.add(os.fsencode(path), top, is_alone=len(paths) == 1)
    for location in walk.special[:_MAX_WARNINGS]:
        warn(f"skipping {os.fsdecode(location)}, which is {SPECIAL}")
    if len(walk.special) > _MAX_WARNINGS:
        warn(f"skipping {len(walk.special) - _MAX_WARNINGS} more sockets, devices or named pipes")
    if walk.found:
        return Listing(walk.found, walk.left_out)
    if walk.left_out:
        raise TransferError(f"nothing can be sent: {walk.left_out[0]}")
    if walk.special:
        raise TransferError(f"{paths[0]} is not a file or a folder; to send a stream, give - and redirect it")
    if all(is_working_name(os.fsencode(path.name)) for path in paths):
        raise UsageError(f"{paths[0]} is occnet's own, and is never sent")
    raise UsageError("--exclude leaves nothing to send")


def _roots(paths: tuple[Path, ...], name: str | None, keep_going: bool) -> dict[bytes, Path]:
    if not paths or (name is not None and len(paths) > 1):
        raise UsageError("--name takes exactly one path" if paths else "there is nothing to send")
    roots: dict[bytes, Path] = {}
    for path in paths:
        if is_working_name(os.fsencode(path.name)):  # as a shell's `.*` names them
            continue
        top = top_name(path, name)
        if not (os.path.lexists(path) or (keep_going and len(paths) > 1)):
            raise UsageError(f"cannot read {path}: no such file or folder")
        if top in roots:
            raise UsageError(f"{roots[top]} and {path} would both arrive as {os.fsdecode(top)}")
        roots[top] = path
    return roots


class _Walk:
    """Goes through folders in the manifest's order: depth first, and by name."""

    def __init__(
        self,
        exclusion: Exclusion,
        keep_going: bool,
        warn: Callable[[str], None],
        state_folder: tuple[int, int] | None,
    ) -> None:
        self.found: list[ScannedEntry] = []
        self.left_out: list[UnsendableError] = []
        self.special: list[bytes] = []
        self._exclusion = exclusion
        self._keep_going = keep_going
        self._warn, self._state_folder = warn, state_folder
        self._inspector = Inspector(may_grow=keep_going)

    def add(self, root: bytes, top: bytes, is_alone: bool) -> None:
        # What a shell's `*` has named is subject to the patterns too. A lone folder is only their top.
        is_folder = os.path.isdir(root)
        if not (is_alone and is_folder) and self._exclusion.covers(os.path.basename(root), is_folder):
            return
        if not is_alone and is_stream(root):
            reason = f"{os.fsdecode(root)} is a stream, which cannot be sent together with other paths"
            if not self._keep_going:
                raise UsageError(reason)
            self.left_out.append(UnsendableError(root, reason))
            return
        pending = [(root, top)]
        while pending:
            try:
                pending += self._visit(*pending.pop())
            except UnsendableError as error:
                if not self._keep_going:
                    raise error if is_alone and not self.found else error.with_way_out() from None
                self.left_out.append(error)
            if len(self.found) > MAX_ENTRIES:
                raise TransferError(
                    f"a transfer holds at most {MAX_ENTRIES} entries; pipe a tar archive instead"
                )

    def _visit(self, location: bytes, path: bytes) -> list[tuple[bytes, bytes]]:
        """Return what lies in it, the last first."""
        inside = path.partition(b"/")[2]
        try:
            # A link that the user named is meant; one that turns up inside a folder is content.
            status = os.stat(location, follow_symlinks=not inside)
            is_folder = stat.S_ISDIR(status.st_mode)
            if inside and self._exclusion.covers(inside, is_folder):
                return []
            if is_folder and inside and (status.st_dev, status.st_ino) == self._state_folder:
                self._warn(f"skipping {os.fsdecode(location)}, where occnet keeps its own state")
                return []
            names = self._names_in(location) if is_folder else []
        except OSError as error:
            if inside and self._exclusion.covers(inside, False):
                return []
            raise unreadable(location, error) from None
        if found := self._inspector.inspect(location, path, status):
            self.found.append(found)
        else:
            self.special.append(location)
        return [(location + b"/" + name, path + b"/" + name) for name in names]

    def _names_in(self, folder: bytes) -> list[bytes]:
        names = os.listdir(folder)
        names += restore_leftovers(folder, names, self._warn)
        return sorted({name for name in names if not is_working_name(name)}, reverse=True)


def is_stream(path: Path | bytes) -> bool:
    """Whether it is a named pipe or a block device, or a link to one, as `<(...)` gives."""
    try:
        return stat.S_IFMT(os.stat(path).st_mode) in (stat.S_IFIFO, stat.S_IFBLK)
    except OSError:
        return False


def _hole_size(descriptor: int, status: os.stat_result) -> int:
    """A file also takes less space than its size where the filesystem compresses, or counts no blocks."""
    size = status.st_size
    unallocated = size - status.st_blocks * 512
    return unallocated if unallocated > 0 and extent_at(descriptor, 0, size) != (False, size) else 0
