"""Paths or a pipe, read as one stream: the manifest, then the content.

A source only moves forward, and hashes all that it passes. `read` and `skip` cut the stream into the pieces
of wire version 1. Version 2 is cut by `piece_builder`, which uses the smaller steps: `take`, `take_hole` and
`withdraw`.
"""

import os
import time
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.disk import Buffer, extent_at, read_at, zeros
from occnet.files.guard import state_of
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.scan import ScannedEntry, checked_name, is_stream, sample_of, scan
from occnet.files.reading.stream import OpenInput, Stream
from occnet.files.trouble import UnsendableError, unreadable
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.wire.end_to_end.manifest import Entry, EntryKind, pack_manifest, stream_id_of, title_of
from occnet.wire.end_to_end.piece import STREAM_ID_SIZE, Piece

# A skip is cut up, so that the receiver hashes alongside and neither end seems to have stalled.
LONGEST_SKIP = 64 << 20
# Hashing what has just been read, before it leaves the cache.
_READ_SIZE = 256 << 10

_PIPE_HOLD = 0.2
_PIPE_HEARTBEAT = 1.0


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
        self.left_out: Sequence[UnsendableError] = ()  # by the scan
        self.withdrawn: list[UnsendableError] = []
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

    def __init__(self, found: list[ScannedEntry], keep_going: bool = False) -> None:
        self._links = [each for each in found if each.entry.kind == EntryKind.LINK]
        self._tops = [each for each in found if b"/" not in each.entry.path]
        self._files = [each for each in found if each.entry.kind == EntryKind.FILE]
        identity = repr([each.signature for each in self._files]).encode()
        super().__init__(
            [each.entry for each in found], identity, sum(each.entry.size for each in self._files)
        )
        self.hole_size = sum(each.hole_size for each in self._files)
        self.keep_going = keep_going
        self._descriptor: int | None = None
        self.rewind()

    def rewind(self) -> None:
        super().rewind()
        self.close()
        self._index = -1
        self._start = self._stop = self.manifest_size
        self._file_hash = self._hash
        self._in_doubt = False
        self._touched_ns: int | None = None
        self._digests: dict[int, bytes] = {}  # by index, of the files that have been read to their end

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def samples(self, count: int, size: int) -> list[bytes]:
        stops = list(accumulate(each.entry.size for each in self._files))
        total, found = stops[-1] if stops else 0, []
        for position in range(0, total, max(size, total // count)):
            file = self._files[index := bisect_right(stops, position)]
            with suppress(OSError), open(file.open(), "rb", buffering=0) as opened:
                start = position - stops[index] + file.entry.size
                if not extent_at(opened.fileno(), start, start + size)[0]:
                    found.append(os.pread(opened.fileno(), size, start))
        return found

    def homes(self) -> set[bytes]:
        """The folders in which a receiver would store some of this over itself."""
        places = ((os.path.split(os.path.realpath(top.location)), top.entry.path) for top in self._tops)
        return {folder for (folder, name), sent_as in places if name == sent_as}

    def sent_whole(self) -> Iterator[tuple[ScannedEntry, bytes]]:
        """Each file that was not withdrawn, with its digest, and each link."""
        nothing = blake3().digest()
        for index, file in enumerate(self._files):
            if index in self._digests or not file.entry.size:
                yield file, self._digests.get(index, nothing)
        for link in self._links:
            yield link, nothing

    def next_file(self) -> tuple[int, int]:
        """Where the file that the next byte belongs to starts and stops in the stream."""
        if self.offset == self._stop:
            self._pass_empty_files()
            self._index += 1
            self._start, self._stop = self._stop, self._stop + self._files[self._index].entry.size
            # The first file's digest is the content's so far, which saves hashing a lone file twice.
            self._file_hash = self._hash if self._start == self.manifest_size else blake3()
            self._in_doubt, self._touched_ns = False, None
        return self._start, self._stop

    def file_digest(self) -> bytes:
        """Of the file that the last byte belonged to, up to that byte."""
        return self._file_hash.digest()

    def extent(self) -> tuple[bool, int]:
        """After `next_file`: whether a hole comes next, and where in the stream it ends, or the data does."""
        if not self._files[self._index].hole_size:
            return False, self._stop
        with self._file() as descriptor:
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
        self.withdrawn.append(UnsendableError(self._files[self._index].location, str(reason)))
        self.withdrawn_bytes += self._stop - self._start
        self.offset = self._stop

    def _take_content(self, buffer: memoryview) -> int:
        with self._file() as descriptor:
            size, wanted, position = 0, min(len(buffer), self._stop - self.offset), self.offset - self._start
            while size < wanted:
                part = buffer[size : min(wanted, size + _READ_SIZE)]
                if not (count := os.preadv(descriptor, [part], position + size)):
                    raise _cut_short(self._files[self._index], os.fstat(descriptor))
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
                self._descriptor = file.open()
            # Before the read, which may move the access time.
            status = os.fstat(self._descriptor)
            if _looks_touched(file, status):
                self._touched_ns = status.st_mtime_ns
            yield self._descriptor
        except (OSError, UnsendableError) as error:
            self._hash = before
            reason = unreadable(file.location, error) if isinstance(error, OSError) else error
            raise (reason if self.keep_going else reason.with_way_out()) from None

    def _update(self, data: Buffer) -> None:
        self._hash.update(data)
        if self._file_hash is not self._hash:
            self._file_hash.update(data)

    def _check(self, descriptor: int, reached: int) -> None:
        """A file whose content may or may not have changed is read again at its end, which settles it."""
        file, status = self._files[self._index], os.fstat(descriptor)
        if file.snapshot is None and state_of(status) != file.signature:
            if not (self._looks_the_same(file, status) or _has_grown(file, descriptor, status)):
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
        self._digests[self._index] = self._file_hash.digest()
        self.close()
        if reached == self.stream_size:
            self._pass_empty_files()

    def _looks_the_same(self, file: ScannedEntry, status: os.stat_result) -> bool:
        """A new mode or hard link moves the ctime, and on some filesystems inode numbers do not last."""
        return status.st_size == file.entry.size and status.st_mtime_ns in (
            file.entry.mtime_ns,
            self._touched_ns,
        )

    def _pass_empty_files(self) -> None:
        """With `keep_going`, the manifest has said all that there is to say of them."""
        while self._index + 1 < len(self._files) and not (file := self._files[self._index + 1]).entry.size:
            self._index += 1
            try:
                if not self.keep_going and file.snapshot is None and os.stat(file.location).st_size:
                    raise _changed(file).with_way_out()
            except OSError as error:
                raise unreadable(file.location, error).with_way_out() from None


class _Pipe(Source):
    """Bytes wait only a moment for company, and silence gives an empty piece that shows we are alive."""

    def __init__(self, source: Path | OpenInput, name: str) -> None:
        super().__init__([Entry(EntryKind.PIPE, checked_name(name))], os.urandom(STREAM_ID_SIZE), None)
        self._stream = Stream(source)
        self._deadline = 0.0
        self._has_bytes = self._ended = False

    @property
    def ended(self) -> bool:
        return self._ended

    def start_piece(self) -> None:
        self._deadline = time.monotonic() + (_PIPE_HEARTBEAT if self.offset else _PIPE_HOLD)
        self._has_bytes = False

    def close(self) -> None:
        self._stream.close()

    def _take_content(self, buffer: memoryview) -> int:
        if (left := self._deadline - time.monotonic()) <= 0 or (
            count := self._stream.read(buffer, left)
        ) is None:
            return 0
        if not self._has_bytes:
            self._has_bytes, self._deadline = True, time.monotonic() + _PIPE_HOLD
        self._ended = not count
        self._hash.update(buffer[:count])
        return count


def open_source(
    source: tuple[Path, ...] | OpenInput,
    name: str | None,
    warn: Callable[[str], None],
    keep_going: bool = False,
    exclude: Sequence[str] = (),
) -> Source:
    if not isinstance(source, tuple):
        return _Pipe(source, "stdin" if name is None else name)
    if is_pipe(source):
        return _Pipe(source[0], source[0].name if name is None else name)
    found, left_out = scan(source, name, warn, Exclusion(exclude), keep_going)
    files = FileSource(found, keep_going)
    files.left_out = left_out
    return files


def is_pipe(source: tuple[Path, ...] | OpenInput) -> bool:
    """Whether it can be read only once."""
    return not isinstance(source, tuple) or (len(source) == 1 and is_stream(source[0]))


def _looks_touched(file: ScannedEntry, status: os.stat_result) -> bool:
    """A write sets mtime and ctime alike. `touch` sets the atime with them, or an mtime of its own."""
    is_like_a_write = status.st_ctime_ns == status.st_mtime_ns != status.st_atime_ns
    return status.st_ino == file.signature[0] and not is_like_a_write


def _has_grown(file: ScannedEntry, descriptor: int, status: os.stat_result) -> bool:
    size = file.entry.size
    return file.sample is not None and status.st_size > size and sample_of(descriptor, size) == file.sample


def _changed(file: ScannedEntry) -> UnsendableError:
    return UnsendableError(file.location, f"{os.fsdecode(file.location)} changed while it was being sent")


def _cut_short(file: ScannedEntry, status: os.stat_result) -> UnsendableError:
    if state_of(status) != file.signature:
        return _changed(file)
    return UnsendableError(file.location, f"{os.fsdecode(file.location)} holds less than its size says")
