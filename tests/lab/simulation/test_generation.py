"""Trials of several blocks under the outer code."""

import pytest

from occnet.coding.code import Code
from occnet.coding.outer.generation import GenerationDecoder
from occnet.errors import OccnetError
from occnet.lab.simulation import simulator
from occnet.lab.simulation.simulator import Experiment, simulate
from occnet.lab.simulation.traffic import AllInAllOut, Emulated, Interleaved, OneInOneOut
from occnet.netem.spec import parse_netem

CODE = Code(k=64, aperture=16, chunks=16)
TRAFFIC = OneInOneOut(1), Interleaved(2), Emulated(3, parse_netem("loss 15% delay 2ms 1ms"), 50e6)


def interrupted(traffic):
    return Experiment(CODE, traffic, 0.15, blocks=3, parity=0.3, burst=60)


@pytest.mark.parametrize("traffic", [*TRAFFIC, AllInAllOut(2)], ids=lambda traffic: traffic.name)
def test_galois_agrees_and_checking_changes_no_result(traffic):
    checked = list(simulate(interrupted(traffic), 2, 1, check=True))
    assert checked == list(simulate(interrupted(traffic), 2, 1))
    assert min(checked) >= 3 * 64


@pytest.mark.parametrize("traffic", TRAFFIC, ids=lambda traffic: traffic.name)
def test_the_length_of_schedule_first_tried_biases_nothing(traffic, monkeypatch):
    usual = list(simulate(interrupted(traffic), 10, 1))
    monkeypatch.setattr(simulator, "_GROWTH", 5)
    assert list(simulate(interrupted(traffic), 10, 1)) == usual


def test_the_check_catches_a_decoder_that_gives_up(monkeypatch):
    monkeypatch.setattr(GenerationDecoder, "solve", lambda _: None)
    with pytest.raises(OccnetError, match="whether the parity mends"):
        list(simulate(interrupted(OneInOneOut(1)), 5, 1, check=True))
