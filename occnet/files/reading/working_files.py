"""What occnet itself keeps among a user's files. None of it is sent, and what a killed sender left is undone.

A sender that removes a file first moves it into its marker (see `markers`), under its own name. On a full
disk the marker has to be an empty file, and the file then goes beside it, as MARKER-NAME.
"""

import itertools
import os
import re
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from occnet.files.homes import is_home_of
from occnet.files.markers import KEPT_PREFIX, TOKEN_SIZE
from occnet.files.trouble import trouble
from occnet.limits import MAX_NAME_BYTES
from occnet.wire.end_to_end.manifest import PARTIAL_FOLDER

_PREFIX = re.escape(KEPT_PREFIX)
_KEPT = re.compile(_PREFIX + b"([0-9a-f]{%d})(?:-(.+))?" % (2 * TOKEN_SIZE), re.DOTALL)
_NAMELESS = re.compile(_PREFIX + b"[0-9a-f]{16}")  # as earlier releases set a file aside


def is_working_name(name: bytes) -> bool:
    if name.startswith(KEPT_PREFIX):
        return bool(_KEPT.fullmatch(name) or _NAMELESS.fullmatch(name))
    return name.lower() == PARTIAL_FOLDER


def identity_of(folder: Path) -> tuple[int, int] | None:
    """What tells a folder under any of its paths. None if it cannot be reached."""
    try:
        status = os.stat(folder)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def restore_leftovers(folder: bytes, names: Iterable[bytes], warn: Callable[[str], None]) -> list[bytes]:
    """Undo what killed senders have left among these names. Return the names that files have got back."""
    restored = []
    for name in (name for name in names if name.startswith(KEPT_PREFIX)):
        location = os.path.join(folder, name)
        if _NAMELESS.fullmatch(name):
            warn(f"an older occnet left {os.fsdecode(location)} without its name; rename it to have it sent")
        elif (kept := _KEPT.fullmatch(name)) and not _is_in_use(folder, bytes.fromhex(kept[1].decode())):
            try:
                for aside, real_name in [(location, kept[2])] if kept[2] else _contents_of(location):
                    place = put_back(aside, os.path.join(folder, real_name))
                    restored.append(os.path.basename(place))
                    warn(f"put back {os.fsdecode(place)}, which a sender was removing when it was killed")
                if not kept[2]:
                    remove_marker(location)
            except FileNotFoundError:
                pass  # another sender is doing the same
            except OSError as error:
                warn(str(trouble("clear away", location, error)))
    return restored


def restore_beside(locations: Iterable[bytes], warn: Callable[[str], None]) -> None:
    """The same in the folders that hold these, which no scan lists."""
    for folder in {os.path.dirname(location) for location in locations}:
        with suppress(OSError):  # a folder that cannot be listed has nothing for us to find
            restore_leftovers(folder, os.listdir(folder or b"."), warn)


def put_back(aside: bytes, location: bytes) -> bytes:
    """Return where it now is: under a numbered name if another file has taken its own."""
    folder, name = os.path.split(location)
    suffixes = (b".~%d~" % number for number in itertools.count(1))
    while not _move_to_new(aside, location):
        suffix = next(suffixes)
        location = os.path.join(folder, name[: MAX_NAME_BYTES - len(suffix)] + suffix)
    return location


def remove_marker(location: bytes) -> None:
    """Only if it is empty."""
    status = os.lstat(location)
    (os.unlink if stat.S_ISREG(status.st_mode) and not status.st_size else os.rmdir)(location)


def _contents_of(marker: bytes) -> list[tuple[bytes, bytes]]:
    names = os.listdir(marker) if stat.S_ISDIR(os.lstat(marker).st_mode) else []
    return [(os.path.join(marker, name), name) for name in names]


def _is_in_use(folder: bytes, token: bytes) -> bool:
    """A sender holds a lock on each folder that it was given, for as long as it needs its markers."""
    innermost = Path(os.fsdecode(os.path.realpath(folder)))
    for each in (innermost, *innermost.parents):
        with suppress(OSError):  # at worst a marker is cleared away too soon, and its sender removes nothing
            descriptor = os.open(each, os.O_RDONLY | os.O_DIRECTORY)
            try:
                if is_home_of(token, descriptor):
                    return True
            finally:
                os.close(descriptor)
    return False


def _move_to_new(aside: bytes, location: bytes) -> bool:
    """Unlike a rename, a link never replaces what has taken the name meanwhile."""
    try:
        os.link(aside, location, follow_symlinks=False)
    except OSError:
        if not os.path.lexists(location):
            os.rename(aside, location)  # there are no hard links here, or none to another user's file
            return True
        if not os.path.samestat(os.lstat(aside), os.lstat(location)):
            return False
    os.unlink(aside)
    return True
