"""Walks the paths that are to be sent."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from occnet.errors import TransferError, UsageError
from occnet.files.trouble import trouble
from occnet.limits import MAX_ENTRIES
from occnet.wire.manifest import PERMISSIONS, Entry, EntryKind, complaint_about

_MAX_WARNINGS = 20

Signature = tuple[int, ...]


class Found(NamedTuple):
    entry: Entry
    location: bytes
    signature: Signature


def signature_of(status: os.stat_result) -> Signature:
    """Changes whenever a file's content does: unlike the modification time, ctime cannot be set back."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def checked_name(name: str) -> bytes:
    encoded = os.fsencode(name)
    if complaint := "it has a / in it" if b"/" in encoded else complaint_about(encoded):
        raise UsageError(f"{name!r} cannot be a transfer's name: {complaint}")
    return encoded


def scan(paths: tuple[Path, ...], name: str | None, warn: Callable[[str], None]) -> list[Found]:
    if not paths or (name is not None and len(paths) > 1):
        raise UsageError("--name takes exactly one path" if paths else "there is nothing to send")
    roots: dict[bytes, Path] = {}
    for path in paths:
        top = checked_name(os.path.basename(os.path.abspath(path)) if name is None else name)
        if not os.path.lexists(path):
            raise UsageError(f"cannot read {path}: no such file or folder")
        if top in roots:
            raise UsageError(f"{roots[top]} and {path} would both arrive as {os.fsdecode(top)}")
        roots[top] = path
    found: list[Found] = []
    skipped = 0
    for top, path in roots.items():
        for location, each in _walk(os.fsencode(path), top):
            if each:
                found.append(each)
            elif (skipped := skipped + 1) <= _MAX_WARNINGS:
                warn(f"skipping {os.fsdecode(location)}, which is a socket, a device or a named pipe")
            if len(found) > MAX_ENTRIES:
                raise TransferError(
                    f"a transfer holds at most {MAX_ENTRIES} entries; pipe a tar archive instead"
                )
    if skipped > _MAX_WARNINGS:
        warn(f"skipping {skipped - _MAX_WARNINGS} more sockets, devices or named pipes")
    if not found:
        raise TransferError(f"{paths[0]} is not a file or a folder; to send a stream, give - and redirect it")
    return found


def _walk(root: bytes, top: bytes) -> Iterator[tuple[bytes, Found | None]]:
    pending = [(root, top)]
    while pending:
        location, path = pending.pop()
        if complaint := complaint_about(path):
            raise TransferError(f"cannot send {os.fsdecode(location)}: {complaint}")
        try:
            # A link that the user named is meant; one that turns up inside a folder is content.
            status = os.stat(location, follow_symlinks=path == top)
            entry = _entry_for(location, path, status)
            if entry and entry.kind == EntryKind.FOLDER:
                names = sorted(os.listdir(location), reverse=True)
                pending += [(location + b"/" + name, path + b"/" + name) for name in names]
        except OSError as error:
            raise trouble("read", location, error) from None
        yield location, entry and Found(entry, location, signature_of(status))


def _entry_for(location: bytes, path: bytes, status: os.stat_result) -> Entry | None:
    mode = status.st_mode & PERMISSIONS
    if stat.S_ISREG(status.st_mode):
        return Entry(EntryKind.FILE, path, mode, status.st_mtime_ns, status.st_size)
    if stat.S_ISDIR(status.st_mode):
        return Entry(EntryKind.FOLDER, path, mode, status.st_mtime_ns)
    if stat.S_ISLNK(status.st_mode):
        return Entry(EntryKind.LINK, path, mode, status.st_mtime_ns, target=os.readlink(location))
    return None
