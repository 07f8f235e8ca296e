"""Fuzz targets for what the two ends make of a stream: a block's records and frames, and the resume log."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

import zstandard
from blake3 import blake3

from occnet.errors import MalformedError, TransferError
from occnet.files.storing.destination import Destination
from occnet.files.storing.sink import Sink
from occnet.wire.end_to_end.compression import DataForm
from occnet.wire.end_to_end.manifest import PARTIAL_FOLDER, Entry, EntryKind, pack_manifest, stream_id_of
from occnet.wire.end_to_end.piece import TablePiece
from occnet.wire.end_to_end.records import DATA, FILE_DIGEST, HOLE, pack_record, parse_records

_BETWEEN = b"\xde\xad\xbe\xef"  # parts an input into pieces
_MOST_PIECES = 6

_FILES = {b"a": b"hello", b"b": bytes(20)}
_MANIFEST = pack_manifest([Entry(EntryKind.FILE, name, 0o644, 0, len(data)) for name, data in _FILES.items()])
_STREAM = _MANIFEST + b"".join(_FILES.values())
_STREAM_ID = stream_id_of(b"", _MANIFEST)


def pieces(data: bytes) -> None:
    """A piece is a byte of flags, its offset, the length of its table, the table, and then its data."""
    with tempfile.TemporaryDirectory() as out:
        for destination in (None, Path(out)):
            _store(data, destination)


def resume_log(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as out:
        (folder := Path(out, os.fsdecode(PARTIAL_FOLDER), _STREAM_ID.hex())).mkdir(parents=True)
        (folder / "spool").write_bytes(_STREAM)
        (folder / "log").write_bytes(data)
        _store(piece_seeds()[0], Path(out))


def piece_seeds() -> list[bytes]:
    first, second = (pack_record(FILE_DIGEST, 0, blake3(data).digest()) for data in _FILES.values())
    table = pack_record(DATA, len(_MANIFEST)) + pack_record(DATA, 5) + first + pack_record(HOLE, 20) + second
    plain = _MANIFEST + _FILES[b"a"]
    forms = {DataForm.PLAIN: plain, DataForm.FRAME: zstandard.compress(plain)}
    return [bytes([form, 0, len(table)]) + table + data for form, data in forms.items()]


def log_seeds() -> list[bytes]:
    records = b"H" + bytes(8) + len(_STREAM).to_bytes(8), b"X" + (70).to_bytes(8) + (72).to_bytes(8)
    return [b"occnet-resume-v%d\n" % version + b"".join(records) for version in (1, 2)]


def _store(data: bytes, out: Path | None) -> None:
    sink: Sink | None = None
    with suppress(MalformedError, TransferError):
        for raw in data.split(_BETWEEN)[:_MOST_PIECES]:
            piece = _piece_of(raw.ljust(3, b"\0"))
            sink = sink or Destination(out, overwrite=False, max_size=None).open_sink(piece, one_way=True)
            sink.store(piece)
            if sink.complete:
                sink.commit()
                return
    if sink:
        sink.salvage()
        sink.abandon()


def _piece_of(raw: bytes) -> TablePiece:
    flags, offset, table_end = raw[0], raw[1], 3 + raw[2]
    table, stop = parse_records(raw[3:table_end], offset, len(_MANIFEST))
    return TablePiece(
        stream_id=_STREAM_ID,
        manifest_size=len(_MANIFEST),
        stream_size=len(_STREAM),
        offset=offset,
        data=memoryview(raw[table_end:]),
        content_digest=blake3(_STREAM[len(_MANIFEST) : stop]).digest(),
        last=stop == len(_STREAM),
        table=table,
        stop=stop,
        form=DataForm(flags % len(DataForm)),
    )
