"""Opens one transfer's decoded blocks and stores their pieces. It blocks, so it is called from threads."""

import heapq
import itertools
import threading

from occnet.datagrams import Bytes
from occnet.errors import MalformedError, TransferError
from occnet.files.storing.destination import Destination
from occnet.files.storing.sink import Admit, Salvaged, Sink
from occnet.protocol.receiver.progress import StorageProgress
from occnet.ranges import RangeSet
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.envelope import Envelope, open_envelope
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.end_to_end.records import HOLE
from occnet.wire.keys import Key

# Charged for a waiting piece on top of its bytes, so that empty ones cannot pile up without limit.
_BOOKKEEPING = 4096
_RECORD_BYTES = 200


class Unpacker:
    """Call `open` on each block, `begin` once, `store` on each piece, perhaps `commit`, and always `close`.

    Blocks may come in any order, and their numbers may have gaps: only a piece's place in the stream counts.
    """

    def __init__(self, key: Key | None, transfer_id: int, one_way: bool, version: int) -> None:
        self.sink: Sink | None = None
        self.version = version
        self.warnings: list[str] = []  # those of the sink, which outlast it
        self._one_way = one_way
        self._seal = EndSeal(key, transfer_id, "block")
        self._from_pipe = False
        self._position = 0  # where the piece that was stored last ends
        self._arrived = RangeSet()
        self._furthest = self._packed_bytes = self._hole_bytes = 0
        self._waiting = _WaitingPieces()
        # A call that its task has stopped waiting for may still be running when `close` comes.
        self._busy = threading.Lock()

    def open(self, number: int, symbols: Bytes) -> Envelope:
        try:
            return open_envelope(symbols.reshape(-1).data, self._seal, number, self.version)
        except MalformedError as error:
            raise TransferError(
                f"block {number} failed verification ({error}): it was altered on the way"
            ) from None

    def begin(self, first: Piece, destination: Destination, admit: Admit | None = None) -> None:
        """`first` is whichever piece has come first. It is still to be stored."""
        with self._busy:
            self._from_pipe = first.stream_size is None
            self.sink = destination.open_sink(first, admit, one_way=self._one_way)
            self.warnings = self.sink.warnings

    def store(self, piece: Piece) -> StorageProgress:
        with self._busy:
            sink = self._open_sink()
            self._packed_bytes += len(piece.data)
            self._hole_bytes += sum(stop - start for kind, start, stop, _ in piece.table if kind == HOLE)
            if self._one_way and (sink.ordered or self._from_pipe):
                self._arrived.add(piece.offset, piece.end)
                self._furthest = max(self._furthest, piece.end)
            if sink.ordered:
                self._store_in_order(sink, piece)
            else:
                sink.store(piece)
                self._position = piece.end
            return self._progress(sink)

    def commit(self) -> tuple[bytes, StorageProgress]:
        """Deliver a complete transfer, and return its digest."""
        with self._busy:
            sink = self._open_sink()
            digest = sink.commit()
            self.sink = None
            return digest, self._progress(sink)

    def close(self, salvage: bool) -> Salvaged | None:
        """Let go of what was not committed. With `salvage`, first deliver the files that are whole."""
        with self._busy:
            sink, self._waiting = self.sink, _WaitingPieces()
            try:
                return sink.salvage() if sink and salvage else None
            finally:
                self.sink = None  # only now, since a salvage is watched for progress
                if sink:
                    sink.abandon()

    def _open_sink(self) -> Sink:
        if self.sink is None:
            raise TransferError("the output has been closed")
        return self.sink

    def _progress(self, sink: Sink) -> StorageProgress:
        return StorageProgress(
            name=sink.name,
            stored_bytes=sink.stored_bytes,
            reused_bytes=sink.reused_bytes,
            total_bytes=sink.total_bytes,
            held=sink.held,
            complete=sink.complete,
            from_pipe=self._from_pipe,
            unbroken=self._arrived.reach(0),
            gap_bytes=self._furthest - self._arrived.count(0, self._furthest),
            waiting_bytes=self._waiting.size,
            packed_bytes=self._packed_bytes,
            hole_bytes=self._hole_bytes,
            withdrawn=tuple(sink.withdrawn) if sink.complete else (),
        )

    def _store_in_order(self, sink: Sink, piece: Piece) -> None:
        self._waiting.add(piece)
        while not sink.complete and (due := self._waiting.take(self._position)):
            if due.offset == self._position:
                sink.store(due)
                self._position = due.end


class _WaitingPieces:
    """Pieces that came before their turn, and the memory that they take."""

    def __init__(self) -> None:
        self.size = 0
        self._heap: list[tuple[int, bool, int, int, Piece]] = []
        self._serials = itertools.count()

    def add(self, piece: Piece) -> None:
        heapq.heappush(self._heap, (piece.offset, piece.last, piece.end, next(self._serials), piece))
        self.size += _memory_of(piece)

    def take(self, position: int) -> Piece | None:
        """The earliest piece, unless it starts beyond `position`."""
        if not self._heap or self._heap[0][0] > position:
            return None
        piece = heapq.heappop(self._heap)[-1]
        self.size -= _memory_of(piece)
        return piece


def _memory_of(piece: Piece) -> int:
    """A piece is a view, which keeps the whole of its block alive however little of it is data."""
    return memoryview(piece.data.obj).nbytes + _RECORD_BYTES * len(piece.table) + _BOOKKEEPING
