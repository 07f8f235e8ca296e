"""Solves one transfer's blocks and stores their pieces. It blocks, so the daemon calls it from a thread."""

from functools import partial

from occnet.coding.solver import Solver
from occnet.errors import MalformedError, TransferError
from occnet.files.storing.destination import Destination
from occnet.files.storing.journal import ReplayJournal
from occnet.files.storing.sink import Sink
from occnet.protocol.receiver.transfer import StorageProgress
from occnet.wire.end_seal import EndSeal
from occnet.wire.envelope import Envelope, open_envelope
from occnet.wire.keys import Key
from occnet.wire.piece import Piece, Ranges
from occnet.wire.receipt import MAX_RANGES

# A pipe takes pieces in order. One-way blocks finish out of order by at most a group, or else one is lost.
_MAX_WAITING_BYTES = 64 << 20
_MAX_WAITING_PIECES = 4096

# Skipping a stretch costs a short block, so a shorter one is cheaper to send.
_SHORTEST_SKIP = 8 << 10


class UnwantedError(TransferError):
    """The transfer is a replay, or is not the one that this receiver is for."""


class Unpacker:
    def __init__(self, key: Key | None, transfer_id: int, one_way: bool) -> None:
        self.sink: Sink | None = None
        self._transfer = transfer_id
        self._one_way = one_way
        self._seal = EndSeal(key, transfer_id, "block")
        self._waiting: list[Piece] = []
        self._position = 0

    def open(self, number: int, solver: Solver) -> Envelope:
        try:
            return open_envelope(solver.solve().reshape(-1).data, self._seal, number)
        except MalformedError as error:
            raise TransferError(
                f"block {number} failed verification ({error}): it was altered on the way"
            ) from None

    def begin(self, first: Envelope, destination: Destination, journal: ReplayJournal | None) -> None:
        admit = None
        if journal:
            try:
                journal.check(self._transfer, first.started_ns)
            except TransferError as error:
                raise UnwantedError(str(error)) from None
            admit = partial(journal.admit, self._transfer, first.started_ns)
        self.sink = destination.open_sink(first.piece, admit, one_way=self._one_way)

    def store(self, sink: Sink, piece: Piece) -> StorageProgress:
        if sink.ordered:
            self._store_in_order(sink, piece)
        else:
            sink.store(piece)
            self._position = piece.end
        return self.progress(sink)

    def progress(self, sink: Sink) -> StorageProgress:
        held = _worth_skipping(sink.held, self._position)
        return StorageProgress(
            sink.name, sink.stored_bytes, sink.reused_bytes, sink.total_bytes, held, sink.complete
        )

    def _store_in_order(self, sink: Sink, piece: Piece) -> None:
        self._waiting.append(piece)
        self._waiting.sort(key=lambda waiting: (waiting.offset, waiting.last, waiting.end))
        while self._waiting and self._waiting[0].offset <= self._position:
            due = self._waiting.pop(0)
            if due.offset == self._position:
                sink.store(due)
                self._position = due.end
        waiting_bytes = sum(len(waiting.data) for waiting in self._waiting)
        if waiting_bytes > _MAX_WAITING_BYTES or len(self._waiting) > _MAX_WAITING_PIECES:
            missing = self._waiting[0].offset - self._position
            raise TransferError(f"{missing} bytes of the stream are missing, and a pipe cannot wait for them")


def _worth_skipping(held: Ranges, position: int) -> Ranges:
    ahead = (stretch for stretch in held if stretch[1] - max(stretch[0], position) >= _SHORTEST_SKIP)
    return tuple(stretch for stretch, _ in zip(ahead, range(MAX_RANGES), strict=False))
