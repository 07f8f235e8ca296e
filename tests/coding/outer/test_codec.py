"""`OuterCode`, as a program would use it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from occnet import Code, OuterCode, UsageError
from tests.coding.helpers import random_bytes, seeded, seeds


def without(sent, lost):
    """`lost` marks packets in the order in which they were sent."""
    cuts = np.cumsum([len(packets) for packets in sent])[:-1]
    return [packets[~own] for packets, own in zip(sent, np.split(lost, cuts), strict=True)]


def scattered(total, count, rng):
    return rng.choice(total, count, replace=False)


def one_burst(total, count, rng):
    return np.arange(count) + rng.choice([0, total - count, rng.integers(total - count + 1)])


def across_the_start_of_the_parity(total, count, rng):
    return total - int(count / 0.8) - rng.integers(count) + np.arange(count)


def several_bursts(total, count, rng):
    return np.concatenate([one_burst(total, count // 6, rng) for _ in range(6)])


def evenly_spaced(total, count, rng):
    step = rng.integers(1, total // count + 1)
    return total - 1 - step * np.arange(count)


PATTERNS = scattered, one_burst, across_the_start_of_the_parity, several_bursts, evenly_spaced


@pytest.mark.parametrize("pattern", PATTERNS)
def test_any_loss_of_up_to_four_fifths_of_the_parity_is_survived(pattern, soak):
    @seeded(2000 if soak else 20)
    @given(st.sampled_from([16, 256, 4096]), st.integers(1, 6), st.sampled_from([0.01, 0.03, 0.1]), seeds)
    def check(k, blocks, parity, seed):
        rng = np.random.default_rng(seed)
        code = OuterCode(Code.choose(k=k), blocks, 2, parity=parity, seed=seed)
        data = random_bytes(rng, blocks * k * 2).tobytes()
        sent = code.encode(data)
        lost = np.zeros(sum(map(len, sent)), bool)
        # The few further symbols that every generation gets are there to make this certain.
        lost[pattern(len(lost), max(1, int(0.8 * parity * blocks * k)), rng) % len(lost)] = True
        assert code.decode(without(sent, lost)) == data

    check()


def test_more_loss_than_parity_gives_no_data_and_says_how_much_is_missing():
    code = OuterCode(Code.choose(k=256), 4, 8, parity=0.05)
    sent = code.encode(b"x" * 5000)
    arrived = [sent[0][:0], *sent[1:]]
    assert code.missing(arrived) == [256, 0, 0, 0, 0]
    assert code.decode(arrived) is None
    assert code.decode(sent) == b"x" * 5000 + bytes(4 * 256 * 8 - 5000)


def through(links, code, data, stated, real, rng):
    packets = code.encode(data, expect_loss=stated)
    counts = [sum(map(len, packets))]
    for link in range(links):
        packets = code.recode(packets, expect_loss=stated) if link else packets
        counts.append(sum(map(len, packets)))
        packets = without(packets, rng.random(counts[-1]) < real)
    return packets, counts


def test_relays_fill_their_link_so_that_shortfalls_do_not_multiply():
    rng = np.random.default_rng(0)
    code, data = OuterCode(Code.choose(), 4, 1, parity=0.11), random_bytes(rng, 4 * 4096).tobytes()
    arrived, counts = through(4, code, data, 0.2, 0.25, rng)
    assert min(counts) > 0.99 * counts[0]
    assert all(code.missing(arrived)[:-1])
    assert code.decode(arrived) == data


@pytest.mark.parametrize(
    "wrong",
    [
        lambda code: OuterCode(code, 0, 1),
        lambda code: OuterCode(code, 1, -1),
        lambda code: OuterCode(code, 1, 1, parity=float("nan")),
        lambda code: OuterCode(code, 1, 1, seed=-1),
        lambda code: OuterCode(code, 10_000, 1, parity=0.5),
        lambda code: OuterCode(code, 1, 1).encode(bytes(65)),
        lambda code: OuterCode(code, 1, 1).encode(b"", expect_loss=1),
        lambda code: OuterCode(code, 2, 1).decode(OuterCode(code, 1, 1).encode(b"")),
        lambda code: OuterCode(code, 1, 2).recode(OuterCode(code, 1, 1).encode(b"")),
    ],
)
def test_wrong_arguments_are_refused(wrong):
    with pytest.raises(UsageError):
        wrong(Code.choose(k=64))
