"""Keeps a sender that removes its files from having them confirmed by a receiver that stores them in place.

Such a receiver would find every file there already, and the sender would then remove the only copy. So the
sender locks one byte of each folder that its files lie in, at a place that the stream's id gives, and a
receiver looks for that lock on its `--out`. It works between processes of one machine, containers included.
"""

import fcntl
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


@contextmanager
def marking_homes(stream_id: bytes, homes: Iterable[bytes]) -> Iterator[None]:
    with ExitStack() as held:
        for home in homes:
            with suppress(OSError):
                held.callback(os.close, folder := os.open(home, os.O_RDONLY | os.O_DIRECTORY))
                fcntl.fcntl(folder, fcntl.F_OFD_SETLK, _lock(fcntl.F_RDLCK, stream_id))
        yield


def is_home_of(stream_id: bytes, folder: int) -> bool:
    try:
        found = fcntl.fcntl(folder, fcntl.F_OFD_GETLK, _lock(fcntl.F_WRLCK, stream_id))
    except OSError:
        return False
    kind, _, _, length, _ = _FLOCK.unpack(found)
    return bool(kind == fcntl.F_RDLCK and length == 1)


def _lock(kind: int, stream_id: bytes) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, int.from_bytes(stream_id[:7]), 1, 0)
