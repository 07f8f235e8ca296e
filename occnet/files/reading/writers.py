"""Decides whether anybody may still be writing a file. The watcher and `removal` both go by this rule.

The kernel refuses a read lease on exactly those files that are open for writing. But it answers only the
file's owner, or a process with CAP_LEASE, and it knows nothing of writers on other machines or behind a FUSE
mount. No answer is not a no: the proof is then a close or a move that was seen, or a long quiet time.
"""

import fcntl
import os
import time

from occnet.files.guard import set_lease
from occnet.files.reading.filesystem import Filesystem, filesystem_of

QUIET_TIME = 600.0

OPEN = "is open for writing"
MAY_BE_OPEN = (
    "may be open for writing: it changed less than ten minutes ago, and the kernel does not tell of "
    "another user's files, or of those on a network or FUSE filesystem"
)


def has_writer(descriptor: int) -> bool | None:
    """None if the kernel will not say, or cannot know."""
    filesystem = filesystem_of(descriptor)
    if filesystem == Filesystem.REMOTE:
        return None
    try:
        set_lease(descriptor, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return None if filesystem == Filesystem.VIEW else False


def is_quiet(status: os.stat_result, lag: float = 0.0) -> bool:
    """By the ctime, which no program can set back. `lag` is how far the filesystem's clock is behind ours."""
    return time.time() - lag - status.st_ctime >= QUIET_TIME


def why_unfinished(descriptor: int, seen_to_end: bool, lag: float = 0.0) -> str | None:
    """`seen_to_end`: a watcher saw the file closed or moved in, or saw it stay the same for QUIET_TIME."""
    if (answer := has_writer(descriptor)) is not None:
        return OPEN if answer else None
    return None if seen_to_end or is_quiet(os.fstat(descriptor), lag) else MAY_BE_OPEN
