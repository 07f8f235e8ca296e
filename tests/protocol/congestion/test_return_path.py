import random

import pytest

from occnet.protocol.congestion.return_path import ReturnPath
from occnet.wire.feedback import LinkReport
from occnet.wire.keys import Key
from tests.virtual import MIB, VirtualLine, noise

FORWARD = "loss 1% rate 20mbit delay 20ms"


def hear(path, sent, arrived):
    path.note_report(LinkReport(1, 0, 0, 0, 0, 0, sent, 0.0, 0.0), 158, 0.004, arrived)


def test_reports_that_queue_are_asked_to_keep_under_the_capacity_until_the_limit_wears_off():
    path = ReturnPath()
    for index in range(5):
        hear(path, 0.012 * index, 0.08 * index)  # 200 bytes at 20 kbit/s
    assert 10e3 < path.report_rate(0.4) < 15e3
    assert path.take_requests() > 1
    assert not path.take_requests()
    assert path.can_list_losses(1650, 0.01)
    assert not path.can_list_losses(8000, 0.2)
    assert path.report_rate(60) > 1e6


def test_jitter_on_the_way_back_leaves_the_reports_frequent():
    path, rng, now, arrived, sent = ReturnPath(), random.Random(0), 0.0, 0.0, 0
    while now < 30:
        arrived = max(arrived, now + rng.uniform(0.224, 0.376))
        hear(path, now, arrived)
        now, sent = now + max(0.012, 1600 / (path.report_rate(arrived) or 1e9)), sent + 1
    assert sent > 25 * 30


@pytest.mark.parametrize("limit", [10, pytest.param(1000, marks=pytest.mark.long)])
def test_a_thin_return_path_does_not_hold_the_transfer_back(limit):
    line = VirtualLine([FORWARD], [f"rate 20kbit delay 20ms limit {limit}"], key=Key.generate(), tick=0.012)
    transfer = line.send(noise(20 * MIB))
    line.run(until=lambda: transfer.sender.outcome)
    assert transfer.received == transfer.data
    assert transfer.goodput > 14e6


def test_transfers_take_turns_on_a_thin_return_path():
    line = VirtualLine(["", "loss 1% rate 4mbit delay 20ms"], ["", "rate 20kbit delay 20ms"], tick=0.01)
    transfers = [line.send(noise(MIB, seed)) for seed in range(3)]
    line.run(until=lambda: all(transfer.sender.outcome for transfer in transfers))
    assert all(transfer.received == transfer.data for transfer in transfers)
    assert line.now < 14


def test_coded_repairs_take_the_place_of_lists_that_would_not_fit():
    line = VirtualLine(["loss 15% rate 20mbit delay 20ms"], ["rate 4800bit delay 20ms limit 10"], tick=0.01)
    transfer = line.send(noise(24 * MIB))
    line.run(until=lambda: line.links[0].carried > 8000)
    assert transfer.sender.statistics().packets_recoded > 1000
