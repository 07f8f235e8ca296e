import pytest

from tests.virtual import MIB, VirtualLine, noise

FRAME_BITS = 8 * 1510


def endless(line, **options):
    return line.send(noise(64 * MIB), **options)


def rates(line, start, stop):
    """What the first link was offered and what it carried, in bit/s."""
    link = line.links[0]
    line.run(until=lambda: line.now >= start)
    offered, carried = link.offered, link.carried
    line.run(until=lambda: line.now >= stop)
    scale = FRAME_BITS / (stop - start)
    return (link.offered - offered) * scale, (link.carried - carried) * scale


@pytest.mark.parametrize(
    ("spec", "back", "capacity", "survival"),
    [
        ("rate 10mbit", "", 10e6, 1),
        ("rate 1mbit limit 25 loss 20%", "loss 20%", 1e6, 0.8),
        ("rate 10mbit loss 20% delay 80ms", "loss 20% delay 80ms", 10e6, 0.8),
        ("rate 10mbit loss gemodel 1.11% 10%", "", 10e6, 0.9),
        ("rate 10mbit limit 12", "delay 20ms", 10e6, 1),
        ("rate 10mbit limit 12 loss 10%", "delay 20ms", 10e6, 0.9),
    ],
)
def test_the_rate_is_found_and_random_loss_is_not_congestion(spec, back, capacity, survival):
    line = VirtualLine([spec], [back], tick=0.006)
    endless(line)
    offered, carried = rates(line, 2, 8)
    assert carried > 0.85 * capacity
    assert offered * survival < 1.2 * carried


def test_a_rate_is_a_ceiling():
    line = VirtualLine(["loss 5%", ""], tick=0.006)
    endless(line, rate=5e6)
    assert rates(line, 0.5, 3)[0] == pytest.approx(5e6, rel=0.03)


def test_a_rate_far_too_high_is_only_a_starting_point():
    line = VirtualLine(["rate 10mbit limit 20"], tick=0.006)
    endless(line, rate=100e6)
    offered, carried = rates(line, 2, 5)
    assert 9e6 < carried < offered < 12e6


def test_changes_are_followed_within_three_seconds():
    line = VirtualLine(["rate 20mbit limit 100 loss 1%"], ["delay 10ms"], tick=0.006)
    endless(line)
    for start, rate, loss in ((2, 20, 0.2), (6, 20, 0.01), (10, 10, 0.01), (14, 20, 0.01)):
        line.run(until=lambda start=start: line.now >= start)
        line.links[0].change(f"rate {rate}mbit limit 100 loss {loss:%}")
        offered, carried = rates(line, start + 3, start + 4)
        assert carried > 0.85 * rate * 1e6, start
        assert offered * (1 - loss) < 1.2 * carried, start


def test_a_longer_route_is_not_taken_for_a_queue():
    line = VirtualLine(["rate 10mbit delay 10ms"], tick=0.006)
    endless(line)
    line.at(2, lambda: line.links[0].change("rate 10mbit delay 150ms"))
    assert rates(line, 8, 10)[1] > 8.5e6


def test_reordering_and_duplication_cost_little():
    goodputs = []
    for spec in ("delay 30ms", "delay 30ms 20ms reorder 25% duplicate 5%"):
        line = VirtualLine([spec] * 2, tick=0.006)
        transfer = line.send(noise(6 * MIB), rate=10e6)
        line.run()
        goodputs.append(transfer.goodput)
    assert goodputs[1] > 0.95 * goodputs[0]


def test_jitter_that_keeps_order_is_not_taken_for_a_queue():
    line = VirtualLine(["delay 100ms 40ms distribution normal rate 10mbit"], ["delay 100ms"], tick=0.006)
    endless(line)
    assert rates(line, 2, 12)[1] > 6e6


def test_packets_that_jump_the_queue_do_not_let_the_rate_run_away():
    line = VirtualLine(["delay 30ms 20ms reorder 25% rate 10mbit"], ["delay 30ms"], tick=0.006)
    endless(line)
    offered, carried = rates(line, 0, 10)
    assert 9e6 < carried < offered < 2.5 * carried


@pytest.mark.parametrize(
    ("forward", "back"),
    [("loss 60%", "loss 60%"), ("", "loss 85%"), ("loss gemodel 5% 10%", "loss gemodel 5% 10%")],
)
def test_heavy_loss_does_not_leave_the_end_of_a_transfer_waiting(forward, back):
    for seed in range(8):
        line = VirtualLine([forward] * 2, [back] * 2, seed=seed, tick=0.006)
        transfer = line.send(noise(200_000), rate=10e6)
        line.run(until=lambda transfer=transfer: transfer.sender.outcome)
        assert transfer.received == transfer.data
        assert line.now < 4, seed


def test_a_link_that_waits_for_a_slower_one_keeps_its_rate_and_reports_what_it_sent():
    line = VirtualLine(["rate 50mbit", "rate 2mbit"], tick=0.006)
    transfer = line.send(noise(2 * MIB))
    line.run(until=lambda: line.now > 7)
    assert transfer.sender.statistics().rate_bps > 12e6
    line.run()
    fast, slow = transfer.sender.outcome.hops
    assert [fast.rate_bps, slow.rate_bps] == pytest.approx([2e6, 2e6], rel=0.1)
    assert fast.busy < 0.5 < 0.9 < slow.busy


def test_the_rate_comes_back_soon_after_others_have_left_the_queue():
    line = VirtualLine(["rate 10mbit loss 1%"], tick=0.006)
    endless(line)
    # To the node, a delay that it cannot drain is another flow's queue.
    line.at(2, lambda: line.links[0].change("rate 10mbit loss 1% delay 27ms"))
    line.at(4, lambda: line.links[0].change("rate 10mbit loss 1%"))
    assert rates(line, 3.5, 4)[1] < 8e6
    assert rates(line, 6.5, 7.5)[1] > 9e6


def test_a_slow_link_with_too_few_packets_for_a_trial_keeps_its_rate():
    for seed in range(10):
        line = VirtualLine(["rate 1mbit limit 25"], ["loss 20%"], seed=seed, tick=0.008)

        def lose_after_the_queue(batch, rng=line.rng):
            return [batch._replace(rows=row[None]) for row in batch.rows if rng.random() >= 0.2]

        line.links[0].tap = lose_after_the_queue
        line.send(noise(MIB))
        assert rates(line, 1, 7)[1] > 0.85e6, seed
