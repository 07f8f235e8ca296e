"""Datagrams that travel upstream: feedback and refusals.

Feedback is a snapshot, never a change, so any one datagram that gets through replaces all earlier ones.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from occnet.errors import MalformedError
from occnet.limits import MAX_HOPS
from occnet.wire.header import NONCE, PREFIX_SIZE, pack_rate, parse_rate

# As `settled`, it says that the transfer is over. As the end of a range, that the range has none.
ALL_BLOCKS = 0xFFFF_FFFF

_ARRIVALS = struct.Struct(">QIQIQHQII")
_STANDING = struct.Struct(">IIIIIIBH")
_HOP = struct.Struct(">BBHHHHI")
_HOLDING = struct.Struct(">IHH")
_FULL = 0xFFFF

# Fits the smallest IPv6 link, with any tag.
_USUAL_SIZE = 1200
_LEAST_ROOM_FOR_HOLDINGS = 300

_MICROSECOND = 1e-6
_MOST = 0xFFFF_FFFF


class HopState(IntEnum):
    """How the far end of a link responds. All after the first two are reasons in a refusal."""

    ANSWERING = 0
    SILENT = 1
    OTHER_KEY = 2
    BLOCK_TOO_LARGE = 3
    BUSY = 4
    TOO_MANY_HOPS = 5


class HopReport(NamedTuple):
    state: HopState
    busy: float
    loss: float
    capacity: float  # as far as the node can tell
    rate: float  # what it has sent, on average
    max_payload: int  # the largest datagram that crosses unfragmented
    rtt: float


class Arrivals(NamedTuple):
    """What an inlet has seen of one link, over all transfers."""

    inlet: int  # drawn afresh whenever the counts start again
    counter: int
    highest: int  # sequence number
    frontier: int  # whatever is missing up to here is lost, not late
    received: int  # up to the frontier
    unfragmented: int  # if datagrams come in fragments, the largest payload that would not; else 0
    clock: float  # when `highest` came, by the inlet's own clock
    waited: float  # since then
    reordering: float  # how late packets have come


class Holding(NamedTuple):
    """The pivots that a node has of one block: all below `start`, then those set in `bits`."""

    start: int
    bits: bytes

    @classmethod
    def of(cls, held: NDArray[np.bool_]) -> "Holding":
        start = int(held.argmin())
        return cls(start, np.packbits(held[start:], bitorder="little").tobytes().rstrip(b"\0"))

    def lacking(self, k: int) -> NDArray[np.bool_]:
        lacking = np.zeros(k, np.bool_)
        if self.start < k:
            bits = np.frombuffer(self.bits or b"\0", np.uint8)
            lacking[self.start :] = np.unpackbits(bits, count=k - self.start, bitorder="little") == 0
        return lacking


FULL = Holding(_FULL, b"")
EMPTY = Holding(0, b"")


class Standing(NamedTuple):
    """Where one transfer stands, at a node and beyond it."""

    settled: int  # the receiver has stored every block below this
    complete: int  # this node needs nothing of the blocks below this
    holdings: dict[int, Holding]  # a block in `described` that is not listed is empty
    room: int  # bytes of further blocks that the node would take
    news: int  # changes when the receipt says something that should not wait
    hops: tuple[HopReport, ...]
    receipt: bytes  # sealed from end to end
    described: range = range(ALL_BLOCKS)


def split_standing(standing: Standing) -> Iterator[Standing]:
    """Parts that each fit a datagram, and together describe every block."""
    fixed = (
        PREFIX_SIZE + _ARRIVALS.size + _STANDING.size + _HOP.size * len(standing.hops) + len(standing.receipt)
    )
    room = max(_USUAL_SIZE - fixed, _LEAST_ROOM_FOR_HOLDINGS)
    first, used = 0, 0
    part: dict[int, Holding] = {}
    for block, holding in sorted(standing.holdings.items()):
        size = _HOLDING.size + len(holding.bits)
        if part and used + size > room:
            yield standing._replace(holdings=part, described=range(first, block))
            first, used, part = block, 0, {}
        part[block] = holding
        used += size
    yield standing._replace(holdings=part, described=range(first, ALL_BLOCKS))


def pack_feedback(arrivals: Arrivals, standing: Standing) -> bytes:
    """What follows the prefix."""
    hops = standing.hops[:MAX_HOPS]
    parts = [
        _ARRIVALS.pack(
            arrivals.inlet,
            arrivals.counter,
            arrivals.highest,
            min(_MOST, arrivals.highest - arrivals.frontier),
            arrivals.received,
            arrivals.unfragmented,
            round(arrivals.clock / _MICROSECOND),
            _microseconds(arrivals.waited),
            _microseconds(arrivals.reordering),
        ),
        _STANDING.pack(
            standing.settled,
            min(ALL_BLOCKS, standing.complete),
            standing.described.start,
            standing.described.stop,
            min(_MOST, standing.room),
            standing.news,
            len(hops),
            len(standing.receipt),
        ),
        *map(_pack_hop, hops),
        standing.receipt,
    ]
    for block, (start, bits) in standing.holdings.items():
        parts += _HOLDING.pack(block, start, len(bits)), bits
    return b"".join(parts)


def parse_feedback(datagram: bytes) -> tuple[Arrivals, Standing]:
    """Takes the datagram without its tag."""
    at = PREFIX_SIZE

    def take(size: int) -> bytes:
        nonlocal at
        at += size
        if at > len(datagram):
            raise MalformedError("the feedback is cut short")
        return datagram[at - size : at]

    inlet, counter, highest, lag, received, unfragmented, *times = _ARRIVALS.unpack(take(_ARRIVALS.size))
    arrivals = Arrivals(
        inlet, counter, highest, highest - lag, received, unfragmented, *(t * _MICROSECOND for t in times)
    )
    settled, complete, first, stop, room, news, hop_count, receipt_size = _STANDING.unpack(
        take(_STANDING.size)
    )
    if hop_count > MAX_HOPS or receipt_size > _USUAL_SIZE:
        raise MalformedError("the feedback is too long")
    hops = tuple(_parse_hop(take(_HOP.size)) for _ in range(hop_count))
    receipt = take(receipt_size)
    holdings = {}
    while at < len(datagram):
        block, start, size = _HOLDING.unpack(take(_HOLDING.size))
        holdings[block] = Holding(start, take(size))
    return arrivals, Standing(settled, complete, holdings, room, news, hops, receipt, range(first, stop))


def pack_refusal(nonce: bytes, reason: HopState) -> bytes:
    """What follows the prefix."""
    return nonce + bytes([reason])


def parse_refusal(datagram: bytes) -> HopState:
    if len(datagram) != NONCE.stop + 1 or not HopState.OTHER_KEY <= datagram[-1] <= max(HopState):
        raise MalformedError("the refusal gives no known reason")
    return HopState(datagram[-1])


def _pack_hop(hop: HopReport) -> bytes:
    busy, loss = round(hop.busy * 0xFF), round(hop.loss * 0xFFFF)
    rates = pack_rate(hop.capacity), pack_rate(hop.rate)
    return _HOP.pack(hop.state, busy, loss, *rates, hop.max_payload, _microseconds(hop.rtt))


def _parse_hop(data: bytes) -> HopReport:
    state, busy, loss, *codes, max_payload, rtt = _HOP.unpack(data)
    if state > max(HopState):
        raise MalformedError("a hop is in an unknown state")
    capacity, rate = (parse_rate(code) or 0.0 for code in codes)
    return HopReport(
        HopState(state), busy / 0xFF, loss / 0xFFFF, capacity, rate, max_payload, rtt * _MICROSECOND
    )


def _microseconds(seconds: float) -> int:
    return min(_MOST, round(seconds / _MICROSECOND))
