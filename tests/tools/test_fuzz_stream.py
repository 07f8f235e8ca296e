"""The stream's fuzz targets, on seeded mutations: atheris is not needed for these."""

import os
import random

import pytest

from tools.fuzz import stream


@pytest.mark.parametrize("seed", stream.piece_seeds(), ids=["plain", "compressed"])
def test_the_seeds_are_whole_transfers(seed, tmp_path):
    stream._store(seed, tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


@pytest.mark.parametrize(
    ("target", "seeds"), [(stream.pieces, stream.piece_seeds), (stream.resume_log, stream.log_seeds)]
)
def test_damage_raises_nothing_unexpected(target, seeds, soak):
    rng = random.Random(1)
    for _ in range(5000 if soak else 60):
        data = bytearray(rng.choice(seeds()))
        for _ in range(rng.randint(1, 3)):
            data[min(rng.randrange(len(data)), rng.randrange(len(data)))] = rng.randrange(256)
        target(bytes(data))
