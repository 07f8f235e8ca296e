import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.protocol.mesh.shares import Shares

RATES = st.lists(st.floats(1, 20), min_size=2, max_size=7)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(RATES, st.integers(5_000, 50_000))
def test_blocks_that_are_cut_to_fit_end_near_each_share(rates, total):
    shares, dealt = Shares(rates), [0] * len(rates)
    while left := total - sum(dealt):
        path, size = shares.next_turn(4096, left)
        shares.give(path, min(size, left))
        dealt[path] += min(size, left)
    assert dealt == pytest.approx([total * rate / sum(rates) for rate in rates], abs=64 * len(rates) / 2)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(RATES, st.lists(st.integers(1, 500), min_size=1, max_size=20), st.integers(1, 10_000))
def test_levelling_gives_out_all_and_only_to_the_paths_that_end_up_least_full(rates, blocks, parity):
    shares, dealt = Shares(rates), [0] * len(rates)
    for block in blocks:
        dealt[shares.deal(block)] += block
    counts = shares.level(parity)
    assert parity <= sum(counts) <= parity + len(rates)
    fill = [(had + count) / rate for had, count, rate in zip(dealt, counts, rates, strict=True)]
    assert all(
        own - 1 / rate <= min(fill) + 1e-6
        for own, count, rate in zip(fill, counts, rates, strict=True)
        if count
    )
