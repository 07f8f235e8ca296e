"""The repairs that a lane owes leave about the risk that they are sized for."""

import numpy as np
import pytest

from occnet.coding.sliding import SlidingDecoder
from occnet.protocol.stream.repairs import RepairWindow, protection_for


@pytest.mark.parametrize("run", [1, 2, 5, 40])
def test_a_run_of_records_survives_its_loss(run, soak):
    rng, loss, risk = np.random.default_rng(run), 0.3, 5e-3
    trials, lost, sent = (20_000 if soak else 600) // run, 0, 0
    for _ in range(trials):
        window, symbols = RepairWindow(64, rng), [rng.bytes(8) for _ in range(run)]
        window.add(0, symbols, protection_for(loss, risk, risk, 64), 0.0)
        packets = [(number, 1, symbol) for number, symbol in enumerate(symbols)] + window.take(1000)
        lost += run - len(SlidingDecoder(64).add([each for each in packets if rng.random() > loss]))
        sent = len(packets)
    assert lost <= 3 * risk * trials * run
    assert sent <= min(5 * run, 2 * run + 12)


def test_a_clean_link_gets_no_repairs():
    window = RepairWindow(64, np.random.default_rng(0))
    window.add(0, [b"x"], protection_for(1e-4, 5e-4, 5e-4, 64), 0.0)
    assert not window.is_due
