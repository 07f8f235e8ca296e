"""Where one transfer's pieces go. A piece is authentic when it gets here, but it need not make sense."""

import os
import select
from abc import ABC, abstractmethod
from collections.abc import Callable

from blake3 import blake3

from occnet.errors import MalformedError, TransferError
from occnet.files.trouble import trying_to
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.units import format_size
from occnet.wire.manifest import Entry, EntryKind, parse_manifest, title_of
from occnet.wire.piece import Piece, Ranges

# Called with the entries that are about to be delivered. It may raise TransferError.
Admit = Callable[[list[Entry]], None]

# Beyond any real stream, and within what the system calls take.
ENDLESS = 1 << 62

FAILED_VERIFICATION = "the content failed verification: it was altered on the way"


class Sink(ABC):
    ordered: bool  # whether it must be given pieces in stream order

    def __init__(self, first: Piece, max_size: int | None, admit: Admit | None) -> None:
        self.name: str | None = None
        self.stored_bytes = self.reused_bytes = 0
        self.total_bytes = None if first.stream_size is None else first.stream_size - first.manifest_size
        self.held: Ranges = ()  # stretches of the stream that need not be sent
        self.complete = False
        self.work = 0  # grows as a commit gets further; another thread reads it, to tell slow from hung
        self._stream = first.stream_id, first.manifest_size, first.stream_size
        self._manifest_size = first.manifest_size
        self._max_size = max_size
        self._admit = admit
        self._entries: list[Entry] = []
        if not 0 < first.manifest_size <= MAX_MANIFEST_BYTES:
            raise TransferError(
                f"the list of names is empty, or over the limit of {format_size(MAX_MANIFEST_BYTES)}"
            )
        self._check(first)

    @abstractmethod
    def store(self, piece: Piece) -> None: ...

    @abstractmethod
    def commit(self) -> bytes:
        """Deliver a complete transfer, and return its digest."""

    @abstractmethod
    def abandon(self) -> None:
        """Keep what another attempt can use, and remove the rest."""

    def _check(self, piece: Piece) -> None:
        size = piece.end if piece.stream_size is None else piece.stream_size
        if (
            (piece.stream_id, piece.manifest_size, piece.stream_size) != self._stream
            or not piece.end <= size < ENDLESS
            or (piece.last and piece.end != size)
            or ((piece.last or piece.stream_size is not None) and size < piece.manifest_size)
        ):
            raise TransferError("the sender's blocks contradict each other")
        if self._max_size is not None and size - piece.manifest_size > self._max_size:
            raise TransferError(
                f"the transfer is larger than the receiver's --max-size, {format_size(self._max_size)}"
            )

    def _learn(self, manifest: bytes) -> None:
        try:
            entries = parse_manifest(manifest)
        except MalformedError as error:
            raise TransferError(f"the list of names is refused: {error}") from None
        size = None if entries[0].kind == EntryKind.PIPE else sum(entry.size for entry in entries)
        if size != self.total_bytes:
            raise TransferError("the list of names is refused: its sizes do not add up")
        self._entries, self.name = entries, title_of(entries)

    def _ask_admission(self) -> None:
        if self._admit:
            self._admit(self._entries)


class PipeSink(Sink):
    """Writes each piece once it has verified. Without a descriptor, it only verifies."""

    ordered = True

    def __init__(
        self, descriptor: int | None, first: Piece, max_size: int | None, admit: Admit | None
    ) -> None:
        super().__init__(first, max_size, admit)
        self._descriptor = descriptor
        self._manifest = bytearray()
        self._hash = blake3()

    def store(self, piece: Piece) -> None:
        self._check(piece)
        listing = piece.data[: self._manifest_size - len(self._manifest)]
        self._manifest += listing
        if listing and len(self._manifest) == self._manifest_size:
            self._begin()
        content = piece.data[len(listing) :]
        if self._hash.update(content).digest() != piece.content_digest:
            raise TransferError(FAILED_VERIFICATION)
        if self._descriptor is not None:
            with trying_to("write", "the output"):
                _write_all(self._descriptor, content)
        self.stored_bytes += len(content)
        self.complete = piece.last

    def commit(self) -> bytes:
        return self._hash.digest()

    def abandon(self) -> None:
        """What has been written cannot be taken back."""

    def _begin(self) -> None:
        self._learn(bytes(self._manifest))
        is_one_file = len(self._entries) == 1 and self._entries[0].kind in (EntryKind.FILE, EntryKind.PIPE)
        if self._descriptor is not None and not is_one_file:
            raise TransferError(
                "the receiver writes to a pipe, which takes one file or a pipe; use tar for more"
            )
        self._ask_admission()


def _write_all(descriptor: int, data: memoryview) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
