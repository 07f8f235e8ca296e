"""Tells, without reading a file back, that no other program has touched it since we last did.

Comparing a file's status before each write with its status after the last one leaves two gaps: another write
may come during ours, or within the same tick of the filesystem's clock. A write lease closes the first: the
kernel grants it only if nobody else has the file open, and holds new openers back until it is released, a
few milliseconds later. Setting the file's times back after each write closes the second, since any later
write or mapping moves one of them.

A guard can only err towards doubt, and doubt only costs reading the file back. That is also what happens
where there are no leases, as on NFS, or no true ctime, as on FAT.
"""

import fcntl
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter

# More than the coarsest clock's tick, and too little for the file to look abandoned to a cleaner.
TICK_NS = 3 * 10**9

# If a file's state is the same, so is its content, since the ctime cannot be set back.
State = tuple[int, int, int, int]
state_of: Callable[[os.stat_result], State] = attrgetter("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")


class Guard:
    """Watches one file, from the first time that it is held."""

    def __init__(self, worthwhile: bool) -> None:
        self.is_intact = worthwhile
        self._state: tuple[int, ...] | None = None

    @property
    def has_begun(self) -> bool:
        return self._state is not None

    @contextmanager
    def holding(self, descriptor: int) -> Iterator[None]:
        """Keep others out. Whatever is changed meanwhile will look like their work afterwards."""
        leased = self.is_intact and _lease(descriptor)
        self.is_intact = leased and self._state in (None, _guarded_state(os.fstat(descriptor)))
        try:
            yield
            self.is_intact = self.is_intact and fcntl.fcntl(descriptor, fcntl.F_GETLEASE) == fcntl.F_WRLCK
        finally:
            if leased:
                with suppress(OSError):  # the kernel has already taken it away
                    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)

    @contextmanager
    def writing(self, descriptor: int) -> Iterator[None]:
        """Keep others out, and take the changes for our own."""
        with self.holding(descriptor):
            yield
            if self.is_intact and (status := backdate(descriptor)):
                self._state = _guarded_state(status)
            else:
                self.is_intact = False


def backdate(descriptor: int) -> os.stat_result | None:
    """Set a file's times back. None if that fails, or takes the ctime along, which then proves nothing."""
    past = time.time_ns() - TICK_NS
    try:
        os.utime(descriptor, ns=(past, past))
    except OSError:
        return None
    status = os.fstat(descriptor)
    return status if status.st_mtime_ns <= past and status.st_ctime_ns != status.st_mtime_ns else None


def set_lease(descriptor: int, kind: int) -> None:
    # The kernel signals the holder when someone waits. Its choice, SIGIO, would end the process.
    fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, kind)


def _guarded_state(status: os.stat_result) -> tuple[int, ...]:
    return *state_of(status), status.st_atime_ns


def _lease(descriptor: int) -> bool:
    try:
        set_lease(descriptor, fcntl.F_WRLCK)
    except OSError:
        return False
    return True
