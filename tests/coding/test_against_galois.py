"""Both kernels against textbook linear algebra."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.kernel import KERNELS
from occnet.coding.orders import draw, source_plan
from occnet.coding.packets import Packets
from occnet.coding.solver import Solver
from occnet.lab.simulation import reference
from tests.coding.helpers import columns, in_batches, joined, layouts, random_bytes, seeded, seeds

symbol_sizes = st.sampled_from([1, 3, 8, 13, 33])


def assert_solvers_agree(layout, packets, source, rng):
    ranks, decoded = reference.ranks(layout, packets), reference.decode(layout, packets)
    assert np.array_equal(packets.symbols, reference.encode(layout, packets, source))
    for kernel in KERNELS.values():
        solver = Solver(layout, source.shape[1], kernel)
        pivots = np.concatenate([solver.absorb(batch) for batch in in_batches(rng, packets)])
        assert np.array_equal(np.cumsum(pivots >= 0), ranks)
        assert solver.basis.is_full == (decoded is not None)
        if decoded is not None:
            assert solver.solve().tobytes() == decoded.tobytes() == source.tobytes()
    return decoded is not None


@seeded(40)
@given(layouts(), symbol_sizes, st.sampled_from([0.9, 1.2, 2, 4]), seeds)
@example(Layout(1, 1, 1, "random"), 1, 4, 0)
@example(Layout(64, 64, 1, "random"), 3, 2, 0)  # every chunk but the first goes end-around
@example(Layout(130, 65, 13, "random"), 13, 2, 0)
@example(Layout(131, 128, 16, "random"), 3, 2, 0)  # short, and the fold is as wide as the block
@example(Layout(5, 128, 16, "sweep"), 33, 4, 0)
def test_uniform_packets(layout, symbol_size, packets_per_symbol, seed):
    rng = np.random.default_rng(seed)
    source = random_bytes(rng, layout.k, symbol_size)
    plan = draw(layout, int(layout.k * packets_per_symbol) + 1, rng)
    assert_solvers_agree(layout, Block.at_source(layout, source).emit(plan, rng), source, rng)


@seeded(30)
@given(layouts(), symbol_sizes, st.sampled_from(list(KERNELS)), seeds)
def test_lost_reordered_and_recoded_packets(layout, symbol_size, name, seed):
    rng, kernel = np.random.default_rng(seed), KERNELS[name]
    source = random_bytes(rng, layout.k, symbol_size)
    origin = Block.at_source(layout, source, kernel)
    sent = origin.emit(source_plan(origin, 0.2, 0, rng)[: 3 * layout.k + 20], rng)
    relay = Block.at_relay(layout, symbol_size, kernel)
    pivots = relay.absorb(sent[rng.permutation(len(sent))[len(sent) // 5 :]])
    plans = relay.plain(pivots[pivots >= 0]), draw(layout, layout.k, rng)
    packets = joined([relay.emit(plan, rng) for plan in plans])
    assert_solvers_agree(layout, packets[rng.permutation(len(packets))], source, rng)


@pytest.mark.parametrize(("last", "decodes"), [(0b11, False), (0b10, True)])
def test_a_ring_in_which_no_chunk_decodes_alone(last, decodes):
    """x0 + x1, x1 + x2, ... leave one dimension open, and only an end-around packet can close it."""
    layout, rng = Layout(70, 2, 1, "random"), np.random.default_rng(0)
    source = random_bytes(rng, 70, 5)
    vectors = np.array([[0b11]] * 69 + [[last]], np.uint8)
    symbols = source ^ np.roll(source, -1, axis=0)
    symbols[-1] = source[0] if decodes else symbols[-1]
    assert (
        assert_solvers_agree(layout, Packets(columns(*range(70)), vectors, symbols), source, rng) == decodes
    )


def test_the_reference_on_a_case_worked_by_hand():
    layout = Layout(4, 2, 1, "random")
    vectors = np.array([[0b11], [0b11], [0b11], [0b01], [0b01], [0b11]], np.uint8)
    packets = Packets(columns(3, 0, 0, 1, 0, 2), vectors, np.array([[9], [3], [3], [2], [1], [12]], np.uint8))
    assert reference.coefficients(layout, packets)[0].tolist() == [1, 0, 0, 1]
    assert reference.ranks(layout, packets).tolist() == [1, 2, 2, 3, 3, 4]
    assert reference.decode(layout, packets).ravel().tolist() == [1, 2, 4, 8]
    assert reference.decode(layout, packets[:5]) is None
