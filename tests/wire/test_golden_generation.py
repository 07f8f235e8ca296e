"""The outer code on the wire, byte for byte. A change here is a new wire version."""

import numpy as np
import pytest
from blake3 import blake3

from occnet.coding.code import Layout
from occnet.coding.outer.parity import ParityEncoder
from occnet.errors import MalformedError
from occnet.wire import data
from occnet.wire.generation import BlockMark, Membership, parity_seed
from occnet.wire.header import Kind, Prefix, parse_prefix

TRANSFER = 0x1122334455667788
PREFIX = Prefix(Kind.DATA, 0xAABBCCDD, TRANSFER, hop=2, one_way=True, version=2, outer=True)
HEADER = data.BlockHeader(
    7,
    Layout(64, 16, 4, "sweep"),
    data.LinkAssumptions(2.0**25, 0.2),
    round=1,
    membership=Membership(5, 900, 2),
)

# Written out from docs/wire.md, field by field.
BITS = int("00000000111111" + "000000001111" + "000000000011" + "0000101" + "010", 2)
PACKED = bytes.fromhex(
    f"cc 02 90 02 aabbccdd 1122334455667788 {'00' * 8} 00000007 {BITS:012x} 6400 32 01 0384"
)


def test_the_header_is_no_larger_than_version_1s():
    assert data.pack_header(PREFIX, HEADER, keyed=False) == PACKED
    assert len(PACKED) == 40
    assert parse_prefix(PACKED[:16]) == PREFIX
    assert data.parse_block_header(PACKED[data.BLOCK_HEADER], False, outer=True) == HEADER


@pytest.mark.parametrize("place", [Membership(8, 900, 0), Membership(5, 4, 0), Membership(0, 0, 1)])
def test_an_impossible_place_is_refused(place):
    with pytest.raises(MalformedError):
        data.parse_block_header(HEADER._replace(membership=place).pack(), False, outer=True)


def test_the_mark():
    symbols = np.zeros((2, 8), np.uint8)
    BlockMark(k=2, parity=300, number=7).write(symbols)
    assert symbols.tobytes().hex() == "0002012c00000007" + "00" * 8


def test_the_parity():
    seed = parity_seed(TRANSFER, first_block=2, round_=1, parity_set=1)
    assert seed.to_bytes(8) == blake3(bytes.fromhex("1122334455667788 00000002 01 01")).digest(8)
    encoder = ParityEncoder(seed, 11, 1)
    encoder.add(np.arange(1, 41, dtype=np.uint8)[:, None])
    assert encoder.finish(11).tobytes().hex() == "230907263d23283c0f283a"
