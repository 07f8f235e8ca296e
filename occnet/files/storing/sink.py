"""Where one transfer's pieces go. A piece is authentic when it gets here, but it need not make sense."""

import os
import select
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from blake3 import blake3

from occnet.errors import MalformedError, RefusedError, TransferError
from occnet.files.disk import Buffer, zeros
from occnet.files.file_objects import Pump
from occnet.files.storing.layout import ENDLESS, StreamLayout, stands_for_marker
from occnet.files.trouble import trying_to
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.units import format_size
from occnet.wire.end_to_end.compression import Expander
from occnet.wire.end_to_end.manifest import Entry, EntryKind, parse_manifest, title_of
from occnet.wire.end_to_end.piece import Piece, Ranges
from occnet.wire.end_to_end.records import DATA, HOLE, WITHDRAWN, Record

# Called with the entries that are about to be delivered, and whether some may go without the others. It
# returns the paths that must be left out, or raises TransferError.
Admit = Callable[[list[Entry], bool], set[bytes]]

FAILED_VERIFICATION = "the content failed verification: it was altered on the way"
CONTRADICTION = "the sender's blocks contradict each other"

_SHORTEST_MARKER_ENTRY = 62  # bytes of a manifest


class Salvaged(NamedTuple):
    """The paths of a failed transfer's files and links."""

    delivered: list[str]
    missing: list[str]


class Sink(ABC):
    """Its attributes say how far the transfer has got. Sizes count content."""

    ordered: bool  # whether it must be given pieces in stream order

    def __init__(self, first: Piece, max_size: int | None, admit: Admit | None) -> None:
        self.name: str | None = None
        self.stored_bytes = self.reused_bytes = 0
        self.total_bytes = None if first.stream_size is None else first.stream_size - first.manifest_size
        self.held: Ranges = ()  # stretches of the stream that need not be sent
        self.withdrawn: list[str] = []  # files that the sender has taken back
        self.warnings: list[str] = []  # of what went wrong without being the reason for a failure
        self.complete = False
        self.work = 0  # grows as a commit gets further; another thread reads it, to tell slow from hung
        self._stream = first.stream_id, first.manifest_size, first.stream_size
        self._manifest_size = first.manifest_size
        self._max_size = max_size
        # What the stream counts for markers is no content. This is an upper bound until the names are known.
        self._marker_bytes = first.manifest_size // _SHORTEST_MARKER_ENTRY if first.stream_size else 0
        self._admit = admit
        self._expander = Expander()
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

    def salvage(self) -> Salvaged | None:
        """Deliver each file that is whole and verified. None if there is no list of files to go by."""
        return None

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
            raise TransferError(CONTRADICTION)
        self._check_size(size)

    def _check_size(self, stream_size: int) -> None:
        size = stream_size - self._manifest_size - self._marker_bytes
        if self._max_size is not None and size > self._max_size:
            raise TransferError(
                f"the transfer is larger than the receiver's --max-size, {format_size(self._max_size)}"
            )

    def _records_of(self, piece: Piece) -> Sequence[Record]:
        self._check(piece)
        try:
            return piece.records(self._expander)
        except MalformedError as error:
            raise TransferError(f"{FAILED_VERIFICATION} ({error})") from None

    def _learn(self, manifest: bytes) -> None:
        try:
            entries = parse_manifest(manifest)
        except MalformedError as error:
            raise RefusedError(f"the list of names is refused: {error}") from None
        size = len(manifest) + sum(entry.size for entry in entries)
        if (None if entries[0].kind == EntryKind.PIPE else size) != self._stream[2]:
            raise RefusedError("the list of names is refused: its sizes do not add up")
        named = [entry for entry in entries if not stands_for_marker(entry)]
        self._entries, self.name = entries, title_of(named or entries)
        self._marker_bytes = len(entries) - len(named)
        self._check_size(size)

    def _ask_admission(self, entries: list[Entry], each_alone: bool = False) -> set[bytes]:
        """Only once: to the journal, a salvage after a commit that failed would look like a replay."""
        outdated = self._admit(entries, each_alone) if self._admit else set()
        self._admit = None
        return outdated


class PipeSink(Sink):
    """Writes each piece once it has verified. Without an output, it only verifies."""

    ordered = True

    def __init__(
        self, output: int | Pump | None, first: Piece, max_size: int | None, admit: Admit | None
    ) -> None:
        super().__init__(first, max_size, admit)
        self._pump = output if isinstance(output, Pump) else None
        self._descriptor = output.descriptor if isinstance(output, Pump) else output
        self._manifest = bytearray()
        self._layout: StreamLayout | None = None
        self._hash = blake3()

    def store(self, piece: Piece) -> None:
        content: list[Buffer] = []
        withdrawals = []
        for record in self._records_of(piece):
            if record.kind == DATA:
                content.append(self._beyond_manifest(record.value))
            elif record.kind == HOLE:
                content += zeros(record.stop - record.start)
            elif record.kind == WITHDRAWN:
                withdrawals.append(record)
        for data in content:
            self._hash.update(data)
        if self._hash.digest() != piece.content_digest:
            raise TransferError(FAILED_VERIFICATION)
        if self._descriptor is not None:
            with trying_to("write", "the output"):
                for data in content:
                    _write_all(self._descriptor, data)
        self.stored_bytes += sum(map(len, content))
        for record in withdrawals:
            self._withdraw(record)
        self.complete = piece.last

    def commit(self) -> bytes:
        if self._pump:
            self._pump.finish()
        return self._hash.digest()

    def abandon(self) -> None:
        """What has been written cannot be taken back."""

    def _beyond_manifest(self, data: Buffer) -> Buffer:
        listing = data[: self._manifest_size - len(self._manifest)]
        self._manifest += listing
        if listing and len(self._manifest) == self._manifest_size:
            self._begin()
        return data[len(listing) :]

    def _withdraw(self, record: Record) -> None:
        if self._descriptor is not None:
            raise TransferError(f"the sender could not read {self.name} to its end, so the output is cut")
        self._layout = self._layout or StreamLayout(self._entries, self._manifest_size)
        slot = self._layout.slot_before(record.stop)
        self.stored_bytes -= record.start - slot.start
        if slot not in self._layout.markers:
            self.withdrawn.append(os.fsdecode(slot.entry.path))

    def _begin(self) -> None:
        self._learn(bytes(self._manifest))
        if self._descriptor is not None and self._marker_bytes:
            raise RefusedError(
                "the receiver writes to a pipe, which is no lasting copy, so it cannot serve --remove-sent"
            )
        is_one_file = len(self._entries) == 1 and self._entries[0].kind in (EntryKind.FILE, EntryKind.PIPE)
        if self._descriptor is not None and not is_one_file:
            raise TransferError(
                "the receiver writes to a pipe, which takes one file or a pipe; use tar for more"
            )
        self._ask_admission(self._entries)


def _write_all(descriptor: int, data: Buffer) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            writable = select.poll()  # unlike `select`, it takes a descriptor of any number
            writable.register(descriptor, select.POLLOUT)
            writable.poll()
