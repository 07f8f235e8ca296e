"""Reads a source into sealed blocks. It blocks, so the daemon calls it from a thread."""

import os

import numpy as np

from occnet.coding.basis import allocate_symbols
from occnet.errors import TransferError
from occnet.files.reading.source import Source
from occnet.protocol.sender.base import Request, SealedBlock
from occnet.wire.end_seal import EndSeal
from occnet.wire.envelope import OVERHEAD, SALT_SIZE, Envelope, close_envelope, space_for_data
from occnet.wire.generation import MARK_SIZE
from occnet.wire.keys import Key
from occnet.wire.piece import Piece
from occnet.wire.versions import FIRST_VERSION


class Packer:
    def __init__(
        self,
        source: Source,
        key: Key | None,
        transfer: int,
        symbol_size: int,
        *,
        discard: bool,
        rounds: int,
        started_ns: int,
        version: int,
    ) -> None:
        self._source = source
        self._seal = EndSeal(key, transfer, "block")
        self._salt = os.urandom(SALT_SIZE)
        self._started_ns = started_ns
        self._symbol_size = symbol_size
        self._mark_size = 0 if version == FIRST_VERSION else MARK_SIZE
        self._discard = discard
        self._repeats = rounds > 1
        self._digests: list[bytes] = []

    def pack(self, request: Request) -> SealedBlock:
        if request.round and not request.number:
            self._source.rewind()
        block = allocate_symbols(request.k, self._symbol_size).reshape(-1).data
        piece = self._read(space_for_data(block[self._mark_size :]), request)
        self._check_unchanged(piece, request)
        k = -(-(len(piece.data) + OVERHEAD + self._mark_size) // self._symbol_size)
        used = block[: k * self._symbol_size]
        if 2 * k < request.k:  # a short block must not pin a long buffer
            used = bytearray(used)  # type: ignore[assignment]
        envelope = Envelope(piece, self._started_ns, self._discard)
        sealed = memoryview(used)
        sealed[: self._mark_size] = bytes(self._mark_size)
        message = sealed[self._mark_size :]
        message[:] = close_envelope(message, envelope, self._seal, self._salt, request.number)
        return SealedBlock(
            symbols=np.frombuffer(sealed, np.uint8).reshape(k, self._symbol_size),
            content_end=max(0, piece.end - piece.manifest_size),
            content_digest=piece.content_digest,
            last=piece.last,
            flush=piece.last or (piece.stream_size is None and k < request.k),
        )

    def _read(self, space: memoryview, request: Request) -> Piece:
        offset = self._source.offset
        for start, stop in request.held:
            if start <= offset < stop:
                return self._source.skip(stop)
            if offset < start:
                return self._source.read(space[: start - offset])
        return self._source.read(space)

    def _check_unchanged(self, piece: Piece, request: Request) -> None:
        """Each round seals a block under the same nonce, which is safe only for the same bytes."""
        if self._repeats and not request.round:
            self._digests.append(piece.content_digest)
        elif self._repeats and self._digests[request.number : request.number + 1] != [piece.content_digest]:
            raise TransferError(f"{self._source.name} changed between rounds")
