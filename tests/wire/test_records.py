"""The inside of a version 2 block."""

import tracemalloc

import pytest
import zstandard
from blake3 import blake3

from occnet.errors import MalformedError
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.compression import MAX_EXPANDED_BYTES, DataForm, Expander
from occnet.wire.end_to_end.envelope import Envelope, close_envelope, open_envelope, space_for_data
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.end_to_end.records import (
    CHECKPOINT,
    DATA,
    FILE_DIGEST,
    HOLE,
    MANIFEST_COPY,
    MAX_UNSENT_BYTES,
    SKIP,
    WITHDRAWN,
    pack_manifest_copy,
    pack_record,
    parse_records,
)

HEADING = bytes.fromhex(
    f"""05 0000000000000063 {"ee" * 16} 00000002 0000000000000140 0000000000000000 00000007 {"dd" * 32}
    000000000000012c 00000051"""
)
TABLE = bytes.fromhex(f"28  e112  52 {'cc' * 8}  04 {'aa' * 32}  16 00  05 {'bb' * 32}  2b")
RECORDS = [
    (DATA, 0, 5, b"MMabc"),
    (HOLE, 5, 305, b""),
    (SKIP, 305, 315, b"\xcc" * 8),
    (FILE_DIGEST, 315, 315, b"\xaa" * 32),
    (MANIFEST_COPY, 0, 2, b"MM"),
    (CHECKPOINT, 315, 315, b"\xbb" * 32),
    (WITHDRAWN, 315, 320, b""),
]


def test_a_block_byte_for_byte():
    table = b"".join(
        pack_manifest_copy(start, stop - start)
        if kind == MANIFEST_COPY
        else pack_record(kind, stop - start, value * (kind != DATA))
        for kind, start, stop, value in RECORDS
    )
    block, seal = memoryview(bytearray(b"\xff" * 256)), EndSeal(None, 1, "block")
    space_for_data(block, 2)[:7] = b"MMabcMM"
    piece = Piece(
        stream_id=b"\xee" * 16,
        manifest_size=2,
        stream_size=320,
        offset=0,
        data=space_for_data(block, 2)[:7],
        content_digest=b"\xdd" * 32,
        last=True,
        hole_size=300,
        after_withdrawal=True,
    )
    nonce = b"saltsalt\0\0\0\7"
    tag = blake3((1).to_bytes(8) + nonce + HEADING + b"MM" + TABLE).digest(16)
    expected = (bytes(8) + nonce + HEADING + b"MMabcMM").ljust(240 - len(TABLE), b"\0") + TABLE + tag
    assert close_envelope(block, Envelope(piece, 99, False), seal, b"saltsalt", 7, 2, table=table) == expected
    opened = open_envelope(memoryview(expected), seal, 7, 2).piece
    assert (opened.records(Expander()), opened.end, opened.hole_size) == (RECORDS, 320, 300)


@pytest.mark.parametrize(
    "table",
    [
        b"\x0f",
        b"\x80",
        b"\xff" * 12,
        pack_record(DATA, 0),
        pack_record(HOLE, 5),
        pack_record(DATA, 9) + pack_record(FILE_DIGEST, 0, bytes(31)),
        pack_record(DATA, 9) + pack_record(FILE_DIGEST, 1, bytes(32)),
        pack_record(DATA, 9) + pack_record(HOLE, MAX_UNSENT_BYTES + 1),
        pack_manifest_copy(1, 2),
    ],
    ids=lambda table: table[:6].hex(),
)
def test_an_impossible_table_is_refused(table):
    with pytest.raises(MalformedError):
        parse_records(table, 0, 2)


def test_a_frame_expands_no_further_than_its_table_says():
    bomb, expander = memoryview(zstandard.compress(bytes(64 << 20), 1)), Expander()
    tracemalloc.start()
    assert expander.expand(bomb, DataForm.FRAME, 1000) == bytes(1000)
    with pytest.raises(MalformedError, match="beyond the limit"):
        expander.expand(bomb, DataForm.FRAME, MAX_EXPANDED_BYTES + 1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100_000


def wide_frame():
    settings = zstandard.ZstdCompressionParameters(window_log=24)
    stream = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return stream.compress(b"abc") + stream.flush()


@pytest.mark.parametrize(
    ("data", "form"),
    [
        (b"ab", DataForm.PLAIN),
        (b"no frame", DataForm.FRAME),
        (zstandard.compress(b"ab"), DataForm.FRAME),
        (zstandard.compress(b"abc"), DataForm.FRAME_PART),
        (wide_frame(), DataForm.FRAME_START),
    ],
    ids=["short", "junk", "short frame", "no start", "wide window"],
)
def test_data_that_does_not_give_its_three_bytes_is_refused(data, form):
    with pytest.raises(MalformedError):
        Expander().expand(memoryview(data), form, 3)
