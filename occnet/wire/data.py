"""Datagrams that travel downstream: data packets, and the probes and ends that share their numbering.

A data packet is the prefix, its chunk and sequence number, a block header, the payload vector, the symbol
and the tag. The block header is the same on every packet of a block and says all that a node needs.
"""

import math
import struct
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from occnet.coding.code import Layout
from occnet.coding.packets import Packets, Selection
from occnet.datagrams import Bytes
from occnet.errors import MalformedError
from occnet.wire.generation import Membership
from occnet.wire.header import PREFIX_SIZE, Prefix, pack_rate, parse_rate

_CHUNK = slice(PREFIX_SIZE, PREFIX_SIZE + 2)
_SEQUENCE = slice(_CHUNK.stop, _CHUNK.stop + 6)
_BLOCK_HEADER = struct.Struct(">IHHHHBBBB")
BLOCK_HEADER = slice(_SEQUENCE.stop, _SEQUENCE.stop + _BLOCK_HEADER.size)
HEADER_SIZE = BLOCK_HEADER.stop
# Under the outer code, the same 16 bytes hold a place in the generation instead of an outage and a depth.
_OUTER_HEADER = struct.Struct(">I6sHBBH")
_OUTER_FIELD_BITS = (14, 12, 12, 7, 3)  # k - 1, aperture - 1, stride - 1, blocks before, parity set

SEQUENCE_BITS = 48
MAX_DEPTH = 255

_CONTROL = struct.Struct(">QI")

_LOSS_STEPS = 250
_LOSS_UNKNOWN = 255
_OUTAGE_STEPS_PER_OCTAVE = 12
_SHORTEST_OUTAGE = 0.001

# A node may answer no more bytes than it has received, so a probe pays for the feedback that it asks for.
_PROBE_PADDING = 192
SHORTEST_DATAGRAM = HEADER_SIZE + 16  # no refusal is longer

# The bounds of the rate that a probe may ask feedback to keep to. No number of reports needs the upper one.
MIN_REPORT_RATE, MAX_REPORT_RATE = 500.0, 100e6

# Beyond this many runs of equal rows, and one more for so many rows, sorting and copying a batch costs less
# than handling each run.
_MOST_RUNS, _ROWS_TO_A_RUN = 6, 200
# Up to this many rows, plain Python is quicker than numpy, whose every call has a fixed cost.
FEW_ROWS = 24


class LinkAssumptions(NamedTuple):
    """What the sender was told about the line. Relays pass it on unchanged."""

    rate: float | None = None
    loss: float | None = None
    outage: float = 0.0

    def rounded(self) -> "LinkAssumptions":
        """As every other node will read them."""
        return parse_assumptions(*pack_assumptions(self))


class BlockHeader(NamedTuple):
    """Which block a packet belongs to, and how that block is coded."""

    block: int
    layout: Layout
    assumptions: LinkAssumptions
    depth: int = 1  # this block has one in so many of the packets on the link
    round: int = 0
    membership: Membership | None = None  # under the outer code

    @property
    def is_parity(self) -> bool:
        return bool(self.membership and self.membership.parity_set)

    @property
    def key(self) -> int:
        """Tells this block from the transfer's others, and from itself in another round."""
        return (self.round << 8 | (self.membership.parity_set if self.membership else 0)) << 32 | self.block

    def at_rate(self, rate: float | None) -> "BlockHeader":
        return self._replace(assumptions=self.assumptions._replace(rate=rate))

    def pack(self) -> bytes:
        k, aperture, stride, _ = self.layout
        if self.membership:
            blocks_before, symbols_before, parity_set = self.membership
            fields, values = 0, (k - 1, aperture - 1, stride - 1, blocks_before, parity_set)
            for value, bits in zip(values, _OUTER_FIELD_BITS, strict=True):
                fields = fields << bits | value
            rate, loss, _ = pack_assumptions(self.assumptions)
            return _OUTER_HEADER.pack(self.block, fields.to_bytes(6), rate, loss, self.round, symbols_before)
        return _BLOCK_HEADER.pack(
            self.block, k, aperture, stride, *pack_assumptions(self.assumptions), self.depth, self.round
        )


@lru_cache(maxsize=1024)
def parse_block_header(data: bytes, random_order: bool, outer: bool = False) -> BlockHeader:
    if len(data) != _BLOCK_HEADER.size:
        raise MalformedError("the packet is too short")
    membership = None
    if outer:
        block, packed, rate, loss, round_, symbols_before = _OUTER_HEADER.unpack(data)
        k, aperture, stride, blocks_before, parity_set = _split_bits(int.from_bytes(packed))
        k, aperture, stride, outage, depth = k + 1, aperture + 1, stride + 1, 0, 1
        if blocks_before > min(block, symbols_before) or (parity_set and not blocks_before):
            raise MalformedError("the packet's place in its generation is impossible")
        membership = Membership(blocks_before, symbols_before, parity_set)
    else:
        block, k, aperture, stride, rate, loss, outage, depth, round_ = _BLOCK_HEADER.unpack(data)
    if not (k and 0 < stride <= aperture and depth) or _LOSS_STEPS <= loss < _LOSS_UNKNOWN:
        raise MalformedError("the packet's code is impossible")
    layout = Layout(k, aperture, stride, "random" if random_order else "sweep")
    return BlockHeader(block, layout, parse_assumptions(rate, loss, outage), depth, round_, membership)


def symbol_size_for(payload: int, aperture: int, tag_size: int) -> int:
    """The largest symbol, in whole words, that fits a UDP payload of this size."""
    return (payload - HEADER_SIZE - (aperture + 7) // 8 - tag_size) // 8 * 8


def packet_size(layout: Layout, symbol_size: int, tag_size: int) -> int:
    return HEADER_SIZE + layout.vector_size + symbol_size + tag_size


def start_packets(head: bytes, chunks: NDArray[np.int32], size: int) -> Bytes:
    """Rows with their headers filled in, but for the sequence number."""
    rows = np.empty((len(chunks), size), np.uint8)
    rows[:, :HEADER_SIZE] = np.frombuffer(head, np.uint8)
    rows[:, _CHUNK].view(">u2")[:, 0] = chunks
    return rows


def pack_header(prefix: Prefix, header: BlockHeader, keyed: bool) -> bytes:
    return prefix.pack(keyed) + bytes(BLOCK_HEADER.start - PREFIX_SIZE) + header.pack()


def body_of(rows: Bytes, layout: Layout, tag_size: int) -> tuple[Bytes, Bytes]:
    """Views of the vectors and the symbols."""
    symbol_at = HEADER_SIZE + layout.vector_size
    return rows[:, HEADER_SIZE:symbol_at], rows[:, symbol_at : rows.shape[1] - tag_size]


def parse_packets(rows: Bytes, layout: Layout, tag_size: int) -> Packets:
    """The coded part of rows that share a block header, less any that name a chunk which the block lacks."""
    if rows.shape[1] <= packet_size(layout, 0, tag_size):
        raise MalformedError("the packet has no symbol")
    packets = Packets(rows[:, _CHUNK].view(">u2")[:, 0].astype(np.int32), *body_of(rows, layout, tag_size))
    return packets if packets.chunks.max() < layout.chunks else packets[packets.chunks < layout.chunks]


def sequences_of(rows: Bytes) -> NDArray[np.int64]:
    words: NDArray[np.int64] = rows[:, _CHUNK.start : _SEQUENCE.stop].view(">i8")[:, 0]
    return words & (1 << SEQUENCE_BITS) - 1


def number(rows: Bytes, first: int) -> None:
    numbers = np.arange(first, first + len(rows), dtype=">i8")
    rows[:, _SEQUENCE] = numbers.view(np.uint8).reshape(-1, 8)[:, -SEQUENCE_BITS // 8 :]


def groups_of(rows: Bytes, field: slice) -> list[Selection]:
    """Split a batch by a 16-byte field. Rows that agree in it stay in order."""
    fields = rows[:, field].tobytes()
    if fields == fields[:16] * len(rows):
        return [slice(None)]
    words = np.frombuffer(fields, np.uint64)
    edges = _edges(words)
    if len(edges) <= _MOST_RUNS + len(rows) // _ROWS_TO_A_RUN:
        return [slice(start, stop) for start, stop in zip([0, *edges], [*edges, len(rows)], strict=True)]
    pairs = words.reshape(-1, 2)
    order = np.lexsort(pairs.T)
    return list(np.split(order, _edges(pairs[order].ravel())))


def pack_control(
    prefix: Prefix, sequence: int, body: bytes, keyed: bool, report_rate: float | None = None
) -> bytes:
    fields = _CONTROL.pack(pack_rate(report_rate) << SEQUENCE_BITS | sequence, len(body))
    return prefix.pack(keyed) + fields + body.ljust(_PROBE_PADDING, b"\0")


def short_probes(prefix: Prefix, keyed: bool, count: int) -> Bytes:
    """Probes of the least size, still to be numbered and sealed. They pay for next to no feedback."""
    rows = np.zeros((count, SHORTEST_DATAGRAM), np.uint8)
    rows[:, :PREFIX_SIZE] = np.frombuffer(prefix.pack(keyed), np.uint8)
    return rows


def report_rate_of(probe: Bytes) -> float | None:
    """The bits per second that one probe asks the link's feedback to keep to."""
    rate = parse_rate(int.from_bytes(probe[_CHUNK].tobytes()))
    return rate and max(MIN_REPORT_RATE, min(MAX_REPORT_RATE, rate))


def parse_control(datagram: bytes) -> bytes:
    """The body of a probe or an end, given without its tag."""
    start = PREFIX_SIZE + _CONTROL.size
    if len(datagram) < start or start + (size := _CONTROL.unpack_from(datagram, PREFIX_SIZE)[1]) > len(
        datagram
    ):
        raise MalformedError("the body is cut short")
    return datagram[start : start + size]


def _split_bits(fields: int) -> list[int]:
    values = []
    for bits in reversed(_OUTER_FIELD_BITS):
        fields, value = divmod(fields, 1 << bits)
        values.append(value)
    return values[::-1]


def _edges(words: NDArray[np.uint64]) -> list[int]:
    """Where a pair of words differs from the pair before."""
    return [index + 1 for index in (words[2:] != words[:-2]).view(np.uint16).nonzero()[0].tolist()]


def pack_assumptions(assumptions: LinkAssumptions) -> tuple[int, int, int]:
    """Loss and outage are rounded up, which errs on the side of more redundancy."""
    loss = (
        _LOSS_UNKNOWN
        if assumptions.loss is None
        else min(_LOSS_STEPS - 1, math.ceil(assumptions.loss * _LOSS_STEPS - 1e-6))
    )
    outage = 0
    if assumptions.outage > 0:
        octaves = math.log2(max(1, assumptions.outage / _SHORTEST_OUTAGE))
        outage = min(255, 1 + math.ceil(octaves * _OUTAGE_STEPS_PER_OCTAVE - 1e-6))
    return pack_rate(assumptions.rate), loss, outage


def parse_assumptions(rate: int, loss: int, outage: int) -> LinkAssumptions:
    return LinkAssumptions(
        parse_rate(rate),
        None if loss == _LOSS_UNKNOWN else loss / _LOSS_STEPS,
        _SHORTEST_OUTAGE * 2 ** ((outage - 1) / _OUTAGE_STEPS_PER_OCTAVE) if outage else 0.0,
    )
