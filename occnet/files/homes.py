"""Locks by which a sender that removes its files shows other processes of this machine where it is at work.

It locks one byte of each folder that it was given, its *homes*, at a place that a token gives. Other senders
then leave its markers alone. A sender of an older release has no markers, and takes the stream's id for the
token, so a receiver looks for that lock on its `--out`.
"""

import fcntl
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


@contextmanager
def marking_homes(token: bytes, homes: Iterable[bytes]) -> Iterator[None]:
    with ExitStack() as held:
        for home in homes:
            with suppress(OSError):  # without the lock, a marker may be cleared away, and its files then stay
                held.callback(os.close, folder := os.open(home, os.O_RDONLY | os.O_DIRECTORY))
                fcntl.fcntl(folder, fcntl.F_OFD_SETLK, _lock(fcntl.F_RDLCK, token))
        yield


def is_home_of(token: bytes, folder: int) -> bool:
    try:
        found = fcntl.fcntl(folder, fcntl.F_OFD_GETLK, _lock(fcntl.F_WRLCK, token))
    except OSError:
        return False
    kind, _, _, length, _ = _FLOCK.unpack(found)
    return bool(kind == fcntl.F_RDLCK and length == 1)


def _lock(kind: int, token: bytes) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, int.from_bytes(token[:7]), 1, 0)
