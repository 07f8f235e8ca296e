"""Reads a source into sealed blocks. It blocks, so the daemon calls it from a thread."""

import os
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from occnet.coding.basis import allocate_symbols
from occnet.errors import TransferError, TryAgainError
from occnet.files.reading.compression import Compressor
from occnet.files.reading.piece_builder import PieceBuilder
from occnet.files.reading.source import FileSource, Source
from occnet.protocol.sender.base import Request, SealedBlock
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.compression import MAX_EXPANDED_BYTES, DataForm
from occnet.wire.end_to_end.envelope import SALT_SIZE, Envelope, close_envelope, overhead_of, space_for_data
from occnet.wire.end_to_end.piece import Piece, Ranges
from occnet.wire.keys import Key
from occnet.wire.versions import FIRST_VERSION

# One-way blocks are long, and the line stands idle while the first is compressed.
_MOST_FOR_FIRST_BLOCK = 9


class _Filling(NamedTuple):
    """What has been read into a block."""

    piece: Piece
    table: bytes = b""
    form: DataForm = DataForm.PLAIN

    def fingerprint(self) -> bytes:
        """Plain content is in the piece's digest already."""
        piece = self.piece
        hashed = blake3(
            b"%d %d %d " % (piece.offset, len(piece.data), self.form) + piece.content_digest + self.table
        )
        return (hashed if self.form == DataForm.PLAIN else hashed.update(piece.data)).digest()


class _Original(NamedTuple):
    """How a block was first made. It keeps its nonce, which is safe only for the same bytes."""

    request: Request
    level: int
    fingerprint: bytes
    start: FileSource | None  # for a block that is read again out of turn


class Packer:
    """Packs one attempt's blocks, in the order of their numbers.

    Every round gets the same blocks, and so does a second request for a block that `is_repeatable`.
    """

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
        one_way: bool = False,
        compress: bool = True,
    ) -> None:
        self._source = source
        self._seal = EndSeal(key, transfer, "block")
        self._salt = os.urandom(SALT_SIZE)
        self._started_ns = started_ns
        self._symbol_size = symbol_size
        self._version = version
        self._discard = discard
        self._one_way = one_way
        self._builder = PieceBuilder(source, repeat_manifest=one_way)
        self._compressor = Compressor(in_order=not one_way) if compress else None
        self._stands_alone = False  # whether the compressor's blocks can be made without those before them
        self._has_rounds = rounds > 1
        self._originals: dict[int, _Original] = {}  # by number
        self._packed_bytes = 0

    def pack(self, request: Request) -> SealedBlock:
        self._source.keep_start(request.may_rewind)
        while self._originals and (first := next(iter(self._originals))) < request.settled:
            del self._originals[first]
        original = self._originals.get(request.number)
        if original and original.start:
            return self._pack_again(original, original.start)
        if request.round and not request.number:
            self._source.rewind()
            self._builder, self._packed_bytes = PieceBuilder(self._source, repeat_manifest=self._one_way), 0
        if self._compressor and request.is_repeatable != self._stands_alone:
            self._compressor, self._stands_alone = (
                Compressor(not request.is_repeatable),
                request.is_repeatable,
            )
        start = (
            self._source.bookmark()
            if request.is_repeatable and isinstance(self._source, FileSource)
            else None
        )
        level = original.level if original else self._level_for(request)
        block, filling = self._fill(self._source, self._builder, self._compressor, request, level)
        if request.round and not (original and original.fingerprint == filling.fingerprint()):
            raise TransferError(f"{self._source.name} changed between rounds")
        if start or (self._has_rounds and not original):
            self._originals[request.number] = _Original(request, level, filling.fingerprint(), start)
        self._packed_bytes += len(filling.piece.data)
        return self._close(self._source, block, filling, request)

    def _pack_again(self, original: _Original, start: FileSource) -> SealedBlock:
        with closing(start.bookmark()) as source, suppress(TransferError):
            builder, compressor = PieceBuilder(source, repeat_manifest=False), Compressor(in_order=False)
            block, filling = self._fill(source, builder, compressor, original.request, original.level)
            if filling.fingerprint() == original.fingerprint:
                return self._close(source, block, filling, original.request)
        raise TryAgainError(f"a relay has lost a part of {start.name}, which has changed since it was read")

    def _fill(
        self,
        source: Source,
        builder: PieceBuilder,
        compressor: Compressor | None,
        request: Request,
        level: int,
    ) -> tuple[memoryview, _Filling]:
        block = allocate_symbols(request.k, request.symbol_size or self._symbol_size).reshape(-1).data
        space, offset = space_for_data(block, self._version), source.offset
        if self._version == FIRST_VERSION:
            return block, _Filling(_next_piece(source, space, request.held))
        builder.begin(request.held, request.until)
        form, size = DataForm.PLAIN, builder.fill(space[:MAX_EXPANDED_BYTES])
        if level and compressor:
            form, size = compressor.fill(space, size, builder, level)
        if form == DataForm.PLAIN and len(space) > MAX_EXPANDED_BYTES:
            size += builder.fill(space[size : len(space) - builder.table_size])
        return block, _Filling(source.piece(offset, space[:size]), builder.end(), form)

    def _close(self, source: Source, block: memoryview, filling: _Filling, request: Request) -> SealedBlock:
        (piece, table, form), symbol_size = filling, request.symbol_size or self._symbol_size
        k = -(-(len(piece.data) + len(table) + overhead_of(self._version)) // symbol_size)
        used = block[: k * symbol_size]
        if 2 * k < request.k:  # a short block must not pin a long buffer
            used = memoryview(bytearray(used))
        sealed = close_envelope(
            used,
            Envelope(piece, self._started_ns, self._discard),
            self._seal,
            self._salt,
            request.number,
            self._version,
            table=table,
            form=form,
        )
        return SealedBlock(
            symbols=np.frombuffer(sealed, np.uint8).reshape(k, symbol_size),
            content_end=max(0, source.offset - piece.manifest_size),
            content_digest=piece.content_digest,
            last=piece.last,
            flush=piece.last or (piece.stream_size is None and k < request.k),
            packed_bytes=self._packed_bytes,
            hole_bytes=self._builder.hole_bytes,
        )

    def _level_for(self, request: Request) -> int:
        level = self._compressor.level_for(request.rate) if self._compressor else 0
        return min(level, _MOST_FOR_FIRST_BLOCK) if self._one_way and not request.number else level


def _next_piece(source: Source, space: memoryview, held: Ranges) -> Piece:
    """In version 1, a piece is all data or all skipped."""
    for start, stop in held:
        if start <= source.offset < stop:
            return source.skip(stop)
        if source.offset < start:
            return source.read(space[: start - source.offset])
    return source.read(space)
