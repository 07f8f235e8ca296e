from collections import Counter

import numpy as np
import pytest

from occnet.datagrams import Datagrams, NextHopId
from occnet.protocol.junk import JunkGuard
from occnet.protocol.path_mtu.layer import SizingLayer
from occnet.wire.hop_seal import hop_seal
from occnet.wire.keys import Key

NEXT, PREVIOUS = NextHopId(0), "previous"
KEY = Key(bytes(32), is_endpoint=False)


def noise(count, size):
    rows = np.random.default_rng(size).integers(256, size=(count, size), dtype=np.uint8)
    rows[:, 2] = 0
    return rows


class Pair:
    """Two layers, and between them a link that drops what is larger than `limit`."""

    def __init__(self, limit, loss=0.0, seed=0, key=None):
        self.limit, self.loss, self.now = limit, loss, 0.0
        self.drops, self.bytes = Counter(), Counter()
        self.near, self.far = (
            SizingLayer(JunkGuard(hop_seal(key), lambda peer: True), self._drop) for _ in range(2)
        )
        self._rng = np.random.default_rng(seed)

    def _drop(self, reason, count):
        self.drops[reason] += count

    def step(self, down=(), up=()):
        """The rows that come out at the far end, and at the near end."""
        self.now += 0.01
        return self._cross(self.near, down, NEXT, self.far, PREVIOUS), self._cross(
            self.far, up, PREVIOUS, self.near, NEXT
        )

    def search(self, size=1472):
        self.now += 2
        self.near.doubt(NEXT, size, self.now)
        self.settle()
        return self.near.limit_to(NEXT)

    def settle(self):
        while min(self.near.deadline(), self.far.deadline()) < np.inf:
            self.step()

    def _cross(self, start, sent, to, end, source):
        arrived = []
        for batch in start.transmit([Datagrams(rows, to) for rows in sent], self.now):
            self.bytes[to] += batch.rows.size
            rows = batch.rows[self._rng.random(len(batch.rows)) >= self.loss]
            if len(rows) and rows.shape[1] <= self.limit:
                for whole in end.receive(Datagrams(rows, source), self.now):
                    arrived += whole.rows.tolist()
        return arrived


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("limit", [528, 548, 1232, 1252, 1371, 1468])
def test_the_limit_is_found_and_larger_datagrams_cross_in_parts(limit, key):
    pair = Pair(limit, key=key)
    assert pair.search() == limit // 4 * 4
    for size in (100, limit // 4 * 4, limit + 1, 1472, 8972):
        assert pair.step(down=[noise(3, size)])[0] == noise(3, size).tolist()
    assert not pair.drops


def test_random_loss_is_not_taken_for_a_limit():
    assert [Pair(1472, 0.4, seed).search() for seed in range(100)] == [None] * 100


def test_a_limit_is_found_through_random_loss():
    found = [Pair(1252, 0.2, seed).search() for seed in range(30)]
    assert max(found) == 1252
    assert found.count(1252) >= 27


def test_a_limit_follows_the_path_as_it_narrows_and_widens():
    pair = Pair(1372)
    assert pair.search() == 1372
    pair.limit = 600
    assert pair.search(1372) == 600
    for pair.limit, expected in ((600, 600), (1000, 1000), (1472, None)):
        pair.now += 61
        pair.step(down=[noise(1, 100)])
        pair.settle()
        assert pair.near.limit_to(NEXT) == expected


def test_the_way_back_is_searched_too_once_something_large_takes_it():
    pair = Pair(700)
    pair.search()
    pair.step(down=[noise(1, 1472)], up=[noise(1, 300)])
    assert pair.far.deadline() == np.inf
    assert pair.step(up=[noise(1, 1200)])[1] == []
    pair.settle()
    assert pair.step(up=[noise(1, 1200)])[1] == noise(1, 1200).tolist()


def test_a_neighbour_that_never_answers_is_sent_little_and_no_parts():
    pair = Pair(0)
    assert pair.search() is None
    assert 0 < pair.bytes[NEXT] <= 512


def test_parts_are_joined_in_any_order_and_only_if_sealed():
    pair = Pair(700, key=KEY)
    pair.search()
    (parts,) = pair.near.transmit([Datagrams(noise(2, 1472), NEXT)], pair.now)
    rows = parts.rows[[4, 0, 2, 0, 3, 5, 1]]
    rows[0, 100] ^= 1
    forged, whole = pair.far.receive(Datagrams(rows, PREVIOUS), pair.now)
    assert forged.rows.tolist() == rows[:1].tolist()  # for the node to count
    assert whole.rows.tolist() == noise(2, 1472)[:1].tolist()


@pytest.mark.parametrize("size", [0, 3, 17, 33, 44, 45])
def test_short_junk_is_left_to_the_node(size):
    batch = Datagrams(np.full((2, size), 0x0F, np.uint8), PREVIOUS)
    (passed,) = Pair(0, key=KEY).far.receive(batch, 0.0)
    assert np.array_equal(passed.rows, batch.rows)
