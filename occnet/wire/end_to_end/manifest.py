"""The list of what a stream holds. Parsing it is what makes a sender's names safe to use.

Every path is relative, has no `.` or `..`, and lies directly in a folder that an earlier entry made. So no
entry can reach its place through a link that the same transfer brings.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import MalformedError
from occnet.limits import MAX_ENTRIES, MAX_FOLDER_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES
from occnet.wire.end_to_end.piece import STREAM_ID_SIZE

FORMAT_VERSION = 1

# The receiver's own folder, which no transfer may name.
PARTIAL_FOLDER = b".occnet-partial"

PERMISSIONS = 0o777  # never setuid, setgid or sticky

_HEAD = struct.Struct(">BI")
_ENTRY = struct.Struct(">BHqIQH")
_NANOSECONDS = 10**9
_HALF_ID = STREAM_ID_SIZE // 2


class EntryKind(IntEnum):
    """What a name stands for."""

    FILE = 0
    FOLDER = 1
    LINK = 2
    PIPE = 3  # a file of unknown size, with no mode or time of its own


class Entry(NamedTuple):
    """One name in a stream, with what is kept of its status."""

    kind: EntryKind
    path: bytes
    mode: int = 0
    mtime_ns: int = 0
    size: int = 0  # of a file's content
    target: bytes = b""


def pack_manifest(entries: Sequence[Entry]) -> bytes:
    parts = [_HEAD.pack(FORMAT_VERSION, len(entries))]
    for kind, path, mode, mtime_ns, size, target in entries:
        parts += (
            _ENTRY.pack(kind, mode, *divmod(mtime_ns, _NANOSECONDS), size or len(target), len(path)),
            path,
            target,
        )
    return b"".join(parts)


def parse_manifest(data: bytes) -> list[Entry]:
    entries, size = parse_manifest_at_start(data)
    if size != len(data):
        raise MalformedError("it has bytes left over")
    return entries


def parse_manifest_at_start(data: bytes) -> tuple[list[Entry], int]:
    """The entries, and the manifest's size."""
    if len(data) < _HEAD.size:
        raise MalformedError("it is cut short")
    version, count = _HEAD.unpack_from(data)
    if version != FORMAT_VERSION:
        raise MalformedError(f"it has format {version}, which needs a newer occnet")
    if not 0 < count <= MAX_ENTRIES:
        raise MalformedError(f"it has {count} entries, and the limit is {MAX_ENTRIES}")
    entries, at = [], _HEAD.size
    kinds = {b"": EntryKind.FOLDER}
    for _ in range(count):
        entry, at = _parse_entry(data, at)
        if complaint := complaint_about(entry.path):
            raise MalformedError(complaint)
        if entry.path in kinds or kinds.get(entry.path.rpartition(b"/")[0]) != EntryKind.FOLDER:
            raise MalformedError("a name comes twice, or outside any folder")
        if entry.kind == EntryKind.PIPE and count > 1:
            raise MalformedError("a pipe must come alone")
        kinds[entry.path] = entry.kind
        entries.append(entry)
    return entries, at


def complaint_about(path: bytes) -> str | None:
    names = path.split(b"/")
    if b"" in names or b"." in names or b".." in names or b"\0" in path:
        return "a name is empty, absolute, . or .."
    if names[0].lower() == PARTIAL_FOLDER:
        return f"the name {PARTIAL_FOLDER.decode()} is the receiver's own"
    if len(path) > MAX_NAME_BYTES and (len(path) > MAX_PATH_BYTES or max(map(len, names)) > MAX_NAME_BYTES):
        return f"a name is longer than {MAX_NAME_BYTES} bytes, or a path than {MAX_PATH_BYTES}"
    if len(names) > MAX_FOLDER_DEPTH:
        return f"folders are nested more than {MAX_FOLDER_DEPTH} deep"
    return None


def stream_id_of(identity: bytes, manifest: bytes) -> bytes:
    """Half for the source's identity, and half for the manifest, so that a stored manifest can be checked."""
    return blake3(identity).digest(_HALF_ID) + blake3(manifest).digest(_HALF_ID)


def manifest_matches(stream_id: bytes, manifest: bytes) -> bool:
    return stream_id[_HALF_ID:] == blake3(manifest).digest(_HALF_ID)


def have_same_manifest(stream_id: bytes, other: bytes) -> bool:
    return stream_id[_HALF_ID:] == other[_HALF_ID:]


def top_names(entries: Sequence[Entry]) -> list[bytes]:
    return [entry.path for entry in entries if b"/" not in entry.path]


def title_of(entries: Sequence[Entry]) -> str:
    first, *others = top_names(entries)
    return first.decode("utf-8", "surrogateescape") + (f" and {len(others)} more" if others else "")


def _parse_entry(data: bytes, at: int) -> tuple[Entry, int]:
    if at + _ENTRY.size > len(data):
        raise MalformedError("it is cut short")
    kind, mode, seconds, nanoseconds, size, path_size = _ENTRY.unpack_from(data, at)
    if (
        kind > EntryKind.PIPE
        or nanoseconds >= _NANOSECONDS
        or (size and kind in (EntryKind.FOLDER, EntryKind.PIPE))
    ):
        raise MalformedError("an entry is impossible")
    path_at = at + _ENTRY.size
    at = path_at + path_size
    path, target = data[path_at:at], b""
    if kind == EntryKind.LINK:
        target, at, size = data[at : at + size], at + size, 0
        if not 0 < len(target) <= MAX_PATH_BYTES or b"\0" in target:
            raise MalformedError("a link's target is impossible")
    if at > len(data):
        raise MalformedError("it is cut short")
    return Entry(
        EntryKind(kind), path, mode & PERMISSIONS, seconds * _NANOSECONDS + nanoseconds, size, target
    ), at
