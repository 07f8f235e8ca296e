"""Paths or a pipe, read as one stream: the manifest, then the content."""

import fcntl
import os
import select
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.reading.scan import Found, checked_name, scan, signature_of
from occnet.files.trouble import trouble, trying_to
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.wire.manifest import Entry, EntryKind, pack_manifest, stream_id_of, title_of
from occnet.wire.piece import STREAM_ID_SIZE, Piece

# A skip is cut up, so that the receiver hashes alongside and neither end seems to have stalled.
_LONGEST_SKIP = 64 << 20
# Hashing what has just been read, before it leaves the cache.
_READ_SIZE = 256 << 10

_PIPE_HOLD = 0.2
_PIPE_HEARTBEAT = 1.0
_PIPE_CAPACITY = 1 << 20


class Source(ABC):
    def __init__(self, entries: list[Entry], identity: bytes, content_size: int | None) -> None:
        self._manifest = pack_manifest(entries)
        if len(self._manifest) > MAX_MANIFEST_BYTES:
            raise TransferError("the list of names is too long for one transfer; pipe a tar archive instead")
        self.name = title_of(entries)
        self.stream_id = stream_id_of(identity, self._manifest)
        self.manifest_size = len(self._manifest)
        self.stream_size = None if content_size is None else self.manifest_size + content_size
        self.offset = 0
        self._hash = blake3()

    def read(self, buffer: memoryview) -> Piece:
        """The next piece, in the start of `buffer`."""
        start = self.offset
        listing = self._manifest[start : start + len(buffer)]
        buffer[: len(listing)] = listing
        size, last = len(listing), False
        if start + size >= self.manifest_size:
            content, last = self._read_content(buffer[size:])
            size += content
        self.offset += size
        return self._piece(start, buffer[:size], last)

    def skip(self, until: int) -> Piece:
        """Hash bytes that the receiver holds, and vouch for them with an empty piece."""
        stop, scratch, last = (
            min(until, self.offset + _LONGEST_SKIP),
            memoryview(bytearray(_READ_SIZE)),
            False,
        )
        while self.offset < stop and not last:
            last = self.read(scratch[: stop - self.offset]).last
        return self._piece(self.offset, scratch[:0], last)

    def rewind(self) -> None:
        self.offset, self._hash = 0, blake3()

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _read_content(self, buffer: memoryview) -> tuple[int, bool]:
        """Read and hash. Return how many bytes, and whether they are the last."""

    def _piece(self, offset: int, data: memoryview, last: bool) -> Piece:
        return Piece(
            stream_id=self.stream_id,
            manifest_size=self.manifest_size,
            stream_size=self.stream_size,
            offset=offset,
            data=data,
            content_digest=self._hash.digest(),
            last=last,
        )


class _Paths(Source):
    def __init__(self, found: list[Found]) -> None:
        self._files = [each for each in found if each.entry.kind == EntryKind.FILE]
        identity = repr([each.signature for each in self._files]).encode()
        super().__init__(
            [each.entry for each in found], identity, sum(each.entry.size for each in self._files)
        )
        self._index = self._left = 0
        self._descriptor: int | None = None

    def rewind(self) -> None:
        super().rewind()
        self.close()
        self._index = 0

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _read_content(self, buffer: memoryview) -> tuple[int, bool]:
        size = 0
        while self._index < len(self._files):
            file = self._files[self._index]
            try:
                size += self._read_file(file, buffer[size:])
            except OSError as error:
                raise trouble("read", file.location, error) from None
            if self._left:
                return size, False
            self.close()
            self._index += 1
        return size, True

    def _read_file(self, file: Found, buffer: memoryview) -> int:
        if self._descriptor is None:
            # Not blocking, in case a named pipe has taken the file's place.
            self._descriptor, self._left = (
                os.open(file.location, os.O_RDONLY | os.O_NONBLOCK),
                file.entry.size,
            )
        size, wanted = 0, min(len(buffer), self._left)
        while size < wanted and (
            count := os.readv(self._descriptor, [buffer[size : min(wanted, size + _READ_SIZE)]])
        ):
            self._hash.update(buffer[size : size + count])
            size += count
        self._left -= size
        if size < wanted or signature_of(os.fstat(self._descriptor)) != file.signature:
            raise TransferError(f"{os.fsdecode(file.location)} changed while it was being sent")
        return size


class _Pipe(Source):
    def __init__(self, descriptor: int, name: str) -> None:
        super().__init__([Entry(EntryKind.PIPE, checked_name(name))], os.urandom(STREAM_ID_SIZE), None)
        self._descriptor = descriptor
        self._readable = select.poll()
        self._readable.register(descriptor, select.POLLIN)
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_CAPACITY)

    def close(self) -> None:
        """The descriptor is the caller's."""

    def _read_content(self, buffer: memoryview) -> tuple[int, bool]:
        """Bytes wait only a moment for company, and silence gives an empty piece that shows we are alive."""
        size, deadline = 0, time.monotonic() + (_PIPE_HEARTBEAT if self.offset else _PIPE_HOLD)
        while (
            size < len(buffer)
            and (left := deadline - time.monotonic()) > 0
            and self._readable.poll(1000 * left)
        ):
            with trying_to("read", "the input"):
                count = os.readv(self._descriptor, [buffer[size:]])
            if not count:
                return size, True
            deadline = deadline if size else time.monotonic() + _PIPE_HOLD
            self._hash.update(buffer[size : size + count])
            size += count
        return size, False


def open_source(source: tuple[Path, ...] | int, name: str | None, warn: Callable[[str], None]) -> Source:
    if isinstance(source, int):
        return _Pipe(source, "stdin" if name is None else name)
    return _Paths(scan(source, name, warn))
