"""The slow, obvious codec that the kernels are checked against.

It knows nothing of bands, pivots or folds. Each packet becomes a row of all k coefficients, and galois does
textbook linear algebra on the whole matrix.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import galois
import numpy as np
from numpy.typing import NDArray

from occnet.coding.code import Layout
from occnet.coding.packets import Packets
from occnet.datagrams import Bytes


def coefficients(layout: Layout, packets: Packets) -> Bytes:
    """A row for each packet and a column for each source symbol."""
    matrix = np.zeros((len(packets), layout.k), np.uint8)
    for row, chunk, vector in zip(matrix, packets.chunks, packets.vectors, strict=True):
        for bit in np.flatnonzero(_bits(vector)):
            row[(chunk * layout.stride + bit) % layout.k] ^= 1
    return matrix


def ranks(layout: Layout, packets: Packets) -> NDArray[np.int64]:
    """The joint rank after each packet."""
    # With packets as columns, the echelon form has its pivots where a packet adds to those before it.
    innovative = np.zeros(len(packets), np.int64)
    for row in _reduced(coefficients(layout, packets).T):
        innovative[np.flatnonzero(row)[:1]] = 1
    return np.cumsum(innovative)


def encode(layout: Layout, packets: Packets, source: Bytes) -> Bytes:
    """The symbols that these packets must carry, given their vectors."""
    return _packed(galois.GF2(coefficients(layout, packets)) @ galois.GF2(_bits(source)))


def decode(layout: Layout, packets: Packets) -> Bytes | None:
    """The source symbols, or None if the packets do not determine them."""
    return _solved(coefficients(layout, packets), packets.symbols)


def parity_matrix(seed: int, symbols: int, parity: int) -> Bytes:
    """A row for each parity symbol as it is sent, and a column for each data symbol. See docs/wire.md."""
    checks = np.zeros((parity, symbols), np.uint8)
    for symbol in range(symbols):
        words = _splitmix64(seed, 2 * symbol + 1) | _splitmix64(seed, 2 * symbol + 2) << 64
        for pick in range(7):
            checks[(words >> 16 * pick & 0xFFFF) % 2 ** math.ceil(math.log2(parity)) % parity, symbol] ^= 1
    step = next(step for step in itertools.count(parity * 40503 // 65536) if math.gcd(step, parity) == 1)
    sums: Bytes = np.bitwise_xor.accumulate(checks)
    return sums[[position * step % parity for position in range(parity)]]


def decode_generation(
    data: Sequence[tuple[Layout, Packets]], parity: Sequence[tuple[Layout, Packets, int]]
) -> Bytes | None:
    """The data symbols of all blocks, from one matrix. Each parity block comes with its seed."""
    total = sum(layout.k for layout, _ in data)
    starts = itertools.accumulate((layout.k for layout, _ in data), initial=0)
    contents = [np.eye(layout.k, total, at, np.uint8) for (layout, _), at in zip(data, starts, strict=False)]
    contents += [parity_matrix(seed, total, layout.k) for layout, _, seed in parity]
    blocks = [*data, *(block[:2] for block in parity)]
    rows = [
        np.asarray(galois.GF2(coefficients(*block)) @ galois.GF2(content))
        for block, content in zip(blocks, contents, strict=True)
    ]
    return _solved(np.vstack(rows), np.vstack([packets.symbols for _, packets in blocks]))


def _splitmix64(seed: int, index: int) -> int:
    word = (seed + index * 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def _solved(matrix: Bytes, symbols: Bytes) -> Bytes | None:
    k = matrix.shape[1]
    system = _reduced(np.hstack([matrix, _bits(symbols)]))
    return _packed(system[:k, k:]) if np.array_equal(system[:k, :k], np.eye(k, dtype=np.uint8)) else None


def _reduced(matrix: Bytes) -> Bytes:
    return np.asarray(galois.GF2(np.ascontiguousarray(matrix)).row_reduce()) if matrix.size else matrix


def _bits(packed: Bytes) -> Bytes:
    return np.unpackbits(packed, axis=-1, bitorder="little")


def _packed(bits: Any) -> Bytes:
    return np.packbits(np.asarray(bits, np.uint8), axis=-1, bitorder="little")
