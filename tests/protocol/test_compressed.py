"""One-way protection of a source whose number of blocks nobody can know beforehand."""

import numpy as np
import pytest

from tests import virtual
from tests.virtual import VirtualLine, noise

SMALL = {"one_way": True, "rate": 5e6, "symbol_size": 200, "loss": 0.05}


@pytest.mark.parametrize("parity", [0, None], ids=["interleaved", "default"])
def test_an_outage_is_survived_though_the_file_shrinks_more_than_expected(parity, monkeypatch, soak):
    def run(start):
        line = VirtualLine(["loss 5%"] * 2, timeout=2, tick=0.02)
        line.links[0].outages.append((start, start + 0.2))
        transfer = line.send(noise(1500 * 200) + bytes(6000 * 200), outage=0.2, parity=parity, **SMALL)
        line.run()
        assert transfer.received == transfer.data, start
        assert line.links[0].offered < 4000
        return transfer.finished

    monkeypatch.setattr(virtual, "expected_size", lambda source, compress: source.stream_size)
    for start in np.linspace(0, run(1000), 30 if soak else 4)[1:-1]:
        run(start)
