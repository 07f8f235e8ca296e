"""The sliding decoder against a slow and obvious one."""

import numpy as np
import pytest

from occnet.coding.sliding import SlidingDecoder, combine

APERTURE = 64


def determined(vectors):
    """The columns whose unit vector lies in the span of these, by elimination on whole integers."""
    rows = {}
    for vector in vectors:
        while vector and (top := vector.bit_length()) in rows:
            vector ^= rows[top]
        if vector:
            rows[vector.bit_length()] = vector

    def is_spanned(vector):
        while vector and vector.bit_length() in rows:
            vector ^= rows[vector.bit_length()]
        return not vector

    return {top - 1 for top in rows if is_spanned(1 << top - 1)}


def repairs(symbols, stop, count, rng):
    start = max(0, stop - APERTURE)
    leads = np.full(count, stop - start - 1, np.int32)
    vectors, sums = combine(symbols[start:stop], leads, leads, APERTURE, rng)
    return [
        (start, int.from_bytes(vector.tobytes(), "little"), symbol.tobytes())
        for vector, symbol in zip(vectors, sums, strict=True)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_each_symbol_comes_out_once_and_as_soon_as_it_can(seed):
    rng = np.random.default_rng(seed)
    symbols = [rng.bytes(rng.integers(1, 50)) for _ in range(180)]
    decoder, found, vectors = SlidingDecoder(APERTURE), {}, []
    for stop in range(6, len(symbols) + 1, 6):
        sent = [(number, 1, symbols[number]) for number in range(stop - 6, stop)]
        sent += repairs(symbols, stop, 2, rng)
        batch = [sent[index] for index in rng.permutation(len(sent)) if rng.random() > 0.25]
        vectors += [vector << start for start, vector, _ in batch]
        for number, symbol in decoder.add(batch):
            assert number not in found
            found[number] = symbol
        assert found.keys() == determined(vectors)
    assert all(symbol.rstrip(b"\0") == symbols[number].rstrip(b"\0") for number, symbol in found.items())
    assert len(found) > 140


def test_the_history_is_bounded_whatever_the_numbers():
    decoder = SlidingDecoder(APERTURE)
    for start in (0, 1 << 47):
        decoder.add([(start + number, 1, bytes(10)) for number in range(1000)])
        decoder.add([(start + 2000, 3 + 2 * number, bytes(10)) for number in range(500)])
    assert decoder.held_bytes <= 4 * APERTURE * 10
