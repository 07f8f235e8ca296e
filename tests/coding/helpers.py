"""What the coding tests share."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from occnet.coding.code import Layout
from occnet.coding.kernel import KERNELS
from occnet.coding.packets import Packets

needs_c = pytest.mark.skipif("c" not in KERNELS, reason="the C kernel is not built")
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)

seeds = st.integers(0, 2**32)
# Either side of each strip of the C kernel's sums: 8, 16, 32, 64, 128, 176 and 352 bytes.
SYMBOL_SIZES = (0, 1, 7, 8, 9, 15, 17, 31, 33, 63, 65, 127, 129, 175, 177, 351, 353, 527, 1408)


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


@st.composite
def layouts(draw, orders=("sweep", "random")):
    """Any stride and overlap, with k free as in a transfer's last block."""
    aperture = draw(st.integers(1, 40) | st.sampled_from([63, 64, 65, 96, 127, 128, 129]))
    stride = draw(st.sampled_from([size for size in range(1, aperture + 1) if aperture % size == 0]))
    whole_chunks = st.integers(aperture // stride, 200 // stride).map(lambda chunks: chunks * stride)
    k = draw(whole_chunks | st.integers(1, 200))
    return Layout(k, aperture, stride, draw(st.sampled_from(orders)))


def random_bytes(rng, *shape):
    return rng.integers(256, size=shape, dtype=np.uint8)


def columns(*values):
    return np.array(values, np.int32)


def joined(batches):
    return Packets(*(np.concatenate([getattr(one, name) for one in batches]) for name in Packets.__slots__))


def in_batches(rng, items):
    """Cut at random places; some batches are empty."""
    cuts = [0, *np.sort(rng.integers(len(items) + 1, size=rng.integers(12))), len(items)]
    return [items[cuts[at] : cuts[at + 1]] for at in range(len(cuts) - 1)]


def contents(packets):
    return packets.chunks.tolist(), packets.vectors.tobytes(), packets.symbols.tobytes()
