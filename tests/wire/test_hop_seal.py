import sys

import numpy as np
import pytest

from occnet.wire.header import NONCE, PREFIX_SIZE
from occnet.wire.hop_seal import BatchGmac, Gmac, hop_seal
from occnet.wire.keys import Key

KEY = Key(bytes(range(32)), is_endpoint=True)


@pytest.fixture
def native():
    return pytest.importorskip("occnet.wire._gmac", exc_type=ImportError)


def batch(count, size):
    rows = np.random.default_rng(size).integers(256, size=(count, size), dtype=np.uint8)
    rows[:, :PREFIX_SIZE] = rows[0, :PREFIX_SIZE]
    return rows


@pytest.mark.parametrize("size", [44, 45, 59, 60, 61, 172, 1471, 1472, 8972])
@pytest.mark.parametrize("count", [1, 40])
def test_both_libraries_make_the_same_tags(native, count, size):
    ours, theirs = batch(count, size), batch(count, size)
    assert isinstance(hop_seal(KEY), BatchGmac)
    hop_seal(KEY).seal(ours[::2])
    Gmac(KEY).seal(theirs[::2])
    assert np.array_equal(ours, theirs)
    assert hop_seal(KEY).verify(theirs).tolist() == [row % 2 == 0 for row in range(count)]


@pytest.mark.parametrize("make", [hop_seal, Gmac])
def test_a_change_to_any_byte_spoils_only_its_own_row(make):
    rows = batch(2 * 100, 100)
    make(KEY).seal(rows)
    assert not make(Key(bytes(32), is_endpoint=True)).verify(rows).any()
    rows[np.arange(1, 200, 2), np.arange(100)] ^= 1
    assert make(KEY).verify(rows).tolist() == [True, False] * 100


def test_without_libcrypto_the_slower_seal_serves(monkeypatch):
    monkeypatch.delattr("occnet.wire._gmac", raising=False)
    monkeypatch.setitem(sys.modules, "occnet.wire._gmac", None)
    assert isinstance(hop_seal(KEY), Gmac)


@pytest.mark.parametrize(
    ("rows", "nonce_at"),
    [
        (batch(2, 43), NONCE.start),
        (batch(2, 100), -1),
        (batch(2, 100), sys.maxsize),
        (batch(2, 100)[0], NONCE.start),
        (batch(2, 100)[:, ::2], NONCE.start),
        (batch(2, 200).view(np.uint16), NONCE.start),
    ],
)
def test_bad_arguments_are_refused(native, rows, nonce_at):
    for function in (native.seal, native.verify):
        with pytest.raises(ValueError, match="rows of bytes"):
            function(native.prepare(bytes(32)), rows, nonce_at)


def test_only_a_prepared_key_of_the_right_size_is_taken(native):
    with pytest.raises(ValueError, match="32 bytes"):
        native.prepare(bytes(31))
    with pytest.raises(ValueError, match="Capsule"):
        native.seal(bytes(32), batch(2, 100), NONCE.start)
