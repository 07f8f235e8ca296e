"""The planners: what they send must not depend on how arrivals were batched."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from occnet.coding.band import NO_LEAD
from occnet.coding.block import Block
from occnet.coding.code import Code, Layout, layout_of
from occnet.coding.orders import draw, relay_planner, source_plan
from occnet.coding.packets import Plan
from occnet.coding.redundancy import packets_per_block, sweep_redundancy
from tests.coding.helpers import in_batches, layouts, random_bytes, seeded, seeds

losses = st.sampled_from([0.0, 0.02, 0.2, 0.6])


def source_of(layout):
    return Block.at_source(layout, np.empty((layout.k, 0), np.uint8))


def relayed(layout, loss, batches):
    block = Block.at_relay(layout, 0)
    planner = relay_planner(block, loss, 0, np.random.default_rng(0))
    plans = [planner.answer(block.absorb(batch)) for batch in batches]
    while planner.owed:
        plans.append(planner.tail(7))
    return Plan.join(plans), planner.finished


def with_repairs_unordered(plan):
    """Each packet, and how many passes precede it. Repairs that go out together may go in any order."""
    passes = np.cumsum(plan.leads != NO_LEAD)
    return Counter(zip(passes, plan.chunks, plan.leads, plan.horizons, strict=True))


@seeded(80)
@given(layouts(), losses, st.sampled_from([0, 5, 100]), seeds)
def test_a_plan_is_the_same_in_batches_of_any_size(layout, loss, displacement, seed):
    rng, source = np.random.default_rng(seed), source_of(layout)
    sent = source.emit(source_plan(source, loss, 0, rng)[:500], rng)
    sent = sent[rng.random(len(sent)) >= loss]
    sent = sent[np.argsort(np.arange(len(sent)) + displacement * rng.random(len(sent)))]
    whole, finished = relayed(layout, loss, [sent])
    for batches in (in_batches(rng, sent), [sent[at : at + 1] for at in range(len(sent) + 1)]):
        plan, also_finished = relayed(layout, loss, batches)
        assert with_repairs_unordered(plan) == with_repairs_unordered(whole)
        assert also_finished == finished
        if layout.order == "random":
            assert np.array_equal(plan.chunks, whole.chunks)


@seeded(60)
@given(layouts(), losses, st.sampled_from([0, 30]))
def test_a_source_sends_what_the_redundancy_rule_says(layout, loss, burst):
    plan = source_plan(source_of(layout), loss, burst, np.random.default_rng(0))
    assert len(plan) == pytest.approx(packets_per_block(layout, loss, burst), abs=1)
    assert len(plan) * (1 - loss) > layout.k
    assert 0 <= plan.chunks.min() <= plan.chunks.max() < layout.chunks
    if layout.order == "sweep":
        assert plan.leads[plan.leads != NO_LEAD].tolist() == list(range(layout.k))


def test_the_sweep_sends_most_symbols_as_they_are_and_never_turns_back():
    layout, rng = layout_of(Code.choose()), np.random.default_rng(0)
    symbols = random_bytes(rng, layout.k, 4)
    source = Block.at_source(layout, symbols)
    plan = source_plan(source, 0.2, 0, rng)
    plain = plan.horizons == 0
    assert np.array_equal(source.emit(plan, rng).symbols[plain], symbols[plan.leads[plain]])
    assert plain.sum() == pytest.approx(layout.k * (1 - sweep_redundancy(layout, 0.2).mixed), abs=1)
    assert (np.diff(plan.chunks) >= 0).all()


@pytest.mark.parametrize(("order", "shared"), [("sweep", True), ("random", False)])
def test_only_a_sweeping_relay_uses_a_row_in_other_chunks(order, shared):
    layout, rng = Layout(32, 8, 4, order), np.random.default_rng(0)
    relay = Block.at_relay(layout, 0)
    relay.absorb(source_of(layout).emit(Plan.repairs(np.full(40, 2, np.int32)), rng))
    packets = relay.emit(draw(layout, 400, rng), rng)
    assert set(packets.chunks[packets.vectors.any(axis=1)].tolist()) == ({2, 3} if shared else {2})


def test_the_random_order_draws_chunks_and_coefficients_uniformly():
    layout, rng = Layout(64, 16, 8, "random"), np.random.default_rng(0)
    packets = source_of(layout).emit(draw(layout, 40_000, rng), rng)
    assert np.bincount(packets.chunks) / 40_000 == pytest.approx([1 / 8] * 8, abs=0.01)
    assert np.unpackbits(packets.vectors, axis=1).mean(axis=0) == pytest.approx([0.5] * 16, abs=0.015)
