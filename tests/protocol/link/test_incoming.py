import numpy as np
import pytest

from occnet.protocol.link.incoming import _WINDOW, IncomingLink


@pytest.mark.parametrize("seed", range(8))
def test_it_admits_and_counts_what_a_set_would_however_the_numbers_jump(seed):
    rng = np.random.default_rng(seed)
    highest = 1 << 30
    incoming, seen = IncomingLink(1, 1, "peer", highest + 1, now=0), set()
    for step in range(200):
        jump = rng.choice([0, 20, _WINDOW, 254 * _WINDOW, 256 * _WINDOW]) if step else 50
        sequences = highest + jump + rng.integers(-40, 40, 30) - rng.choice([0, 0, _WINDOW * bool(step)], 30)
        fresh = incoming.admit(sequences, 100, "peer", step / 100)
        expected = {number for number in sequences.tolist() if number > highest - _WINDOW} - seen
        assert sorted((sequences if fresh is None else sequences[fresh]).tolist()) == sorted(expected)
        seen |= expected
        highest = max(seen)
        report = incoming.link_report(step / 100)
        assert report.received == sum(number <= report.frontier for number in seen)
