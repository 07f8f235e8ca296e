"""One of everything, byte for byte. A change here is a new wire version."""

import zlib

import numpy as np
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from occnet.coding.code import Layout
from occnet.wire import data, feedback
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.envelope import Envelope, close_envelope, open_envelope, space_for_data
from occnet.wire.end_to_end.piece import Piece
from occnet.wire.end_to_end.receipt import Receipt, Verdict, parse_receipt
from occnet.wire.feedback import FULL, HopReport, HopState, LinkReport, PivotSet, TransferReport
from occnet.wire.header import Kind, Prefix, parse_prefix
from occnet.wire.hop_seal import hop_seal, sealed
from occnet.wire.keys import Key

KEY = Key(bytes(range(32)), is_endpoint=True)
TRANSFER = 0x1122334455667788
PREFIX = Prefix(Kind.DATA, 0xAABBCCDD, TRANSFER, hop=2, one_way=True)
BLOCK_HEADER = data.BlockHeader(
    7, Layout(64, 16, 4, "sweep"), data.LinkAssumptions(2.0**25, 0.2, 0.256), depth=3, round=1
)

# Written out from docs/wire.md, field by field.
DATA = """cc 01 10 02 aabbccdd 1122334455667788 0005 010203040506
    00000007 0040 0010 0004 6400 32 61 03 01   8101"""
SYMBOL = b"a symbol"
FEEDBACK = """cc 01 03 02 aabbccdd 1122334455667788
    0000000000000009 00000004 00000000000003e8 0000000a 0000000000000320 04e4
    000000000016e360 000007d0 00007530
    00000002 00000003 00000000 ffffffff 00010000 00000005 01 0002
    01 ff 3333 6400 6000 05c0 00009c40   abcd   00000003 0008 0001 06   00000004 ffff 0000"""
RECEIPT = """02 00000003 0000000000000063 00000000000003e8 0000000000000064 01
    0000000000000010 0000000000000020 6e6f"""
HEADING = f"01 0000000000000063 {'ee' * 16} 00000002 0000000000000005 0000000000000000 00000005 {'dd' * 32}"


def derive(key, purpose, subject=b""):
    return blake3(key + subject, derive_key_context=f"occnet v1 {purpose}").digest()


def data_packet(key):
    seal = hop_seal(key)
    header = data.pack_header(PREFIX, BLOCK_HEADER, seal.keyed)
    rows = data.start_packets(
        header, np.array([5], np.int32), data.packet_size(BLOCK_HEADER.layout, 8, seal.size)
    )
    vectors, symbols = data.body_of(rows, BLOCK_HEADER.layout, seal.size)
    vectors[:], symbols[:] = [0x81, 0x01], list(SYMBOL)
    data.number(rows, 0x010203040506)
    seal.seal(rows)
    return rows


def test_data_with_a_checksum():
    covered, rows = bytes.fromhex(DATA) + SYMBOL, data_packet(None)
    assert rows.tobytes() == covered + zlib.crc32(covered).to_bytes(4)
    assert parse_prefix(covered[:16]) == PREFIX
    assert data.parse_block_header(covered[data.BLOCK_HEADER], False) == BLOCK_HEADER
    assert data.sequences_of(rows).tolist() == [0x010203040506]
    assert data.parse_packets(rows, BLOCK_HEADER.layout, 4).chunks.tolist() == [5]


def test_data_with_a_key():
    covered = bytes.fromhex(DATA.replace("cc 01 10", "cc 01 18")) + SYMBOL
    cipher = AESGCM(derive(derive(KEY.secret, "relay key"), "hop seal", covered[:16]))
    tag = cipher.encrypt(covered[16:28], b"", covered)
    assert data_packet(KEY).tobytes() == data_packet(KEY.for_relays()).tobytes() == covered + tag
    assert tag.hex() == "8caac9bb3c5551bcaf67ee748d36b772"


def test_end():
    datagram = data.pack_control(Prefix(Kind.END, 0xAABBCCDD, TRANSFER, 2), 9, b"word", keyed=False)
    head = bytes.fromhex("cc 01 02 02 aabbccdd 1122334455667788 0000 000000000009 00000004")
    assert datagram == head + b"word" + bytes(188)
    assert data.parse_control(datagram) == b"word"


def test_feedback():
    link_report = LinkReport(9, 4, 1000, 990, 800, 1252, 1.5, 0.002, 0.03)
    hop = HopReport(HopState.SILENT, 1.0, 0.2, 2.0**25, 2.0**24, 1472, 0.04)
    pivot_set = PivotSet.of(np.array([1] * 8 + [0, 1, 1] + [0] * 20, bool))
    report = TransferReport(2, 3, {3: pivot_set, 4: FULL}, 1 << 16, 5, (hop,), b"\xab\xcd")
    head = Prefix(Kind.FEEDBACK, 0xAABBCCDD, TRANSFER, 2).pack(keyed=False)
    assert head + feedback.pack_feedback(link_report, report) == bytes.fromhex(FEEDBACK)
    parsed = feedback.parse_feedback(bytes.fromhex(FEEDBACK))
    assert parsed[0] == pytest.approx(link_report)
    assert parsed[1].hops[0][:-1] == pytest.approx(hop[:-1])
    assert parsed[1]._replace(hops=()) == report._replace(hops=())


def test_refusal():
    head = Prefix(Kind.REFUSAL, 0xAABBCCDD, TRANSFER, 2).pack(keyed=False)
    datagram = sealed(hop_seal(None), head + feedback.pack_refusal(bytes(12), HopState.BUSY)).tobytes()
    assert datagram[:-4] == bytes.fromhex("cc 01 04 02 aabbccdd 1122334455667788" + "00" * 12 + "04")
    assert feedback.parse_refusal(datagram[:-4]) == HopState.BUSY


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_receipt(key):
    receipt = Receipt(Verdict.FAILED, 3, 99, 1000, 100, ((16, 32),), "no")
    nonce, body, subject = bytes(range(12)), bytes.fromhex(RECEIPT), TRANSFER.to_bytes(8)
    expected = nonce + body + blake3(subject + nonce + body).digest(16)
    if key:
        expected = nonce + AESGCM(derive(key.secret, "receipt seal", subject)).encrypt(nonce, body, None)
    seal = EndSeal(key, TRANSFER, "receipt")
    assert seal.seal(nonce, receipt.pack()) == expected
    assert parse_receipt(seal.open(expected)) == receipt


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_block(key):
    block = memoryview(bytearray(b"\xff" * 128))
    space_for_data(block)[:5] = b"MMabc"
    piece = Piece(
        stream_id=b"\xee" * 16,
        manifest_size=2,
        stream_size=5,
        offset=0,
        data=space_for_data(block)[:5],
        content_digest=b"\xdd" * 32,
        last=True,
    )
    nonce, subject, heading = b"saltsalt\0\0\0\7", TRANSFER.to_bytes(8), bytes.fromhex(HEADING)
    body = (heading + b"MMabc").ljust(100, b"\0")
    expected = nonce + body + blake3(subject + nonce + heading + b"MM").digest(16)
    if key:
        expected = nonce + AESGCM(derive(key.secret, "block seal", subject)).encrypt(nonce, body, None)
    seal = EndSeal(key, TRANSFER, "block")
    assert close_envelope(block, Envelope(piece, 99, False), seal, b"saltsalt", 7) == expected
    assert open_envelope(memoryview(expected), seal, 7) == (piece, 99, False)


def test_key_files(tmp_path):
    KEY.save(tmp_path / "ends")
    KEY.for_relays().save(tmp_path / "relays")
    assert (tmp_path / "ends").read_text() == f"occnet-key-v1 endpoint {bytes(range(32)).hex()}\n"
    relay_secret = "d106d04a8f307d57b3e80f679f2069a06d00bba365445f3892509246b4dad16c"
    assert (tmp_path / "relays").read_text() == f"occnet-key-v1 relay {relay_secret}\n"
    assert (tmp_path / "ends").stat().st_mode & 0o777 == 0o600
    assert Key.load(tmp_path / "ends") == KEY
    assert Key.load(tmp_path / "relays") == KEY.for_relays()
