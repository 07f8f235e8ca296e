"""Finds out whether a filesystem can hold a manifest's entries, before their content crosses the line.

It asks by trying, in a scratch folder beside the staged files, since a filesystem's type says too little.
Only what is in doubt is tried: plain names that differ in more than case are safe everywhere.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from occnet.errors import RefusedError, TransferError
from occnet.files.guard import backdate
from occnet.files.storing.filesystem.tree import folded
from occnet.files.storing.partial import FOLDER_FLAGS, Partial
from occnet.files.storing.refusals import Refusals
from occnet.units import format_size
from occnet.wire.end_to_end.manifest import PARTIAL_FOLDER, Entry, EntryKind

_SCRATCH = b"trial"

# Short enough for eCryptfs, not a device's name on Windows, and with no ~ to clash with FAT's short names.
_PLAIN = re.compile(rb"(?!(con|prn|aux|nul|com\d|lpt\d)\b)[\w.,+=@ -]{1,143}(?<![. ])", re.IGNORECASE)

# A filesystem that takes all of these, side by side, takes any name.
_AWKWARD = (
    *(name.encode() for name in ("a", "A", "a.", "a ", "\xe9", "\xc9", "e\u0301", "con", "\U0001f600")),
    b'\x01\n"*:<>?\\|\xff'.ljust(255, b"x"),
)
_LARGEST_EVERYWHERE = 2**31 - 1
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def check_entries(partial: Partial, entries: list[Entry], refusals: Refusals) -> None:
    """Refuse each entry that cannot be stored."""
    groups = _doubtful_names(entries)
    links = [entry for entry in entries if entry.kind == EntryKind.LINK]
    large = [entry for entry in entries if entry.size > _LARGEST_EVERYWHERE]
    if not (groups or links or large):
        return
    refused: list[tuple[bytes, str]] = []
    with _scratch_folder(partial) as scratch:
        if links and not _succeeds(os.symlink, links[0].target, b"link", dir_fd=scratch):
            refused += ((entry.path, "has no symbolic links") for entry in links)
        elif links:
            os.unlink(b"link", dir_fd=scratch)
        with _scratch_file(partial) as descriptor:
            for entry in large:
                if not _succeeds(os.lseek, descriptor, entry.size, os.SEEK_SET):
                    refused.append((entry.path, f"holds no file of {format_size(entry.size)}"))
        if groups and not _takes_any_name(scratch):
            for paths in groups:
                # If only one of two is refused, it must not be one that is there already. Delivery sees that.
                apart = refusals.each_alone and paths[0] != PARTIAL_FOLDER
                for together in [[path] for path in paths] if apart else [paths]:
                    refused += _try_side_by_side(scratch, together)
        if refused:
            # Some filesystems answer a bad name with ENOENT, as all do when the folder has been removed.
            os.stat(_SCRATCH, dir_fd=partial.folder)
    for path, why in refused:
        refusals.add(path, RefusedError(f"cannot store {os.fsdecode(path)}: the receiver's filesystem {why}"))


def check_space(partial: Partial, name: str, needed: int, in_holes: int) -> None:
    volume = os.fstatvfs(partial.folder)
    free = (volume.f_bavail if os.geteuid() else volume.f_bfree) * volume.f_frsize
    if needed > free and in_holes and _has_holes(partial):
        needed -= in_holes
    if volume.f_blocks and needed > free:
        raise TransferError(
            f"no space left for {name}: {format_size(needed)} needed, {format_size(free)} free"
        )


def has_true_ctime(partial: Partial) -> bool:
    with _scratch_file(partial) as descriptor:
        return backdate(descriptor) is not None


def _has_holes(partial: Partial) -> bool:
    with _scratch_file(partial) as descriptor:
        os.ftruncate(descriptor, 1 << 20)
        return not os.fstat(descriptor).st_blocks


def _doubtful_names(entries: list[Entry]) -> list[list[bytes]]:
    """Paths that may be refused, grouped with those that some filesystem may take for the same."""
    groups = {(b"", PARTIAL_FOLDER.decode()): [PARTIAL_FOLDER]}
    doubtful = {}
    for entry in entries:
        parent, _, name = entry.path.rpartition(b"/")
        is_plain = _PLAIN.fullmatch(name)
        key = parent, name.decode().lower() if is_plain else folded(name)
        (group := groups.setdefault(key, [])).append(entry.path)
        if not is_plain or len(group) > 1:
            doubtful[key] = group
    return list(doubtful.values())


def _takes_any_name(scratch: int) -> bool:
    return not list(_try_side_by_side(scratch, _AWKWARD))


def _try_side_by_side(scratch: int, paths: Sequence[bytes]) -> Iterator[tuple[bytes, str]]:
    """Each path whose last name the folder would not take beside the others, and why."""
    made: list[bytes] = []
    for path in paths:
        name = path.rpartition(b"/")[2]
        try:
            os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=scratch))
            made.append(name)
        except FileExistsError:
            yield path, f"cannot tell it from {os.fsdecode(paths[0])}"
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise
            yield path, "does not allow that name"
    for name in made:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=scratch)


def _succeeds(call: Callable[..., object], *arguments: object, **options: object) -> bool:
    try:
        call(*arguments, **options)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise
        return False
    return True


@contextmanager
def _scratch_folder(partial: Partial) -> Iterator[int]:
    partial.remove_file(_SCRATCH)
    os.mkdir(_SCRATCH, 0o700, dir_fd=partial.folder)
    scratch = os.open(_SCRATCH, FOLDER_FLAGS, dir_fd=partial.folder)
    try:
        yield scratch
    finally:
        os.close(scratch)
        partial.remove_file(_SCRATCH)


@contextmanager
def _scratch_file(partial: Partial) -> Iterator[int]:
    descriptor = partial.open_file(name := _SCRATCH + b"-file")
    try:
        yield descriptor
    finally:
        os.close(descriptor)
        partial.remove_file(name)
