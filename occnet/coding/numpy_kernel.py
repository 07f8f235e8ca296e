"""The kernel for machines without a compiler: Python integers for coefficients, numpy for symbols.

It gives the same bytes as the C kernel. kernel.py describes the functions.
"""

import zlib
from collections.abc import Iterator

import numpy as np

from occnet.coding.band import FREE, INVALID, NO_LEAD, REDUNDANT, Band, Columns
from occnet.datagrams import Bytes

name = "numpy"


def insert(band: Band, rank: int, starts: Columns, vectors: Bytes, symbols: Bytes, pivots: Columns, /) -> int:
    for index, start in enumerate(starts.tolist()):
        vector = int.from_bytes(vectors[index].tobytes(), "little")
        if vector.bit_length() > min(band.width, len(band.ages) - start):
            pivots[index] = INVALID
            continue
        pivot, used = start, []
        while vector:
            step = (vector & -vector).bit_length() - 1
            pivot, vector = pivot + step, vector >> step
            if band.ages[pivot] == FREE:
                break
            vector ^= _vector(band, pivot)
            used.append(pivot)
        pivots[index] = pivot if vector else REDUNDANT
        if vector:
            _store_vector(band, pivot, vector)
            band.symbols[pivot] = symbols[index] ^ _sum(band, used) if used else symbols[index]
            band.ages[pivot] = rank
            rank += 1
    return rank


def combine(
    band: Band,
    starts: Columns,
    leads: Columns,
    horizons: Columns,
    masks: Bytes,
    vectors: Bytes,
    symbols: Bytes,
    /,
) -> None:
    for index, (start, lead, horizon) in enumerate(
        zip(starts.tolist(), leads.tolist(), horizons.tolist(), strict=True)
    ):
        stop = min(start + band.width, len(band.ages))
        terms = []
        if horizon > 0:
            picked = np.unpackbits(masks[index], count=stop - start, bitorder="little").view(bool)
            picked &= (band.ages[start:stop] < horizon) & (band.ends[start:stop] < stop)
            terms = [pivot for pivot in (start + np.flatnonzero(picked)).tolist() if pivot != lead]
        if lead != NO_LEAD:
            if not start <= lead < stop or band.ages[lead] == FREE or band.ends[lead] >= stop:
                raise ValueError("a lead is free or outside its window")
            terms.append(lead)
        vector = 0
        for pivot in terms:
            vector ^= _vector(band, pivot) << (pivot - start)
        vectors[index] = np.frombuffer(vector.to_bytes(vectors.shape[1], "little"), np.uint8)
        symbols[index] = _sum(band, terms)


def solve(band: Band, /) -> None:
    if (band.ages == FREE).any():
        raise ValueError("the basis is not full")
    substitute(band)
    for pivot in _mixed_rows(band):
        _store_vector(band, pivot, 1)


def substitute(band: Band, /) -> None:
    for pivot in reversed(_mixed_rows(band)):
        band.symbols[pivot] = _sum(band, _columns(band, pivot))


def propagate(band: Band, /) -> None:
    for pivot in _mixed_rows(band):
        band.symbols[_columns(band, pivot)[1:]] ^= band.symbols[pivot]


def scatter(rows: Bytes, targets: Columns, sums: Bytes, /) -> None:
    for row, picks in zip(rows, targets.tolist(), strict=True):
        for pick in picks:
            sums[pick] ^= row


def checksum(rows: Bytes, sums: Bytes, /) -> None:
    sums[:] = np.array([zlib.crc32(row) for row in rows], ">u4").view(np.uint8).reshape(-1, 4)


def _mixed_rows(band: Band) -> list[int]:
    """The pivots whose rows have further columns."""
    pivots: list[int] = np.flatnonzero(
        (band.ages != FREE) & (band.ends != np.arange(len(band.ends)))
    ).tolist()
    return pivots


def _columns(band: Band, pivot: int) -> list[int]:
    return [pivot + bit for bit in _set_bits(_vector(band, pivot))]


def _vector(band: Band, pivot: int) -> int:
    """A row's coefficients, with its pivot as bit 0."""
    return int.from_bytes(band.vectors[pivot].tobytes(), "little") >> pivot % 64


def _store_vector(band: Band, pivot: int, vector: int) -> None:
    row = band.vectors[pivot].view(np.uint8)
    row[:] = np.frombuffer((vector << pivot % 64).to_bytes(len(row), "little"), np.uint8)
    band.ends[pivot] = pivot + vector.bit_length() - 1


def _sum(band: Band, pivots: list[int]) -> Bytes:
    total: Bytes = np.bitwise_xor.reduce(band.symbols[pivots], axis=0)
    return total


def _set_bits(vector: int) -> Iterator[int]:
    while vector:
        yield (vector & -vector).bit_length() - 1
        vector &= vector - 1
