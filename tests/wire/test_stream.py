"""A tunnel's bytes, written out from docs/wire-tunnels.md, and what the parsers make of others."""

from contextlib import suppress

import numpy as np
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from occnet.errors import MalformedError
from occnet.wire.data import LinkAssumptions
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix, parse_prefix
from occnet.wire.stream import frames
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.packets import Lane, StreamPackets, TunnelTraits, pack_packets, parse_packets
from occnet.wire.stream.records import (
    Greeting,
    GreetingKind,
    RecordSeal,
    Track,
    Transport,
    digest_of,
    open_greeting,
    seal_greeting,
)
from occnet.wire.stream.status import LaneReport, Status, TunnelOutlook, pack_status, parse_status
from occnet.wire.stream.writer import RecordWriter
from tests.wire.test_golden import KEY
from tests.wire.test_parsers import seeded

TUNNEL = 0x1122334455667788
ACK = Ack(9, (range(2, 4),), 7)


def cipher(purpose, subject):
    return AESGCM(KEY.derive(f"{purpose} seal", subject.to_bytes(8)))


def test_a_packet():
    traits = TunnelTraits(backward=True, perishable=True, assumptions=LinkAssumptions(2**20, 0.1))
    packet = StreamPackets(traits, Lane.BULK, 1 << 32, [((1 << 32) + 2, 0b101, b"\0\2hi")])
    head = Prefix(Kind.STREAM, 0x01020304, TUNNEL, hop=3, version=2).pack(keyed=False)
    rows = pack_packets(head, *packet, 64, 4)
    assert rows.tobytes() == bytes.fromhex(
        "cc020503 01020304 1122334455667788 85 19 000000000000 000100000002 0002 5000"
        "0500000000000000 00026869 00000000"
    )
    assert parse_packets(rows, 64, 4) == [packet]
    with pytest.raises(MalformedError):
        parse_prefix(b"\xcc\x01" + head[2:])


@pytest.mark.parametrize("column", [None, 16, 17, 24, 29, 30, 31, 32, 34, 41])
def test_a_long_run_of_packets_parses_as_they_do_one_by_one(column):
    combinations = [((1 << 32) - 50 + number, 1, b"\0\2h" + bytes([number])) for number in range(100)]
    rows = pack_packets(bytes(16), TunnelTraits(), Lane.BULK, (1 << 32) - 60, combinations, 64, 4)
    if column:
        rows[70, column] ^= 0xC0

    def flat(groups):
        return sorted(
            (*each, group.lane, str(group.traits)) for group in groups for each in group.combinations
        )

    whole = parse_packets(rows, 64, 4)
    assert flat(whole) == flat(group for row in rows for group in parse_packets(row[None], 64, 4))
    assert whole[0].floor == (1 << 32) - 60


def test_a_status():
    lanes = (LaneReport(ACK, 5), LaneReport(Ack(), 0))
    status = Status(True, True, lanes, TunnelOutlook(HopState.SILENT, 2, 1400), 0x01020304, None)
    packed = bytes.fromhex("81 00 000000000000 01020304 0902010302 05 000000 00 01 02 f80a 00").ljust(
        56, b"\0"
    )
    assert pack_status(status) == packed
    assert parse_status(bytes(16) + packed) == status


def test_records_and_a_greeting():
    number = bytes.fromhex("400000000005")
    record = number + cipher("backward record", 9).encrypt(
        number + bytes.fromhex("334455667788"), b"hi", None
    )
    assert RecordSeal.of_session(KEY, TUNNEL, 9, backward=True).seal_all(Track.BULK, 5, [b"hi"]) == [record]
    with pytest.raises(MalformedError):
        RecordSeal.of_session(KEY, TUNNEL, 9, backward=False).open(record)

    nonce = bytes.fromhex("800000000005 000000000102")
    record = nonce + cipher("one-way record", TUNNEL).encrypt(nonce, b"hi", None)
    assert RecordSeal.one_way(KEY, TUNNEL, 0x102).open(record) == (Track.CASUAL, 5, b"hi")

    body = bytes.fromhex("01 01 0000000000000009")
    record = b"\xc0" + nonce + cipher("greeting", TUNNEL).encrypt(nonce, body, None)
    assert seal_greeting(KEY, TUNNEL, nonce, Greeting(GreetingKind.WELCOME, Transport.UDP, 9)) == record

    body = bytes.fromhex("02 00 0000000000000009") + blake3(b"a record").digest(16)
    record = b"\xc0" + nonce + cipher("greeting", TUNNEL).encrypt(nonce, body, None)
    unknown = Greeting(GreetingKind.UNKNOWN, Transport.TCP, 9, digest_of(b"a record"))
    assert open_greeting(KEY, TUNNEL, record) == unknown


@pytest.mark.parametrize(
    ("frame", "packed"),
    [
        (frames.Data(3, 300, b"hi"), "00 03 ac02 02 6869"),
        (frames.Data(3, 0, b"", is_last=True), "01 03 00 00"),
        (frames.Window(3, 4), "02 03 04"),
        (frames.Release(3, 4), "0c 03 04"),
        (frames.Fragment(1, 2, 3, 9, 4, b"hi", latency_ms=2), "05 8180808020 02 03 09 04 02 6869"),
        (frames.Stop(3), "03 03"),
        (frames.Reset(3, 4, frames.ResetCause.UNREACHABLE), "04 03 04 01"),
        (frames.Fragment(1, 2, 3, 9, 4, b"hi"), "05 01 02 03 09 04 02 6869"),
        (frames.Acknowledgement(Lane.BULK, ACK), "07 0902010302"),
        (frames.Ping(), "08"),
        (frames.Goodbye(), "09"),
        (frames.MaxRecordSize(1400), "0a f80a"),
        (frames.Census(ACK), "0b 0902010302"),
    ],
)
def test_a_frame(frame, packed):
    assert frames.pack_frame(frame) == bytes.fromhex(packed)
    (parsed,) = frames.parse_frames(bytes.fromhex(packed))
    assert (type(parsed), parsed) == (type(frame), frame)


@pytest.mark.parametrize("offset", [0, 127, (1 << 21) - 300_000, (1 << 35) - 1000])
def test_data_is_cut_into_full_records_and_joined_again_in_any_order(offset):
    data, writer = np.random.default_rng(1).bytes(800_000), RecordWriter(1000, 10_000)
    writer.add(frames.Ping())
    taken = writer.add_data(200, offset, bytearray(data), True, 20)
    assert writer.add_data(200, offset + taken, bytearray(data[taken:]), True, 10_000) == len(data) - taken
    bodies = writer.finish()
    assert {len(body) for body in bodies[:-1]} == {1000}
    for batch in (bodies, bodies[300:] + bodies[:300:2] + bodies[1:300:2]):
        joined, malformed = frames.parse_bodies([*batch, b"\xff"])
        for parsed in (joined, [frame for body in batch for frame in frames.parse_frames(body)]):
            parts = sorted(frame for frame in parsed if isinstance(frame, frames.Data))
            assert all(part.data == data[part.offset - offset :][: len(part.data)] for part in parts[::7])
            assert b"".join(part.data for part in parts) == data
            assert [part.is_last for part in parts] == [False] * (len(parts) - 1) + [True]
        assert malformed == 1
    assert len(frames.parse_bodies(bodies)[0]) < 10


@seeded
@given(st.binary(max_size=120) | st.lists(st.integers(0, 13), max_size=60).map(bytes))
def test_any_bytes_parse_or_raise_the_one_error(raw):
    parse_packets(np.frombuffer(raw, np.uint8).reshape(1, -1), 64, 4)
    for parse in (parse_status, frames.parse_frames, RecordSeal.one_way(None, 1, 1).open):
        with suppress(MalformedError):
            parse(raw)
    with suppress(MalformedError):
        open_greeting(KEY, 1, raw)
