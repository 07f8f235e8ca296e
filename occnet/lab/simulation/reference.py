"""The slow, obvious codec that the kernels are checked against.

It knows nothing of bands, pivots or folds. Each packet becomes a row of all k coefficients, and galois does
textbook linear algebra on the whole matrix.
"""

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
    k = layout.k
    system = _reduced(np.hstack([coefficients(layout, packets), _bits(packets.symbols)]))
    return _packed(system[:k, k:]) if np.array_equal(system[:k, :k], np.eye(k, dtype=np.uint8)) else None


def _reduced(matrix: Bytes) -> Bytes:
    return np.asarray(galois.GF2(np.ascontiguousarray(matrix)).row_reduce()) if matrix.size else matrix


def _bits(packed: Bytes) -> Bytes:
    return np.unpackbits(packed, axis=-1, bitorder="little")


def _packed(bits: Any) -> Bytes:
    return np.packbits(np.asarray(bits, np.uint8), axis=-1, bitorder="little")
