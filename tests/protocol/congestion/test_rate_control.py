"""Rate control in whole nodes. test_links.py tries the controller alone on many more links."""

import pytest

from tests.virtual import MIB, VirtualLine, noise

FRAME_BITS = 8 * 1510


def endless(line, **options):
    return line.send(noise(8 * MIB), **options)


def rates(line, start, stop):
    """What the first link was offered and what it carried, in bit/s."""
    link = line.links[0]
    line.run(until=lambda: line.now >= start)
    offered, carried = link.offered, link.carried
    line.run(until=lambda: line.now >= stop)
    scale = FRAME_BITS / (stop - start)
    return (link.offered - offered) * scale, (link.carried - carried) * scale


def test_the_rate_is_found_and_random_loss_is_not_congestion():
    line = VirtualLine(["rate 5mbit loss 20% delay 80ms"], ["loss 20% delay 80ms"], tick=0.008)
    endless(line)
    offered, carried = rates(line, 2, 6)
    assert carried > 0.85 * 5e6
    assert offered * 0.8 < 1.2 * carried


def test_a_rate_is_a_ceiling():
    line = VirtualLine(["loss 5%", ""], tick=0.008)
    endless(line, rate=5e6)
    assert rates(line, 0.5, 2)[0] == pytest.approx(5e6, rel=0.03)


@pytest.mark.long
def test_reordering_and_duplication_cost_little():
    goodputs = []
    for spec in ("delay 30ms", "delay 30ms 20ms reorder 25% duplicate 5%"):
        line = VirtualLine([spec], tick=0.008)
        transfer = line.send(noise(4 * MIB), rate=10e6)
        line.run()
        goodputs.append(transfer.goodput)
    assert goodputs[1] > 0.95 * goodputs[0]


def test_packets_that_jump_the_queue_do_not_let_the_rate_run_away():
    line = VirtualLine(["delay 30ms 20ms reorder 25% rate 10mbit"], ["delay 30ms"], tick=0.006)
    endless(line)
    offered, carried = rates(line, 0, 4)
    assert 9e6 < carried < offered < 1.2 * carried


@pytest.mark.parametrize(
    ("forward", "back"),
    [("loss 60%", "loss 60%"), ("", "loss 85%"), ("loss gemodel 5% 10%", "loss gemodel 5% 10%")],
)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2))])
def test_heavy_loss_does_not_leave_the_end_of_a_transfer_waiting(forward, back, seed):
    line = VirtualLine([forward] * 2, [back] * 2, seed=seed, tick=0.006)
    transfer = line.send(noise(200_000), rate=10e6)
    line.run(until=lambda: transfer.sender.outcome)
    assert transfer.received == transfer.data
    assert line.now < 4


def test_a_link_that_waits_for_a_slower_one_keeps_its_rate_and_reports_what_it_sent():
    line = VirtualLine(["rate 50mbit", "rate 2mbit"], tick=0.012)
    transfer = line.send(noise(2 * MIB))
    line.run(until=lambda: line.now > 7)
    assert transfer.sender.statistics().rate_bps > 12e6
    line.run()
    fast, slow = transfer.sender.outcome.hops
    assert [fast.rate_bps, slow.rate_bps] == pytest.approx([2e6, 2e6], rel=0.1)
    assert fast.busy < 0.5 < 0.9 < slow.busy
