import pytest

from occnet.errors import TransferError
from occnet.events import Done, Failed, Notice
from occnet.limits import MAX_OPEN_TRANSFERS, MIN_MEMORY
from occnet.protocol.inbound import table
from occnet.protocol.receiver.node import Receiver
from tests.virtual import MIB, VirtualLine, noise

LOSSY = "loss 20%"


def test_each_link_sends_little_more_than_its_loss_demands():
    line = VirtualLine([LOSSY] * 4, [LOSSY] * 4, tick=0.01)
    transfer = line.send(noise(6 * MIB), rate=50e6)
    line.run()
    assert transfer.received == transfer.data
    for node in [transfer.sender, *line.nodes[1:-1]]:
        assert node.statistics().packets_sent * 0.8 < 1.04 * 6 * MIB / 1408
    assert [hop.loss for hop in transfer.sender.outcome.hops] == pytest.approx([0.2] * 4, abs=0.03)


def test_a_long_line_is_not_left_idle_until_the_receiver_has_said_what_it_holds():
    line = VirtualLine(["loss 20% rate 40mbit"] * 8, ["loss 20%"] * 8, tick=0.012)
    line.send(noise(4 * MIB))
    line.run(until=lambda: line.now >= 0.5)
    assert line.links[0].carried * 1408 > 0.75 * MIB


def test_a_relay_behind_a_slow_link_does_not_probe_between_its_packets():
    line = VirtualLine(["rate 500kbit", ""], tick=0.002)
    line.send(noise(MIB // 4))
    line.run()
    assert line.links[1].offered < 1.2 * line.nodes[1].statistics().packets_sent


def test_a_clean_link_costs_no_coding():
    line = VirtualLine(["rate 50mbit"] * 2)
    transfer = line.send(noise(2 * MIB))
    line.run()
    assert transfer.received == transfer.data
    assert line.receiver.statistics().packets_received == line.receiver.statistics().packets_innovative


def test_early_repairs_save_a_small_file_its_round_trips():
    times = []
    for seed in range(15):
        line = VirtualLine(["loss 20% delay 25ms"] * 4, ["loss 20% delay 25ms"] * 4, seed=seed)
        transfer = line.send(noise(10_000))
        line.run()
        times.append(transfer.finished)
    assert sorted(times)[7] < 0.2  # 0.1 s is the delay, and one resend costs 0.06 s


@pytest.mark.parametrize("victim", [1, 2])
def test_a_relay_may_die_and_come_back_empty(victim):
    line = VirtualLine(["loss 10% rate 20mbit delay 5ms"] * 3, tick=0.01)
    transfer = line.send(noise(4 * MIB))
    line.at(0.8, lambda: line.kill(victim))
    line.at(1.5, lambda: line.restart(victim))
    line.run()
    assert transfer.received == transfer.data
    assert transfer.finished < 4


def test_the_sender_may_start_first():
    line = VirtualLine([""] * 2)
    line.kill(1)
    transfer = line.send(noise(100_000))
    line.at(5, lambda: line.restart(1))
    line.run()
    assert transfer.received == transfer.data
    assert transfer.finished < 6.5


@pytest.mark.parametrize("link", [0, 1])
def test_a_link_down_for_a_minute_is_probed_and_waited_out(link):
    line = VirtualLine(["loss 5% rate 20mbit"] * 2, tick=0.01)
    line.links[link].outages.append((0.5, 60.5))
    transfer = line.send(noise(3 * MIB))
    line.run(until=lambda: line.now > 5)  # past the long trains of probes
    offered = line.links[link].offered
    line.run(until=lambda: line.now > 59)
    assert line.links[link].offered - offered < 9 * 54
    line.run()
    assert transfer.received == transfer.data
    assert transfer.finished < 64
    assert len(line.of_kind(0, Notice)) == 1


@pytest.mark.parametrize(
    ("dead", "named"), [(1, "no answer from the next hop"), (2, "after relay 1 (link 2)")]
)
def test_a_timeout_names_the_silent_node(dead, named):
    line = VirtualLine([""] * 3, timeout=5)
    line.kill(dead)
    transfer = line.send(noise(100_000))
    line.run(until=lambda: transfer.sender.outcome)
    assert named in str(transfer.sender.outcome)
    assert 5 <= line.now < 6.5


def test_a_slow_link_holds_back_the_nodes_before_it():
    line = VirtualLine(["", "rate 10mbit"], memory=MIN_MEMORY, tick=0.01)
    transfer = line.send(noise(40 * MIB))
    line.run(until=lambda: line.now > 5)  # past the long trains of probes
    assert line.nodes[1].statistics().buffer_bytes < MIN_MEMORY * 0.6
    assert "memory_full" not in line.nodes[1].statistics().drops
    assert transfer.sender.statistics().packets_sent * 1408 < 14 * MIB


def test_a_sender_that_stops_tells_the_receiver():
    line = VirtualLine(["loss 20% rate 10mbit"] * 3)
    transfer = line.send(noise(4 * MIB))
    line.at(0.5, lambda: transfer.sender.stop("interrupted", line.now))
    line.run(limit=2)
    assert [event.reason for event in line.of_kind(3, Failed)] == ["the sender gave up: interrupted"]
    assert all(node.statistics().buffer_bytes == 0 for node in line.nodes[1:])


def test_a_source_that_fails_before_its_first_block_is_named_at_the_receiver():
    line = VirtualLine([""] * 2)
    line.send(noise(1000)).sender.stop("cannot read it", line.now)
    line.run(limit=2, until=lambda: line.events[2])
    assert line.events[2] == [Notice(message="the sender gave up: cannot read it")]


def test_a_receiver_that_stops_tells_the_sender():
    line = VirtualLine(["rate 10mbit"] * 2)
    transfer = line.send(noise(4 * MIB))
    line.at(0.5, lambda: line.receiver.stop("the disk is on fire", line.now))
    line.run(limit=2)
    assert isinstance(transfer.sender.outcome, TransferError)
    assert "the disk is on fire" in str(transfer.sender.outcome)


def test_a_restarted_receiver_is_noticed():
    line = VirtualLine(["rate 10mbit"] * 2)
    transfer = line.send(noise(4 * MIB))

    def restart():
        line.nodes[-1] = Receiver(line.context(None), memory=MIN_MEMORY, timeout=5)

    line.at(1, restart)
    line.run(limit=3)
    assert transfer.sender.may_try_again
    assert line.of_kind(2, Failed) == []


def test_transfers_share_a_relay_evenly():
    line = VirtualLine(["", "loss 10% rate 50mbit"], tick=0.01)
    transfers = [line.send(noise(200_000, seed)) for seed in range(50)]
    line.run()
    assert all(transfer.received == transfer.data for transfer in transfers)
    assert all(isinstance(transfer.sender.outcome, Done) for transfer in transfers)
    finishes = sorted(transfer.finished for transfer in transfers)
    assert finishes[5] > 0.6 * finishes[-1]


def test_finished_and_abandoned_transfers_free_their_state(soak, monkeypatch):
    monkeypatch.setattr(table, "MAX_OPEN_TRANSFERS", most := MAX_OPEN_TRANSFERS if soak else 8)
    line = VirtualLine(["", ""], tick=0.02, timeout=10)
    for number in range(5000 if soak else 30):
        transfer = line.send(noise(100_000 if number % 2 else 1000))
        line.run(until=lambda t=transfer, n=number: t.sender.outcome or (n % 2 and line.now > t.started))
        assert number % 2 or transfer.received == transfer.data
        line.transfers.clear()
        assert len(line.nodes[1].transfers) <= most
    line.run(limit=line.now + 30, until=lambda: not any(node.transfers for node in line.nodes[1:]))
    assert [node.statistics().buffer_bytes for node in line.nodes[1:]] == [0, 0]


def test_blocks_are_long_only_in_the_middle_of_a_file():
    line = VirtualLine(["rate 50mbit"], tick=0.01)
    transfer = line.send(noise(16 * MIB), rate=50e6)
    sizes, supply = [], transfer.sender.supply
    transfer.sender.supply = lambda request, *rest: (sizes.append(request.k), supply(request, *rest))
    line.run()
    assert transfer.received == transfer.data
    assert max(sizes[:6]) <= 256
    assert max(sizes) == 1024
    assert sizes[-1] == 256


def test_a_long_line_is_kept_busy_until_the_receiver_has_said_what_it_holds():
    line = VirtualLine(["rate 50mbit"] * 8, tick=0.01)
    line.links[-1].outages.append((0, 2))
    line.send(noise(24 * MIB))
    line.run(until=lambda: line.now > 1.5)
    assert 2.5 * MIB < line.links[0].carried * 1408 < 4.5 * MIB


def test_relays_send_no_early_repairs_while_the_last_block_still_keeps_their_links_busy():
    line = VirtualLine(["loss 20% rate 50mbit limit 200"] * 3, ["loss 20%"] * 3)
    line.send(noise(3 * MIB))
    line.run()
    counters = line.receiver.context.counters
    assert counters.packets_received - counters.packets_innovative < 150
