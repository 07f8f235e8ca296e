import pytest

from tests.virtual import MIB, VirtualLine, noise


def test_a_relays_rate_covers_both_modes_together():
    line = VirtualLine(["", ""], tick=0.006)
    line.restart(1, rate=4e6)
    line.send(noise(3 * MIB, 1), rate=10e6)
    line.send(noise(2 * MIB, 2), rate=3e6, one_way=True, loss=0.0)
    line.run(until=lambda: line.now >= 1)
    before = line.links[1].offered
    line.run(until=lambda: line.now >= 3)
    assert (line.links[1].offered - before) * 8 * 1510 / 2 == pytest.approx(4e6, rel=0.1)
