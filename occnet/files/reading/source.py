"""Paths or a pipe, read as one stream: the manifest, then the content.

A source only moves forward, and hashes all that it passes. `read` and `skip` cut the stream into the pieces
of wire version 1. Version 2 is cut by `recorder.py`, which uses the smaller steps: `take`, `take_hole` and
`withdraw`.
"""

import fcntl
import os
import select
import time
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.disk import Buffer, extent_at, read_at, zeros
from occnet.files.reading.scan import Found, checked_name, scan, signature_of
from occnet.files.trouble import trouble, trying_to
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.wire.manifest import Entry, EntryKind, pack_manifest, stream_id_of, title_of
from occnet.wire.piece import STREAM_ID_SIZE, Piece

# A skip is cut up, so that the receiver hashes alongside and neither end seems to have stalled.
LONGEST_SKIP = 64 << 20
# Hashing what has just been read, before it leaves the cache.
_READ_SIZE = 256 << 10
# Holes in smaller files are found when they are read, and are not announced.
_LARGE_FILE = 16 << 20
_SAMPLE_SIZE = 16 << 10

_PIPE_HOLD = 0.2
_PIPE_HEARTBEAT = 1.0
_PIPE_CAPACITY = 1 << 20


class Source(ABC):
    """The stream of one transfer."""

    def __init__(self, entries: list[Entry], identity: bytes, content_size: int | None) -> None:
        self.manifest = pack_manifest(entries)
        if len(self.manifest) > MAX_MANIFEST_BYTES:
            raise TransferError("the list of names is too long for one transfer; pipe a tar archive instead")
        self.name = title_of(entries)
        self.entry_count = len(entries)
        self.stream_id = stream_id_of(identity, self.manifest)
        self.manifest_size = len(self.manifest)
        self.stream_size = None if content_size is None else self.manifest_size + content_size
        self.hole_size = 0  # about how much of the content lies in holes
        self.keep_going = False  # whether a file that cannot be sent is withdrawn, or fails the transfer
        self.withdrawn: list[TransferError] = []  # the reason for each file
        self.withdrawn_bytes = 0
        self.offset = 0
        self._hash = blake3()

    @property
    def ended(self) -> bool:
        return self.offset == self.stream_size

    def content_digest(self) -> bytes:
        return self._hash.digest()

    def start_piece(self) -> None:  # noqa: B027
        """Call this before the `take`s that fill one block."""

    def take(self, buffer: memoryview) -> int:
        """Read on in the manifest or in one file. 0 means the end, or that a pipe has nothing just now."""
        listing = self.manifest[self.offset : self.offset + len(buffer)]
        buffer[: len(listing)] = listing
        size = len(listing) or (self._take_content(buffer) if buffer and not self.ended else 0)
        self.offset += size
        return size

    def read(self, buffer: memoryview) -> Piece:
        """The next piece, in the start of `buffer`."""
        self.start_piece()
        start, size = self.offset, 0
        while count := self.take(buffer[size:]):
            size += count
        return self.piece(start, buffer[:size])

    def skip(self, until: int) -> Piece:
        """Hash bytes that the receiver holds, and vouch for them with an empty piece."""
        stop, scratch = min(until, self.offset + LONGEST_SKIP), memoryview(bytearray(_READ_SIZE))
        while self.take(scratch[: stop - self.offset]):
            pass
        return self.piece(self.offset, scratch[:0])

    def piece(self, offset: int, data: memoryview) -> Piece:
        """The piece that began at `offset`, and ends here."""
        return Piece(
            stream_id=self.stream_id,
            manifest_size=self.manifest_size,
            stream_size=self.stream_size,
            offset=offset,
            data=data,
            content_digest=self._hash.digest(),
            last=self.ended,
            hole_size=self.hole_size,
            after_withdrawal=bool(self.withdrawn),
        )

    def samples(self, count: int, size: int) -> list[bytes]:
        """Some stretches from all over the content, if it can be read out of turn."""
        return []

    def rewind(self) -> None:
        self.offset, self._hash = 0, blake3()
        self.withdrawn, self.withdrawn_bytes = [], 0

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _take_content(self, buffer: memoryview) -> int:
        """Read and hash."""


class FileSource(Source):
    """Files, one after the other. Each is sent as the scan saw it, or not at all."""

    def __init__(self, found: list[Found], keep_going: bool = False) -> None:
        self._files = [each for each in found if each.entry.kind == EntryKind.FILE]
        identity = repr([each.signature for each in self._files]).encode()
        super().__init__(
            [each.entry for each in found], identity, sum(each.entry.size for each in self._files)
        )
        self.hole_size = sum(_hole_size(each) for each in self._files if each.entry.size >= _LARGE_FILE)
        self.keep_going = keep_going
        self._samples = [_sample(each) for each in self._files] if keep_going else []
        self._descriptor: int | None = None
        self.rewind()

    def rewind(self) -> None:
        super().rewind()
        self.close()
        self._index = -1
        self._start = self._stop = self.manifest_size
        self._file_hash = self._hash
        self._is_sparse = self._in_doubt = False

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def samples(self, count: int, size: int) -> list[bytes]:
        stops = list(accumulate(each.entry.size for each in self._files))
        total, found = stops[-1] if stops else 0, []
        for position in range(0, total, max(size, total // count)):
            file = self._files[index := bisect_right(stops, position)]
            with suppress(OSError), open(_open(file), "rb", buffering=0) as opened:
                start = position - stops[index] + file.entry.size
                if not extent_at(opened.fileno(), start, start + size)[0]:
                    found.append(os.pread(opened.fileno(), size, start))
        return found

    def next_file(self) -> tuple[int, int]:
        """Where the file that the next byte belongs to starts and stops in the stream."""
        if self.offset == self._stop:
            self._pass_empty_files()
            self._index += 1
            self._start, self._stop = self._stop, self._stop + self._files[self._index].entry.size
            # The first file's digest is the content's so far, which saves hashing a lone file twice.
            self._file_hash = self._hash if self._start == self.manifest_size else blake3()
            self._in_doubt = False
        return self._start, self._stop

    def file_digest(self) -> bytes:
        """Of the file that the last byte belonged to, up to that byte."""
        return self._file_hash.digest()

    def extent(self) -> tuple[bool, int]:
        """Whether a hole comes next, and where in the stream it ends, or the data does."""
        with self._file() as descriptor:
            if not self._is_sparse:
                return False, self._stop
            is_hole, end = extent_at(descriptor, self.offset - self._start, self._stop - self._start)
            return is_hole, self._start + end

    def take_hole(self, size: int) -> None:
        with self._file() as descriptor:
            for data in zeros(size):
                self._update(data)
            self._check(descriptor, self.offset + size)
        self.offset += size

    def withdraw(self, reason: TransferError) -> None:
        """Give up the rest of the file that has just failed."""
        self.close()
        self.withdrawn.append(reason)
        self.withdrawn_bytes += self._stop - self._start
        self.offset = self._stop

    def _take_content(self, buffer: memoryview) -> int:
        with self._file() as descriptor:
            size, wanted, position = 0, min(len(buffer), self._stop - self.offset), self.offset - self._start
            while size < wanted:
                part = buffer[size : min(wanted, size + _READ_SIZE)]
                if not (count := os.preadv(descriptor, [part], position + size)):
                    raise _changed(self._files[self._index])
                self._update(part[:count])
                size += count
            self._check(descriptor, self.offset + size)
        return size

    @contextmanager
    def _file(self) -> Iterator[int]:
        """If the step fails, its bytes are not sent, so they must not count in the content's digest."""
        self.next_file()
        file, before = self._files[self._index], self._hash.copy() if self.keep_going else self._hash
        try:
            if self._descriptor is None:
                self._descriptor = _open(file)
                status = os.fstat(self._descriptor)
                self._is_sparse = status.st_blocks * 512 < status.st_size
            yield self._descriptor
        except (OSError, TransferError) as error:
            self._hash = before
            raise trouble("read", file.location, error) if isinstance(error, OSError) else error from None

    def _update(self, data: Buffer) -> None:
        self._hash.update(data)
        if self._file_hash is not self._hash:
            self._file_hash.update(data)

    def _check(self, descriptor: int, reached: int) -> None:
        """A file whose content may or may not have changed is read again at its end, which settles it."""
        file, status = self._files[self._index], os.fstat(descriptor)
        if signature_of(status) != file.signature:
            if not (_looks_the_same(file, status) or self._has_grown(descriptor, status)):
                raise _changed(file)
            self._in_doubt = True
        if reached < self._stop:
            return
        if self._in_doubt:
            again = blake3()
            for data in read_at(descriptor, 0, file.entry.size):
                again.update(data)
            if again.digest() != self._file_hash.digest():
                raise _changed(file)
        self.close()
        if reached == self.stream_size:
            self._pass_empty_files()

    def _has_grown(self, descriptor: int, status: os.stat_result) -> bool:
        size = self._files[self._index].entry.size
        return (
            self.keep_going
            and status.st_size > size
            and _sample_of(descriptor, size) == self._samples[self._index]
        )

    def _pass_empty_files(self) -> None:
        """With `keep_going`, the manifest has said all that there is to say of them."""
        while self._index + 1 < len(self._files) and not (file := self._files[self._index + 1]).entry.size:
            self._index += 1
            with trying_to("read", file.location):
                if not self.keep_going and os.stat(file.location).st_size:
                    raise _changed(file)


class _Pipe(Source):
    """Bytes wait only a moment for company, and silence gives an empty piece that shows we are alive."""

    def __init__(self, descriptor: int, name: str) -> None:
        super().__init__([Entry(EntryKind.PIPE, checked_name(name))], os.urandom(STREAM_ID_SIZE), None)
        self._descriptor = descriptor
        self._readable = select.poll()
        self._readable.register(descriptor, select.POLLIN)
        self._deadline = 0.0
        self._has_bytes = self._ended = False
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_CAPACITY)

    @property
    def ended(self) -> bool:
        return self._ended

    def start_piece(self) -> None:
        self._deadline = time.monotonic() + (_PIPE_HEARTBEAT if self.offset else _PIPE_HOLD)
        self._has_bytes = False

    def close(self) -> None:
        """The descriptor is the caller's."""

    def _take_content(self, buffer: memoryview) -> int:
        if (left := self._deadline - time.monotonic()) <= 0 or not self._readable.poll(1000 * left):
            return 0
        with trying_to("read", "the input"):
            count = os.readv(self._descriptor, [buffer])
        if not self._has_bytes:
            self._has_bytes, self._deadline = True, time.monotonic() + _PIPE_HOLD
        self._ended = not count
        self._hash.update(buffer[:count])
        return count


def open_source(
    source: tuple[Path, ...] | int, name: str | None, warn: Callable[[str], None], keep_going: bool = False
) -> Source:
    if isinstance(source, int):
        return _Pipe(source, "stdin" if name is None else name)
    return FileSource(scan(source, name, warn), keep_going)


def _open(file: Found) -> int:
    # Not blocking, in case a named pipe has taken the file's place.
    return os.open(file.location, os.O_RDONLY | os.O_NONBLOCK)


def _looks_the_same(file: Found, status: os.stat_result) -> bool:
    """A new mode or hard link moves the ctime, and on some filesystems inode numbers do not last."""
    return (status.st_size, status.st_mtime_ns) == (file.entry.size, file.entry.mtime_ns)


def _sample(file: Found) -> bytes | None:
    try:
        with open(_open(file), "rb", buffering=0) as opened:
            return _sample_of(opened.fileno(), file.entry.size)
    except OSError:
        return None


def _sample_of(descriptor: int, size: int) -> bytes:
    """A hash of a file's two ends, which tells one that was appended to from one that was rewritten."""
    length = min(size, _SAMPLE_SIZE)
    return blake3(os.pread(descriptor, length, 0) + os.pread(descriptor, length, size - length)).digest(16)


def _changed(file: Found) -> TransferError:
    return TransferError(f"{os.fsdecode(file.location)} changed while it was being sent")


def _hole_size(file: Found) -> int:
    try:
        return max(0, file.entry.size - os.stat(file.location).st_blocks * 512)
    except OSError:
        return 0
