"""Removes what a receiver has confirmed, but never a byte that it has not.

Times cannot show that a file is still the one that was sent, so it is read again and compared by its digest.
Nor can a name be removed on a condition: a new file might take it between the look and the removal. So the
file is first renamed, to where no other program will find it, and is put back if the last look fails.
"""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.disk import read_at
from occnet.files.guard import state_of
from occnet.files.reading.scan import ScannedEntry
from occnet.files.reading.writers import has_writer
from occnet.files.trouble import trying_to
from occnet.wire.end_to_end.manifest import EntryKind

_ASIDE = b".occnet-kept-"


def remove_if_unchanged(sent: ScannedEntry, digest: bytes) -> bool:
    """Whether the file or link is gone now. Raises TransferError if the system does not allow that."""
    with trying_to("remove", sent.location):
        try:
            return _remove_link(sent) if sent.entry.kind == EntryKind.LINK else _remove_file(sent, digest)
        except FileNotFoundError:
            return True


def _remove_link(sent: ScannedEntry) -> bool:
    def is_the_same(location: bytes) -> bool:
        return os.path.islink(location) and os.readlink(location) == sent.entry.target

    os.lstat(sent.location)
    return is_the_same(sent.location) and _remove(sent.location, is_the_same)


def _remove_file(sent: ScannedEntry, digest: bytes) -> bool:
    with open(sent._replace(snapshot=None).open(), "rb", buffering=0) as file:
        descriptor, hashed = file.fileno(), blake3()
        before = os.fstat(descriptor)
        if not stat.S_ISREG(before.st_mode) or before.st_size != sent.entry.size or has_writer(descriptor):
            return False
        for data in read_at(descriptor, 0, before.st_size):
            hashed.update(data)
        if hashed.digest() != digest or state_of(os.fstat(descriptor)) != state_of(before):
            return False

        def is_the_same(location: bytes) -> bool:
            # The rename has moved the ctime.
            return not has_writer(descriptor) and state_of(os.stat(location))[:-1] == state_of(before)[:-1]

        return _remove(sent.location, is_the_same)


def _remove(location: bytes, is_the_same: Callable[[bytes], bool]) -> bool:
    aside = os.path.join(os.path.dirname(location), _ASIDE + os.urandom(8).hex().encode())
    os.rename(location, aside)
    with suppress(OSError):
        if is_the_same(aside):
            os.unlink(aside)
            return True
    _put_back(aside, location)
    return False


def _put_back(aside: bytes, location: bytes) -> None:
    """Unlike a rename, a link never replaces what has taken the name meanwhile."""
    try:
        os.link(aside, location, follow_symlinks=False)
    except OSError:
        if os.path.lexists(location):
            raise TransferError(
                f"{os.fsdecode(location)} was replaced twice, and the first is kept as {os.fsdecode(aside)}"
            ) from None
        os.rename(aside, location)  # the filesystem has no hard links
    else:
        os.unlink(aside)
