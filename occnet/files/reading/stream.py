"""Input that is read once, to its end: a pipe, a block device, or a file object."""

import fcntl
import os
import select
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from occnet.errors import TransferError
from occnet.files.file_objects import HasDescriptor, Pump, Reader, open_for_reading
from occnet.files.trouble import trying_to

OpenInput = int | HasDescriptor | Reader

_PIPE_CAPACITY = 1 << 20


class Stream:
    """It closes only what it has opened. A thread may still be waiting in `read` when it is closed."""

    def __init__(self, source: Path | OpenInput) -> None:
        self._label = str(source) if isinstance(source, Path) else "the input"
        self._cleanup = ExitStack()
        self._head = b""
        self._pump: Pump | None = None
        self._lock = threading.Lock()
        self._is_closed = self._has_ended = False
        self._descriptor = self._open(source)
        self._readable = select.poll()
        self._readable.register(self._descriptor, select.POLLIN)
        with suppress(OSError):  # it is no pipe, or must stay small, which only costs speed
            fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _PIPE_CAPACITY)

    def read(self, buffer: memoryview, patience: float) -> int | None:
        """0 at the end, and None if nothing has come in time."""
        if self._head:
            part, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
            buffer[: len(part)] = part
            return len(part)
        if self._has_ended:  # a terminal says so only once
            return 0
        if not self._readable.poll(1000 * patience):
            return None
        with self._lock, trying_to("read", self._label):
            if self._is_closed:  # the descriptor's number may be another file's by now
                raise TransferError("interrupted")
            try:
                count = os.readv(self._descriptor, [buffer])
            except BlockingIOError:
                return None
        if self._pump and not count:
            self._pump.check()
        self._has_ended = not count
        return count

    def close(self) -> None:
        self._is_closed = True
        # A read that hangs in a device must not hang the caller too.
        if self._lock.acquire(timeout=1):
            self._cleanup.close()
            self._lock.release()

    def _open(self, source: Path | OpenInput) -> int:
        if isinstance(source, int):
            return source
        if isinstance(source, Path):
            # A named pipe that is opened like this waits for its writer in `poll`, which can be cancelled.
            with trying_to("read", self._label):
                descriptor = os.open(source, os.O_RDONLY | os.O_NONBLOCK)
            self._cleanup.callback(os.close, descriptor)
            return descriptor
        self._head, rest = open_for_reading(source)
        if isinstance(rest, int):
            return rest
        self._pump = rest
        self._cleanup.callback(rest.close)
        return rest.descriptor
