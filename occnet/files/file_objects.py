"""The open files that callers of the API hand in, as descriptors that the daemons can wait on.

An object's `fileno()` is its content only if it is a plain file. A buffered one holds bytes back, and beneath
a gzip file or a TLS socket lie other bytes altogether. Those are read and written through their own methods,
by a thread at the far end of a socket pair.
"""

import inspect
import io
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeGuard

from occnet.errors import TransferError, UsageError
from occnet.files.disk import READ_SIZE
from occnet.files.trouble import trying_to

_RETRY_INTERVAL = 0.01  # for an object that does not block


class HasDescriptor(Protocol):
    """An object that stands for an open file of the system's."""

    def fileno(self) -> int: ...


class Reader(Protocol):
    """An object that gives bytes, whether or not it has a descriptor."""

    def read(self, size: int, /) -> Any: ...


class Writer(Protocol):
    """An object that takes bytes, whether or not it has a descriptor."""

    def write(self, data: bytes, /) -> Any: ...


def is_readable(source: object) -> TypeGuard[HasDescriptor | Reader]:
    """By `hasattr`, since wrappers such as `tempfile`'s have their methods only when asked."""
    return hasattr(source, "fileno") or hasattr(source, "read")


class Pump:
    """A thread that copies between a file object and `descriptor`."""

    def __init__(self, action: str, copy: Callable[[socket.socket], None]) -> None:
        self._near, self._far = socket.socketpair()
        self._failure: str | None = None
        # A daemon, since nothing can interrupt an object that blocks.
        self._thread = threading.Thread(target=self._run, args=(action, copy), daemon=True)
        self._thread.start()

    @property
    def descriptor(self) -> int:
        """What is written to it has not reached the file object until `finish` returns."""
        return self._near.fileno()

    def check(self) -> None:
        """The far end closes after a failure too, so ask this before believing an end of file."""
        if self._failure:
            raise TransferError(self._failure)

    def finish(self) -> None:
        """Wait until all that was written to the descriptor has reached the object."""
        with suppress(OSError):
            self._near.shutdown(socket.SHUT_WR)
        self._thread.join()
        self.check()

    def close(self) -> None:
        self._near.close()

    def _run(self, action: str, copy: Callable[[socket.socket], None]) -> None:
        with self._far:
            try:
                copy(self._far)
            except Exception as error:  # the object is the caller's, and may raise anything
                self._failure = f"cannot {action}: {error or type(error).__name__}"


def open_for_reading(given: HasDescriptor | Reader) -> tuple[bytes, int | Pump]:
    """The bytes that it had read ahead, and where the rest comes from."""
    text, file = _layers_of(given, "read")
    if hasattr(text, "reconfigure"):
        try:
            text.reconfigure(errors=text.errors)  # refused once it holds decoded text
        except io.UnsupportedOperation:
            raise UsageError(
                "a text file that has been read from cannot be sent; open it as binary"
            ) from None
    if type(file) is io.BufferedReader and type(file.raw) is io.FileIO:
        return _read_ahead(file), file.fileno()
    if _needs_pump(file, "read"):
        return b"", Pump("read the input", lambda far: _copy_from(getattr(file, "read1", file.read), far))
    return b"", _descriptor_of(file)


def open_for_writing(given: HasDescriptor | Writer) -> int | Pump:
    text, file = _layers_of(given, "write")
    with trying_to("write", "the output"):
        if text is not None:
            text.flush()
        if type(file) in (io.BufferedWriter, io.BufferedRandom) and type(file.raw) is io.FileIO:
            file.flush()
            file = file.raw
    if _needs_pump(file, "write"):
        return Pump("write the output", lambda far: _copy_to(file, far))
    return _descriptor_of(file)


def _layers_of(given: object, action: str) -> tuple[Any, Any]:
    """The text file if it is one, and the binary file."""
    file = getattr(given, "wrapped", given)  # as trio's files have it
    if getattr(file, "closed", False):
        raise UsageError(f"cannot {action} a file that is closed")
    if isinstance(buffer := getattr(file, "buffer", None), io.IOBase):
        return file, buffer
    if isinstance(file, io.TextIOBase):
        raise UsageError(f"cannot {action} text; give a binary file")
    return None, file


def _needs_pump(file: object, method: str) -> bool:
    if type(file) is io.FileIO or not hasattr(file, method):
        return False
    return not inspect.iscoroutinefunction(getattr(file, method))


def _descriptor_of(file: Any) -> int:
    if not hasattr(file, "fileno"):
        raise UsageError(f"{type(file).__name__} is neither a path nor a file that occnet can use")
    return int(file.fileno())


def _read_ahead(file: io.BufferedReader) -> bytes:
    """With an empty buffer `read1` goes to the descriptor, where it must not wait."""
    with trying_to("read", "the input"):
        was_blocking = os.get_blocking(file.fileno())
        os.set_blocking(file.fileno(), False)
        try:
            return file.read1(len(file.peek()))
        finally:
            os.set_blocking(file.fileno(), was_blocking)


def _copy_from(read: Callable[[int], bytes | None], far: socket.socket) -> None:
    while (data := read(READ_SIZE)) != b"":
        if data is None:
            time.sleep(_RETRY_INTERVAL)
        else:
            far.sendall(data, socket.MSG_NOSIGNAL)


def _copy_to(file: Writer, far: socket.socket) -> None:
    while data := far.recv(READ_SIZE):
        if isinstance(file, io.RawIOBase):  # only these may take less than they are given
            while data := data[file.write(data) or 0 :]:
                time.sleep(_RETRY_INTERVAL)
        else:
            file.write(data)
    if flush := getattr(file, "flush", None):
        flush()
