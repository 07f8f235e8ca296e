"""Reads a source into sealed blocks. It blocks, so the daemon calls it from a thread."""

import os
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from occnet.coding.basis import allocate_symbols
from occnet.errors import TransferError
from occnet.files.reading.compression import Compressor
from occnet.files.reading.piece_builder import PieceBuilder
from occnet.files.reading.source import Source
from occnet.protocol.sender.base import Request, SealedBlock
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.compression import MAX_EXPANDED_BYTES, DataForm
from occnet.wire.end_to_end.envelope import SALT_SIZE, Envelope, close_envelope, overhead_of, space_for_data
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.keys import Key
from occnet.wire.versions import FIRST_VERSION

# One-way blocks are long, and the line stands idle while the first is compressed.
_MOST_FOR_FIRST_BLOCK = 9


class _Filling(NamedTuple):
    """What has been read into a block."""

    piece: Piece
    table: bytes = b""
    form: DataForm = DataForm.PLAIN


class Packer:
    """Packs one attempt's blocks, in the order of their numbers. Every round gets the same blocks."""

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
        self._repeats = rounds > 1
        # Of each block of the first round, if more follow.
        self._levels: list[int] = []
        self._fingerprints: list[bytes] = []
        self._packed_bytes = 0

    def pack(self, request: Request) -> SealedBlock:
        if request.round and not request.number:
            self._source.rewind()
            self._builder, self._packed_bytes = PieceBuilder(self._source, repeat_manifest=self._one_way), 0
        symbol_size = request.symbol_size or self._symbol_size
        block = allocate_symbols(request.k, symbol_size).reshape(-1).data
        fill = self._fill_plainly if self._version == FIRST_VERSION else self._fill_with_records
        piece, table, form = filling = fill(space_for_data(block, self._version), request)
        if self._repeats:
            self._check_unchanged(filling, request)
        self._packed_bytes += len(piece.data)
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
            content_end=max(0, self._source.offset - piece.manifest_size),
            content_digest=piece.content_digest,
            last=piece.last,
            flush=piece.last or (piece.stream_size is None and k < request.k),
            packed_bytes=self._packed_bytes,
            hole_bytes=self._builder.hole_bytes,
        )

    def _fill_plainly(self, space: memoryview, request: Request) -> _Filling:
        offset = self._source.offset
        for start, stop in request.held:
            if start <= offset < stop:
                return _Filling(self._source.skip(stop))
            if offset < start:
                return _Filling(self._source.read(space[: start - offset]))
        return _Filling(self._source.read(space))

    def _fill_with_records(self, space: memoryview, request: Request) -> _Filling:
        builder, offset, level = self._builder, self._source.offset, self._level_for(request)
        builder.begin(request.held, request.until)
        form, size = DataForm.PLAIN, builder.fill(space[:MAX_EXPANDED_BYTES])
        if level and self._compressor:
            form, size = self._compressor.fill(space, size, builder, level)
        if form == DataForm.PLAIN and len(space) > MAX_EXPANDED_BYTES:
            size += builder.fill(space[size : len(space) - builder.table_size])
        return _Filling(self._source.piece(offset, space[:size]), builder.end(), form)

    def _level_for(self, request: Request) -> int:
        if request.round:
            return self._levels[request.number] if request.number < len(self._levels) else 0
        level = self._compressor.level_for(request.rate) if self._compressor else 0
        if self._one_way and not request.number:
            level = min(level, _MOST_FOR_FIRST_BLOCK)
        if self._repeats:
            self._levels.append(level)
        return level

    def _check_unchanged(self, filling: _Filling, request: Request) -> None:
        """Each round seals a block under the same nonce, which is safe only for the same bytes."""
        hashed = blake3(filling.piece.content_digest + filling.table)
        fingerprint = (
            hashed if filling.form == DataForm.PLAIN else hashed.update(filling.piece.data)
        ).digest()
        if not request.round:
            self._fingerprints.append(fingerprint)
        elif self._fingerprints[request.number : request.number + 1] != [fingerprint]:
            raise TransferError(f"{self._source.name} changed between rounds")
