"""Files whose size says nothing of their content, as in /proc and /sys.

A manifest needs each file's size before any content is sent. So such a file is read whole at the scan, and
what was read then is what is sent.
"""

import errno
import os
from contextlib import suppress

from occnet.files.disk import READ_SIZE, write_at

MAX_SNAPSHOT_BYTES = 64 << 20  # in one transfer

_TOO_MUCH = "its size is wrong, and there is too much of it to hold in memory; pipe it instead"


def take_snapshot(descriptor: int, status: os.stat_result, room: int) -> bytes | None:
    """The content of a file whose size is wrong, and None for any other."""
    size = status.st_size
    # An "empty" file may be one that cannot seek, or can be read only once.
    content = bytearray(b"" if size else os.read(descriptor, READ_SIZE))
    if not (content or (size and _ends_elsewhere(descriptor, status))):
        return None
    if os.fstat(descriptor).st_size != size:
        return None  # an honest file that is being written
    while len(content) <= room and (data := os.read(descriptor, READ_SIZE)):
        content += data
    if len(content) > room:
        raise OSError(errno.EFBIG, _TOO_MUCH)
    return bytes(content)


def open_snapshot(content: bytes) -> int:
    descriptor = os.memfd_create("snapshot")
    try:
        write_at(descriptor, content, 0)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _ends_elsewhere(descriptor: int, status: os.stat_result) -> bool:
    """Neither look costs a seek on a real disk: one is past the end, and the other is in a hole."""
    with suppress(OSError):  # some refuse a read past the end; a real fault shows when the file is sent
        if os.pread(descriptor, 1, status.st_size):
            return True
    return not status.st_blocks and not os.pread(descriptor, 1, status.st_size - 1)
