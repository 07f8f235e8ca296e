"""What a transfer reads from, as one stream: the manifest, then the content.

A source only moves forward, and hashes all that it passes. `read` and `skip` cut the stream into the pieces
of wire version 1. Version 2 is cut by `piece_builder`, which uses the smaller steps: `take`, `take_hole` and
`withdraw`.
"""

import copy
import os
import time
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from blake3 import blake3

from occnet.errors import RefusedError, TransferError
from occnet.files.disk import Buffer, extent_at
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.file_reader import FileReader, changed, read_small
from occnet.files.reading.scan import ScannedEntry, checked_name, is_stream, scan
from occnet.files.trouble import UnsendableError, unreadable
from occnet.limits import MAX_ENTRIES, MAX_MANIFEST_BYTES
from occnet.wire.end_to_end.manifest import Entry, EntryKind, pack_manifest, stream_id_of, title_of
from occnet.wire.end_to_end.piece import STREAM_ID_SIZE, Piece

if TYPE_CHECKING:  # a sender of files starts sooner without it
    from occnet.files.reading.stream import OpenInput

# A skip is cut up, so that the receiver hashes alongside and neither end seems to have stalled.
LONGEST_SKIP = 64 << 20
_SCRATCH_SIZE = 256 << 10
_LARGEST_SMALL_FILE = 16 << 10

_PIPE_HOLD = 0.2
_PIPE_HEARTBEAT = 1.0


class Source(ABC):
    """The stream of one transfer."""

    def __init__(self, entries: list[Entry], identity: bytes, content_size: int | None) -> None:
        self.name = title_of(entries)
        self.entry_count = len(entries)
        self._identity = identity
        self._set_manifest(entries, content_size)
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
        stop, scratch = min(until, self.offset + LONGEST_SKIP), memoryview(bytearray(_SCRATCH_SIZE))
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
            after_withdrawal=bool(self.withdrawn_bytes),
        )

    def samples(self, count: int, size: int) -> list[bytes]:
        """Some stretches from all over the content, if it can be read out of turn."""
        return []

    def rewind(self) -> None:
        self.offset, self._hash = 0, blake3()
        self.withdrawn, self.withdrawn_bytes = [], 0

    def keep_start(self, keep: bool) -> None:  # noqa: B027
        """While `keep` holds, a pipe remembers all that it has read, so that it can be rewound."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _take_content(self, buffer: memoryview) -> int:
        """Read and hash."""

    def _set_manifest(self, entries: list[Entry], content_size: int | None) -> None:
        self.manifest = pack_manifest(entries)
        if len(self.manifest) > MAX_MANIFEST_BYTES or len(entries) > MAX_ENTRIES:
            raise RefusedError("the list of names is too long for one transfer; pipe a tar archive instead")
        self.stream_id = stream_id_of(self._identity, self.manifest)
        self.manifest_size = len(self.manifest)
        self.stream_size = None if content_size is None else self.manifest_size + content_size


class FileSource(Source):
    """Files, one after the other. Each is sent as the scan saw it, or not at all."""

    def __init__(self, found: list[ScannedEntry], keep_going: bool = False) -> None:
        self.found = found
        self._files = [each for each in found if each.entry.kind == EntryKind.FILE]
        self._content_size = sum(each.entry.size for each in self._files)
        identity = repr([each.signature for each in self._files]).encode()
        super().__init__([each.entry for each in found], identity, self._content_size)
        self.hole_size = sum(each.hole_size for each in self._files)
        self.keep_going = keep_going
        self._reader: FileReader | None = None
        self._ever_withdrawn: set[int] = set()  # a receiver may have finished in that attempt, without them
        self.rewind()

    @property
    def content_end(self) -> int:
        """Where the files end in the stream. Only markers follow."""
        return self.manifest_size + self._content_size

    def list_markers(self, paths: list[bytes]) -> None:
        """Call this before anything is read."""
        markers = [Entry(EntryKind.FILE, path, size=1) for path in paths]
        self._set_manifest([each.entry for each in self.found] + markers, self._content_size + len(markers))
        self.rewind()

    def rewind(self) -> None:
        super().rewind()
        self.close()
        self._index = -1
        self._start = self._stop = self.manifest_size
        self._file_hash = self._hash
        self._digests: dict[int, bytes] = {}  # by index, of the files that have been read to their end

    def bookmark(self) -> "FileSource":
        """A source of its own that goes on from here. Whoever uses it must compare what it gives."""
        twin = copy.copy(self)
        twin._hash = self._hash.copy()
        twin._file_hash = twin._hash if self._file_hash is self._hash else self._file_hash.copy()
        twin._reader = self._reader and self._reader.bookmark()
        twin._digests, twin._ever_withdrawn, twin.withdrawn = {}, set(), []
        return twin

    def close(self) -> None:
        if self._reader:
            self._reader.close()

    def samples(self, count: int, size: int) -> list[bytes]:
        stops = list(accumulate(each.entry.size for each in self._files))
        total, found = stops[-1] if stops else 0, []
        for position in range(0, total, max(size, total // count)):
            file = self._files[index := bisect_right(stops, position)]
            # A file that cannot be read is reported when its turn comes.
            with suppress(OSError), open(file.open(), "rb", buffering=0) as opened:
                start = position - stops[index] + file.entry.size
                if not extent_at(opened.fileno(), start, start + size)[0]:
                    found.append(os.pread(opened.fileno(), size, start))
        return found

    def sent_whole(self) -> Iterator[tuple[ScannedEntry, bytes]]:
        """Each file that was never withdrawn, with its digest, and each link."""
        nothing = blake3().digest()
        for index, file in enumerate(self._files):
            if (index in self._digests and index not in self._ever_withdrawn) or not file.entry.size:
                yield file, self._digests.get(index, nothing)
        yield from ((each, nothing) for each in self.found if each.entry.kind == EntryKind.LINK)

    def next_file(self) -> tuple[int, int]:
        """Where the file that the next byte belongs to starts and stops in the stream."""
        if self.offset == self._stop:
            self._pass_empty_files()
            self._index += 1
            self._reader = FileReader(file := self._files[self._index])
            self._start, self._stop = self._stop, self._stop + file.entry.size
            # The first file's digest is the content's so far, which saves hashing a lone file twice.
            self._file_hash = self._hash if self._start == self.manifest_size else blake3()
        return self._start, self._stop

    def take_small_file(self, most: int) -> tuple[bytes, bytes] | None:
        """The next file's content and digest in one step, if it is small enough and nothing is amiss."""
        index = self._index + 1
        if self.offset != self._stop or index == len(self._files):
            return None
        file = self._files[index]
        if not 0 < file.entry.size <= min(most, _LARGEST_SMALL_FILE) or file.hole_size:
            return None
        if (data := read_small(file)) is None:
            return None
        self._hash.update(data)
        self._index, self._digests[index] = index, (digest := blake3(data).digest())
        self.offset = self._stop = self._stop + len(data)
        if self.offset == self.content_end:
            self._pass_empty_files()
        return data, digest

    def file_digest(self) -> bytes:
        """Of the file that the last byte belonged to, up to that byte."""
        return self._file_hash.digest()

    def extent(self) -> tuple[bool, int]:
        """After `next_file`: whether a hole comes next, and where in the stream it ends, or the data does."""
        assert self._reader
        try:
            is_hole, end = self._reader.extent_at(self.offset - self._start)
        except OSError as error:
            raise self._failure(error) from None
        return is_hole, self._start + end

    def take_hole(self, size: int) -> None:
        self._step(None, size)
        self.offset += size

    def withdraw(self, reason: TransferError) -> None:
        """Give up the rest of the file that has just failed."""
        self.close()
        self.withdrawn.append(UnsendableError(self._files[self._index].location, str(reason)))
        self.withdrawn_bytes += self._stop - self._start
        self._ever_withdrawn.add(self._index)
        self.offset = self._stop

    def withdraw_marker(self) -> int:
        """Return its size."""
        self.withdrawn_bytes += 1
        self.offset += 1
        return 1

    def _take_content(self, buffer: memoryview) -> int:
        size = min(len(buffer), self.next_file()[1] - self.offset)
        self._step(buffer, size)
        return size

    def _step(self, buffer: memoryview | None, size: int) -> None:
        """If a step fails, its bytes are not sent, so they must not count in the content's digest."""
        assert self._reader
        before = self._hash.copy() if self.keep_going else self._hash
        try:
            self._reader.read(buffer, self.offset - self._start, size, self._update)
            if self.offset + size == self._stop:
                self._reader.finish(digest := self._file_hash.digest())
                self._digests[self._index] = digest
        except (OSError, UnsendableError) as error:
            self._hash = before
            raise self._failure(error) from None
        if self.offset + size == self.content_end:
            self._pass_empty_files()

    def _update(self, data: Buffer) -> None:
        self._hash.update(data)
        if self._file_hash is not self._hash:
            self._file_hash.update(data)

    def _failure(self, error: OSError | UnsendableError) -> TransferError:
        reason = unreadable(self._files[self._index].location, error) if isinstance(error, OSError) else error
        return reason if self.keep_going else reason.with_way_out()

    def _pass_empty_files(self) -> None:
        """With `keep_going`, the manifest has said all that there is to say of them."""
        while self._index + 1 < len(self._files) and not (file := self._files[self._index + 1]).entry.size:
            self._index += 1
            try:
                if not self.keep_going and file.snapshot is None and os.stat(file.location).st_size:
                    raise self._failure(changed(file))
            except OSError as error:
                raise self._failure(error) from None


class _Pipe(Source):
    """Bytes wait only a moment for company, and silence gives an empty piece that shows we are alive."""

    def __init__(self, source: "Path | OpenInput", name: str) -> None:
        from occnet.files.reading.stream import Stream

        super().__init__([Entry(EntryKind.PIPE, checked_name(name))], os.urandom(STREAM_ID_SIZE), None)
        self._stream = Stream(source)
        self._deadline = 0.0
        self._has_bytes = self._ended = self._keeps_start = False
        self._start_of_content = bytearray()

    @property
    def ended(self) -> bool:
        return self._ended

    def start_piece(self) -> None:
        self._deadline = time.monotonic() + (_PIPE_HEARTBEAT if self.offset else _PIPE_HOLD)
        self._has_bytes = False

    def keep_start(self, keep: bool) -> None:
        self._keeps_start = keep

    def rewind(self) -> None:
        assert self.offset <= self.manifest_size + len(self._start_of_content), (
            "the pipe's start was not kept"
        )
        super().rewind()
        self._ended = False

    def close(self) -> None:
        self._stream.close()

    def _take_content(self, buffer: memoryview) -> int:
        position = self.offset - self.manifest_size
        if again := self._start_of_content[position : position + len(buffer)]:
            buffer[: len(again)] = again
            self._hash.update(buffer[: len(again)])
            return len(again)
        if (left := self._deadline - time.monotonic()) <= 0 or (
            count := self._stream.read(buffer, left)
        ) is None:
            return 0
        if not self._has_bytes:
            self._has_bytes, self._deadline = True, time.monotonic() + _PIPE_HOLD
        self._ended = not count
        self._hash.update(buffer[:count])
        if self._keeps_start:
            self._start_of_content += buffer[:count]
        elif count:
            self._start_of_content.clear()
        return count


def open_source(
    source: "tuple[Path, ...] | OpenInput",
    name: str | None,
    warn: Callable[[str], None],
    keep_going: bool = False,
    exclude: Sequence[str] = (),
    state_folder: Path | None = None,
) -> Source:
    if not isinstance(source, tuple):
        return _Pipe(source, "stdin" if name is None else name)
    if is_pipe(source):
        return _Pipe(source[0], source[0].name if name is None else name)
    found, left_out = scan(source, name, warn, Exclusion(exclude), keep_going, state_folder)
    files = FileSource(found, keep_going)
    files.left_out = left_out
    return files


def is_pipe(source: "tuple[Path, ...] | OpenInput") -> bool:
    """Whether it can be read only once."""
    return not isinstance(source, tuple) or (len(source) == 1 and is_stream(source[0]))
