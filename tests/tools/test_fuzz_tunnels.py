"""The tunnels' fuzz targets raise nothing on their seeds, damaged or not. `make fuzz` goes much further."""

import random

import pytest

from tools.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", ["tunnel-packets", "tunnel-frames", "wire"])
def test_damaged_seeds(name, soak):
    run, seeds = TARGETS[name]
    draws = random.Random(1)
    for seed in filter(None, seeds()):
        run(seed)
        for _ in range(500 if soak else 3):
            damaged = bytearray(seed)
            for _ in range(draws.randrange(1, 6)):
                damaged[draws.randrange(len(seed))] = draws.choice(
                    [0, 1, 0x7F, 0x80, 0xFF, draws.randrange(256)]
                )
            run(bytes(damaged))
