"""The outer code, in both kernels, against one textbook elimination over the whole generation."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from occnet.coding.block import Block
from occnet.coding.kernel import KERNELS
from occnet.coding.orders import draw
from occnet.coding.outer.generation import GenerationDecoder
from occnet.coding.outer.parity import ParityEncoder
from occnet.coding.solver import Solver
from occnet.lab.simulation import reference
from tests.coding.helpers import each_kernel, in_batches, layouts, random_bytes, seeded, seeds

SYMBOL_SIZE = 3


def parity_of(symbols, seed, count, most, kernel, rng):
    encoder = ParityEncoder(seed, most, SYMBOL_SIZE, kernel)
    for batch in in_batches(rng, symbols):
        encoder.add(batch)
    return encoder.finish(count)


@each_kernel
@seeded(25)
@given(st.integers(1, 300), st.integers(1, 70), st.integers(0, 500), st.integers(0, 2**64 - 1))
def test_the_parity_is_as_specified_however_much_room_was_kept_for_it(kernel, symbols, count, room, seed):
    rng = np.random.default_rng(seed)
    source = random_bytes(rng, symbols, SYMBOL_SIZE)
    rows = reference.parity_matrix(seed, symbols, count).astype(bool)
    expected = [np.bitwise_xor.reduce(source[row]).tolist() for row in rows]
    assert parity_of(source, seed, count, count + room, kernel, rng).tolist() == expected


def arrivals(layout, symbols, rng):
    """Anything from no packet to plenty."""
    count = int(layout.k * rng.choice([0, 0.8, 1.1, 1.5, 3], p=[0.2, 0.3, 0.2, 0.1, 0.2]))
    return Block.at_source(layout, symbols).emit(draw(layout, count, rng), rng)


def decoded_jointly(data, parity, kernel, rng):
    """The blocks come in several parts and in any order, with an attempt after each."""
    offsets = np.cumsum([0, *(layout.k for layout, _ in data)]).tolist()
    blocks = [(*block, at, None) for block, at in zip(data, offsets, strict=False)]
    blocks += [(layout, packets, None, seed) for layout, packets, seed in parity]
    parts = [
        (layout, packets[start::2], offset, seed)
        for layout, packets, offset, seed in blocks
        for start in range(min(2, len(packets)))
    ]
    decoder, result = GenerationDecoder({}, kernel), np.zeros((offsets[-1], SYMBOL_SIZE), np.uint8)
    decoder.end_at(offsets[-1])
    for index in rng.permutation(len(parts)):
        layout, packets, offset, seed = parts[index]
        solver = Solver(layout, SYMBOL_SIZE, kernel)
        solver.absorb(type(packets)(*(np.ascontiguousarray(getattr(packets, n)) for n in packets.__slots__)))
        if seed is not None:
            decoder.add_parity(seed, solver)
        elif (symbols := decoder.add_data(offset, solver)) is not None:
            result[offset : offset + layout.k] = symbols
        if (mended := () if decoder.is_whole else decoder.solve()) is not None:
            for start, stretch in mended:
                result[start : start + len(stretch)] = stretch
            return result
    return None


def test_a_generation_decodes_exactly_when_its_packets_determine_it():
    outcomes = []

    @seeded(25)
    @given(st.lists(layouts(), min_size=1, max_size=3), st.lists(layouts(), min_size=1, max_size=2), seeds)
    def check(data_layouts, parity_layouts, seed):
        rng = np.random.default_rng(seed)
        blocks = [random_bytes(rng, layout.k, SYMBOL_SIZE) for layout in data_layouts]
        source = np.concatenate(blocks)
        data = [(each, arrivals(each, block, rng)) for each, block in zip(data_layouts, blocks, strict=True)]
        parity = [
            (each, arrivals(each, parity_of(source, own, each.k, each.k, KERNELS["numpy"], rng), rng), own)
            for own, each in enumerate(parity_layouts, seed)
        ]
        expected = reference.decode_generation(data, parity)
        assert expected is None or np.array_equal(expected, source)
        for kernel in KERNELS.values():
            assert np.array_equal(decoded_jointly(data, parity, kernel, rng), expected)
        needs_parity = any(reference.decode(*block) is None for block in data)
        outcomes.append((needs_parity, expected is not None))

    check()
    assert min(outcomes.count((True, True)), outcomes.count((True, False))) >= 4
