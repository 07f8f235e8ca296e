"""What the outer code adds to the wire: a block's place in its generation, in each packet and in the block.

A packet says where its own block belongs. That is no help with a block that was lost outright, and the parity
gives such blocks back as one stretch of symbols. So each block also opens with a mark that says how long it
is.
"""

import struct
from typing import NamedTuple

from blake3 import blake3

from occnet.datagrams import Bytes

MAX_GENERATION_BLOCKS = 127
MAX_GENERATION_SYMBOLS = 0xFFFF
MAX_PARITY_SETS = 7

_MARK = struct.Struct(">HHI")
MARK_SIZE = _MARK.size


class Membership(NamedTuple):
    """A parity block stands after the last data block, and shares its number with whatever block is next."""

    blocks_before: int  # data blocks of the generation
    symbols_before: int  # the symbols in them
    parity_set: int = 0  # 0 for data. A generation's parity blocks are counted from 1, and are independent


class BlockMark(NamedTuple):
    """The 8 bytes that open a data block, outside its seal."""

    k: int
    parity: int  # in a generation's last block, how many parity symbols follow; else 0
    number: int

    def write(self, symbols: Bytes) -> None:
        _MARK.pack_into(symbols[0].data, 0, *self)

    @classmethod
    def read(cls, symbols: Bytes) -> "BlockMark":
        return cls(*_MARK.unpack(symbols[0, : _MARK.size].tobytes().ljust(_MARK.size, b"\0")))


def parity_seed(transfer: int, first_block: int, round_: int, parity_set: int) -> int:
    """Each round has other seeds, so that its parity brings new equations."""
    return int.from_bytes(blake3(struct.pack(">QIBB", transfer, first_block, round_, parity_set)).digest(8))
