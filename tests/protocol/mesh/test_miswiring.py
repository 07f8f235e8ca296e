"""Networks that are connected wrongly end in a line that says so, soon, and without a storm."""

import pytest

from occnet.errors import TransferError
from occnet.protocol.receiver.node import Receiver
from tests.protocol.mesh.networks import network, notices, results, run_to_delivery, stored_at
from tests.virtual import MIB, SYMBOL_SIZE, noise

ONE_WAY = {"one_way": True, "rate": 10e6, "loss": 0.05}


def failure_of(net, size=MIB):
    transfer = net.send(noise(size))
    net.run(until=lambda: transfer.sender.outcome, limit=5)
    assert isinstance(transfer.sender.outcome, TransferError)
    return transfer, str(transfer.sender.outcome)


@pytest.mark.parametrize("back_to", "abc")
def test_a_loop_is_named_at_the_sender_and_at_the_relay(back_to):
    net = network(("S a b c R", "loss 5% delay 5ms"))
    net.rewire("c", "R", back_to)
    _, reason = failure_of(net)
    assert reason.startswith("there is a loop: the chain runs in a circle back to")
    assert any("runs in a circle" in notices(net, relay) for relay in "abc")
    net.run(until=lambda: net.now > 10)
    before = sum(link.offered for link in net.links)
    net.run(until=lambda: net.now > 20)
    assert sum(link.offered for link in net.links) == before < 5 * MIB / SYMBOL_SIZE


def test_a_loop_is_named_one_way_and_nothing_goes_round_it_twice():
    net = network("S a b c R")
    net.rewire("c", "R", "a")
    transfer = net.send(noise(MIB), **ONE_WAY)
    net.run()
    assert "runs in a circle" in notices(net, "a")
    assert max(link.offered for link in net.links) < 1.1 * transfer.sender.outcome.packets_sent


def test_a_path_that_loops_is_named_and_left_out():
    net = network(("S x R", "rate 10mbit"), "x a R")
    net.rewire("a", "R", "x")
    run_to_delivery(net, net.send(noise(MIB)))
    assert "there is a loop: the chain runs in a circle back to x; using the other paths" in notices(net)


def test_a_copy_that_loops_fails_alone():
    net = network("S x A", "x a B")
    net.rewire("a", "B", "x")
    transfer, reason = failure_of(net)
    assert "there is a loop" in reason
    assert stored_at(net, transfer) == {"A"}
    assert results(transfer) == {"A": "done", "x": "failed"}


def test_a_loop_shuts_only_the_link_that_leads_back():
    net = network(("S x y A", "rate 10mbit"), "y B")
    net.rewire("y", "B", "x")
    transfer, reason = failure_of(net)
    assert reason.endswith("runs in a circle back to x")
    assert stored_at(net, transfer) == {"A"}
    assert "circle" not in notices(net, "y")


def test_paths_to_different_receivers_are_named_though_they_finish_before_a_copy():
    net = network("S a R", "S b R", "S C")
    net.nodes[net.node("b")] = Receiver(net.context(None), memory=net.memory, timeout=net.timeout)
    net.link("S", "C").tap = lambda batch: [] if batch.is_data and net.now < 1 else [batch]
    assert "the paths through a and b lead to different receivers" in failure_of(net, 100)[1]


@pytest.mark.parametrize("size", [100, 4 * MIB])
@pytest.mark.parametrize("fork", "Sx")
def test_paths_to_different_receivers_are_named(fork, size):
    trunk = ["S x"] if fork == "x" else []
    net = network(*trunk, (f"{fork} a R", "rate 10mbit"), (f"{fork} b c R", "delay 50ms"))
    net.nodes[net.node("c")] = Receiver(net.context(None), memory=net.memory, timeout=net.timeout)
    assert "the paths through a and b lead to different receivers" in failure_of(net, size)[1]


def test_two_branches_to_one_receiver_do_not_count_as_two_copies():
    net = network("S a A", "S b B")
    net.rewire("b", "B", "A")
    assert "the branches through a and b lead to the same receiver" in failure_of(net)[1]
