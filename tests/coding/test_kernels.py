"""The kernels against each other and against plain numpy. tools/sanitize.py runs these too."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from occnet.coding.band import FREE, INVALID, NO_LEAD, REDUNDANT
from occnet.coding.basis import Basis
from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.kernel import KERNELS
from occnet.coding.orders import draw
from occnet.coding.packets import Packets, Plan
from occnet.coding.solver import Solver
from tests.coding.helpers import (
    SYMBOL_SIZES,
    columns,
    contents,
    each_kernel,
    layouts,
    needs_c,
    random_bytes,
    seeded,
    seeds,
)


def state(basis):
    band, held = basis.band, basis.held()
    return basis.rank, *(
        array.tobytes() for array in (band.vectors, band.ages, band.ends, band.symbols[held])
    )


def through_a_relay(kernel, layout, symbol_size, seed):
    rng = np.random.default_rng(seed)
    source = Block.at_source(layout, random_bytes(rng, layout.k, symbol_size), kernel)
    sent = source.emit(draw(layout, 2 * layout.k + 8, rng), rng)
    relay = Block.at_relay(layout, symbol_size, kernel)
    pivots = relay.absorb(sent)
    plan = Plan.join([relay.plain(pivots[pivots >= 0]), draw(layout, layout.k, rng)])
    plan.horizons[:] = rng.choice([0, 1, layout.k // 2, FREE], len(plan))
    recoded = relay.emit(plan, rng)
    solver = Solver(layout, symbol_size, kernel)
    landed = solver.absorb(recoded)
    trail = [contents(sent), pivots.tolist(), state(relay.basis), contents(recoded), landed.tolist()]
    short = Solver(layout, symbol_size, kernel)
    short.absorb(recoded[rng.random(len(recoded)) < 0.4])
    sums = random_bytes(rng, 5, symbol_size)
    provisional = short.solve_with(random_bytes(rng, short.missing, symbol_size))
    kernel.scatter(provisional, rng.integers(5, size=(layout.k, 3), dtype=np.int32), sums)
    influence = short.influence(random_bytes(rng, layout.k, symbol_size))
    trail += [array.tobytes() for array in (provisional, sums, influence)]
    return [*trail, state(solver.basis), solver.basis.is_full and solver.solve().tobytes()]


@needs_c
@seeded(80)
@given(layouts(), st.sampled_from(SYMBOL_SIZES), seeds)
def test_the_kernels_give_the_same_bytes(layout, symbol_size, seed):
    c, numpy = (through_a_relay(KERNELS[name], layout, symbol_size, seed) for name in ("c", "numpy"))
    assert c == numpy


@needs_c
@seeded(150)
@given(st.integers(1, 200), st.integers(1, 200), st.integers(0, 30), seeds)
def test_the_kernels_judge_arbitrary_vectors_alike(count, width, vector_size, seed):
    rng = np.random.default_rng(seed)
    starts = rng.integers(count, size=300, dtype=np.int32)
    bits = rng.integers(2, size=(300, 8 * vector_size), dtype=np.uint8)
    bits[np.arange(8 * vector_size) >= rng.integers(width + 3, size=(300, 1))] = 0
    vectors, symbols = np.packbits(bits, axis=1, bitorder="little"), random_bytes(rng, 300, 3)
    c, numpy = (Basis.empty(count, width, 3, KERNELS[name]) for name in ("c", "numpy"))
    assert c.insert(starts, vectors, symbols).tolist() == numpy.insert(starts, vectors, symbols).tolist()
    assert state(c) == state(numpy)


@each_kernel
def test_sums_at_every_symbol_size_stay_inside_their_rows(kernel):
    rng = np.random.default_rng(0)
    for size in range(720):
        source, frames = random_bytes(rng, 5, size), np.full((2, size + 3), 0xAA, np.uint8)
        masks, vectors = np.array([[0b10110], [0]], np.uint8), np.empty((2, 1), np.uint8)
        plan = Plan.repairs(columns(0, 0))
        Basis.identity(source, 5, kernel).combine(
            plan.chunks, plan.leads, plan.horizons, masks, vectors, frames[:, 1:-2]
        )
        assert np.array_equal(frames[0, 1:-2], source[1] ^ source[2] ^ source[4])
        assert not frames[1, 1:-2].any()
        assert (frames[:, [0, -2, -1]] == 0xAA).all()


@each_kernel
def test_the_checksum_is_zlibs_at_every_length(kernel):
    rng = np.random.default_rng(0)
    for length in [*range(1601), 8999, 9000, 65_507]:
        frames = random_bytes(rng, 3, length + 5)
        kernel.checksum(frames[:, 1:-4], frames[:, -4:])
        for frame in frames:
            assert frame[-4:].tobytes() == zlib.crc32(frame[1:-4]).to_bytes(4, "big")
        # A row that ends with its allocation, so that a sanitizer sees any read beyond it.
        alone, sums = frames[:1, 1:-4].copy(), np.empty((1, 4), np.uint8)
        kernel.checksum(alone, sums)
        assert np.array_equal(sums[0], frames[0, -4:])


@each_kernel
def test_a_horizon_gives_the_basis_as_it_was(kernel):
    layout, rng = Layout(96, 24, 8, "sweep"), np.random.default_rng(0)
    packets = Block.at_source(layout, random_bytes(rng, 96, 9)).emit(draw(layout, 120, rng), rng)
    early, late = (Block.at_relay(layout, 9, kernel) for _ in range(2))
    early.absorb(packets[:50])
    late.absorb(packets)
    plan = draw(layout, 100, rng)
    then = contents(early.emit(plan, np.random.default_rng(1)))
    assert contents(late.emit(plan, np.random.default_rng(1))) != then
    plan.horizons[:] = early.basis.rank
    assert contents(late.emit(plan, np.random.default_rng(1))) == then


@each_kernel
def test_vectors_that_add_nothing_change_nothing(kernel):
    basis, symbols = Basis.empty(10, 4, 2, kernel), np.ones((4, 2), np.uint8)
    basis.insert(columns(2), np.array([[0b110]], np.uint8), symbols[:1])
    before = state(basis)
    pivots = basis.insert(columns(0, 3, 0, 8), np.array([[0], [0b11], [0b10001], [0b101]], np.uint8), symbols)
    assert pivots.tolist() == [REDUNDANT, REDUNDANT, INVALID, INVALID]
    assert state(basis) == before


@each_kernel
def test_the_fold_refuses_bits_beyond_the_aperture(kernel):
    solver = Solver(Layout(12, 6, 3, "random"), 1, kernel)
    packets = Packets(columns(3, 3), np.array([[0b1000001], [0b100001]], np.uint8), np.ones((2, 1), np.uint8))
    assert solver.absorb(packets)[0] == INVALID
    assert solver.basis.rank == 1


@each_kernel
@pytest.mark.parametrize(("start", "lead"), [(0, 0), (4, 3), (0, 5), (0, 3)])
def test_a_lead_must_be_held_and_fit_its_window(kernel, start, lead):
    basis, one = Basis.empty(10, 4, 1, kernel), np.ones((1, 1), np.uint8)
    basis.insert(columns(3, 5), np.array([[0b11], [1]], np.uint8), np.ones((2, 1), np.uint8))
    basis.combine(columns(start), columns(NO_LEAD), columns(0), one, one.copy(), one.copy())
    with pytest.raises(ValueError, match="lead"):
        basis.combine(columns(start), columns(lead), columns(0), one, one.copy(), one.copy())


@each_kernel
def test_only_a_full_basis_is_solved(kernel):
    with pytest.raises(ValueError, match="not full"):
        Basis.empty(3, 2, 1, kernel).solve()


@each_kernel
def test_the_largest_code(kernel):
    layout, rng = Layout(16_384, 4096, 2048, "random"), np.random.default_rng(0)
    source = random_bytes(rng, layout.k, 2)
    packets = Block.at_source(layout, source, kernel).emit(draw(layout, 80, rng), rng)
    for packet in range(len(packets)):
        picked = np.flatnonzero(np.unpackbits(packets.vectors[packet], bitorder="little"))
        expected = np.bitwise_xor.reduce(source[(packets.chunks[packet] * 2048 + picked) % layout.k])
        assert np.array_equal(packets.symbols[packet], expected)
    solver = Solver(layout, 2, kernel)
    assert (solver.absorb(packets) >= 0).all()
    assert (solver.absorb(packets) == REDUNDANT).all()
