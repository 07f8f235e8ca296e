"""Asks the kernel whether any program has a file open for writing.

It refuses a read lease on exactly such a file. A lease is for the file's owner, or for a process with
CAP_LEASE, and a network filesystem also refuses one for reasons of its own.
"""

import fcntl
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from occnet.files.guard import set_lease

_NETWORK_FILESYSTEMS = (b"nfs", b"nfs4", b"cifs", b"smb3")


def has_writer(descriptor: int) -> bool | None:
    """None if the kernel will not say."""
    try:
        set_lease(descriptor, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return None if _is_remote(os.fstat(descriptor).st_dev) else True
    except OSError:
        return None
    return False


@lru_cache(maxsize=64)
def _is_remote(device: int) -> bool:
    number = b"%d:%d" % (os.major(device), os.minor(device))
    with suppress(OSError):
        for mount in Path("/proc/self/mountinfo").read_bytes().splitlines():
            if mount.split()[2] == number:
                return mount.partition(b" - ")[2].split()[0] in _NETWORK_FILESYSTEMS
    return False
