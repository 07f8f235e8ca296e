"""Several receivers, with feedback."""

import pytest

from occnet.coding.code import Code
from occnet.errors import RefusedError, TransferError
from occnet.events import Done, Failed
from occnet.limits import MIN_MEMORY
from occnet.protocol.mesh.network_map import NetworkMap
from occnet.protocol.sender import window
from occnet.wire.feedback import HopState
from occnet.wire.keys import Key
from tests.protocol.mesh.networks import (
    EFFICIENCY,
    KEY,
    SOAK,
    first_then_soak,
    network,
    notices,
    results,
    run_to_delivery,
    seconds_at,
    stored_at,
)
from tests.virtual import MIB, noise

LINK = "rate 10mbit limit 100 loss 10%"
FORKS = {"at a relay": ["S x A", "x B"], "at the sender": ["S A", "S B"], "deeper": ["S w x A", "x y B"]}
WHERE = first_then_soak(*FORKS)


def fork(where, spec=LINK, **options):
    return network(*((way, spec) for way in FORKS[where]), **options)


def last_link(net, name):
    return net.links[net.topology.entering(net.node(name))[0]]


def run_to_failure(net, transfer):
    net.run(until=lambda: transfer.sender.outcome)
    assert isinstance(transfer.sender.outcome, TransferError)
    return transfer.sender.outcome


@SOAK
def test_each_receiver_of_a_tree_gets_its_min_cut_and_the_trunk_carries_one_copy():
    leaves = [f"{relay} {relay}{number}" for relay in "ab" for number in range(4)]
    net = network(*((way, LINK) for way in ["S hub a", "hub b", *leaves]), key=KEY)
    transfer = net.send(noise(5 * MIB))
    done = run_to_delivery(net, transfer)
    assert transfer.goodput > 0.85 * 9e6 * EFFICIENCY
    assert results(transfer) == {leaf.split()[1]: "done" for leaf in leaves}
    assert all(receiver.bytes == len(transfer.data) and not receiver.slow for receiver in done.receivers)

    line = network(("S hub a R", LINK), key=KEY)
    assert done.packets_sent < 1.05 * run_to_delivery(line, line.send(transfer.data)).packets_sent


def test_more_receivers_than_one_report_can_tell_of():
    ways = [f"S hub r{relay} r{relay}-{leaf}" for relay in range(4) for leaf in range(10)]
    net = network(*((way, "loss 10%") for way in ways))
    transfer = net.send(noise(20_000))
    assert len(run_to_delivery(net, transfer).receivers) == 40
    assert net.now < 5


@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("dies_at", first_then_soak(1.0, 0.0))
def test_a_dead_receiver_fails_alone(where, dies_at):
    net = fork(where, timeout=15)
    net.at(dies_at, lambda: net.kill(net.node("B")))
    transfer = net.send(noise(4 * MIB))
    error = run_to_failure(net, transfer)
    assert str(error).startswith("1 of 2 receivers failed: B: no progress for 15 s: no answer from B")
    assert not isinstance(error, RefusedError)
    assert stored_at(net, transfer) == {"A"}
    assert seconds_at(net, transfer, "A") < 7
    assert results(transfer) == {"A": "done", "B": "failed"}


def test_a_relay_that_also_feeds_a_tunnels_exit_lists_only_its_receivers(monkeypatch):
    net = network("S x A", "x exit", "x B")
    node = net.nodes[net.node("exit")]
    monkeypatch.setattr(
        node, "_take", lambda arrival, now: node.admission.refuse(arrival, HopState.NOT_SERVED, now)
    )
    transfer = net.send(noise(MIB))
    net.run(until=lambda: transfer.sender.outcome, limit=5)
    assert isinstance(transfer.sender.outcome, Done)
    assert results(transfer) == {"A": "done", "B": "done"}
    assert "using the other next hops" in notices(net)


def test_a_branch_that_never_answers_is_listed_where_it_ends():
    net = network("S x A", "x y B", "y C", timeout=5)
    net.kill(net.node("y"))
    transfer = net.send(noise(1000))
    run_to_failure(net, transfer)
    assert results(transfer) == {"A": "done", "y": "failed"}


def test_a_dead_receiver_is_listed_under_its_own_address_and_not_its_relays():
    net = network("S A", "S y B", timeout=3)
    net.kill(net.node("B"))
    transfer = net.send(noise(1000))
    run_to_failure(net, transfer)
    assert results(transfer) == {"A": "done", "B": "failed"}


@pytest.mark.parametrize("where", WHERE)
def test_a_receiver_with_another_key_fails_alone(where):
    net = fork(where, key=KEY)
    net.key = Key(bytes(32), is_endpoint=True)
    net.restart(net.node("B"))
    net.key = KEY
    transfer = net.send(noise(4 * MIB))
    assert "1 of 2 receivers failed: B has another key" in str(run_to_failure(net, transfer))
    assert stored_at(net, transfer) == {"A"}
    assert net.now < 7


@pytest.mark.parametrize("where", WHERE)
def test_a_receiver_that_refuses_fails_alone_in_its_own_words(where):
    net = fork(where)
    transfer = net.send(noise(2 * MIB))
    (taken := net.folder_of(transfer, net.node("B")) / "data").mkdir(parents=True)
    error = run_to_failure(net, transfer)
    assert isinstance(error, RefusedError)
    assert "B: the receiver reports: " in str(error)
    assert stored_at(net, transfer) == {"A"}
    assert taken.is_dir()
    assert notices(net).count("going on without B: the receiver reports: ") == 1


@pytest.mark.parametrize("where", WHERE)
def test_a_slow_receiver_is_named_and_does_not_slow_the_other(where):
    net = fork(where)
    last_link(net, "B").change("rate 2mbit limit 50")
    transfer = net.send(noise(4 * MIB))
    done = run_to_delivery(net, transfer)
    assert seconds_at(net, transfer, "A") < 5.5 < 15 < seconds_at(net, transfer, "B")
    assert [receiver.slow for receiver in done.receivers] == [False, True]
    assert "B is slower than the others" in notices(net)


@pytest.mark.parametrize("where", WHERE)
@SOAK
def test_a_slow_receiver_holds_the_other_back_only_at_the_bound_of_memory(where, monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", 2 * MIB)
    net = fork(where)
    last_link(net, "B").change("rate 2mbit limit 50")
    transfer, held = net.send(noise(5 * MIB)), []
    net.run(until=lambda: held.append(transfer.sender.statistics().buffer_bytes) or transfer.copies)
    assert 1.9 * MIB < max(held) < 2.2 * MIB
    assert net.now == pytest.approx(8 * 3 * MIB / (2e6 * EFFICIENCY), rel=0.15)
    run_to_delivery(net, transfer)


@pytest.mark.parametrize("where", WHERE)
def test_a_dead_receiver_that_fills_the_memory_is_dropped(where, monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", 2 * MIB)
    net = fork(where)
    last_link(net, "B").outages.append((1.0, 30.0))
    transfer = net.send(noise(5 * MIB), as_pipe=True)
    assert "B: it kept the others waiting for 10 s: no answer from B" in str(run_to_failure(net, transfer))
    assert stored_at(net, transfer) == {"A"}
    assert net.now < 18
    assert "going on without B" in notices(net)


@pytest.mark.parametrize("where", WHERE)
def test_a_receiver_that_was_cut_off_catches_up_on_a_file_and_keeps_nobody_waiting(where, monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", MIB)
    net = fork(where, memory=2 * MIB)
    last_link(net, "B").outages.append((0.7, 15.0))
    transfer = net.send(noise(4 * MIB))
    run_to_delivery(net, transfer)
    assert seconds_at(net, transfer, "A") < 7


def test_waiting_for_a_slow_receiver_is_not_held_against_the_other(monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", MIB // 8)
    net = network("S A", ("S B", "rate 200kbit limit 10"), tick=0.05)
    net.timeout = 3  # the sender's alone
    run_to_delivery(net, net.send(noise(MIB // 2), code=Code.choose(k=96)))


def test_a_receiver_that_is_stuck_behind_a_relay_is_shut_out_and_hears_why(monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", MIB // 2)
    net = network(("S x A", "rate 10mbit"), "x B", timeout=9)
    last_link(net, "B").tap = lambda batch: [] if batch.is_data and net.now > 0.5 else [batch]
    transfer = net.send(noise(2 * MIB))
    run_to_failure(net, transfer)
    assert stored_at(net, transfer) == {"A"}
    assert net.now < 8
    [failed] = net.of_kind(net.node("B"), Failed)
    assert "the sender gave up: it kept the others waiting" in failed.reason


def test_a_receiver_that_waits_for_a_slow_one_does_not_time_out(monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", MIB // 4)
    net = network(("S A", "rate 10mbit"), ("S B", "rate 500kbit"), timeout=30)
    net.timeout = 2
    net.restart(net.node("A"))
    net.timeout = 30
    transfer = net.send(noise(MIB), code=Code.choose(k=256))
    run_to_delivery(net, transfer)
    assert transfer.attempts == 1
    assert not net.of_kind(net.node("A"), Failed)


@SOAK
def test_a_receiver_that_is_stuck_behind_a_relay_does_not_stop_the_other():
    net = network(("S x A", "rate 40mbit"), "x B", memory=MIN_MEMORY, timeout=9)
    last_link(net, "B").tap = lambda batch: [] if batch.is_data and net.now > 0.5 else [batch]
    transfer = net.send(noise(14 * MIB))
    run_to_failure(net, transfer)
    assert stored_at(net, transfer) == {"A"}
    assert seconds_at(net, transfer, "A") < 8
    net.run(until=lambda: net.of_kind(net.node("B"), Failed), limit=20)
    [failed] = net.of_kind(net.node("B"), Failed)
    assert failed.missing_bytes


@SOAK
def test_a_branch_that_returns_gets_what_the_relay_had_to_let_go():
    net = network(("S x A", "rate 40mbit"), ("x B", "rate 40mbit"), memory=MIN_MEMORY)
    last_link(net, "B").outages.append((0.5, 6.0))
    transfer = net.send(noise(14 * MIB))
    run_to_delivery(net, transfer)
    assert seconds_at(net, transfer, "A") < 4.5


@pytest.mark.parametrize("where", WHERE)
def test_a_further_attempt_goes_only_to_the_receiver_that_was_restarted(where):
    net = fork(where)
    net.at(2.3, lambda: net.restart(net.node("B")))  # with more than is sent before its answer
    transfer = net.send(noise(3 * MIB))
    net.run(until=lambda: transfer.attempts == 2)
    before = net.nodes[net.node("A")].statistics().packets_received
    done = run_to_delivery(net, transfer)
    assert net.nodes[net.node("A")].statistics().packets_received == before
    assert [receiver.reused_bytes > 0 for receiver in done.receivers] == [False, True]


def test_copies_behind_paths_survive_a_link_that_only_one_receiver_needs():
    net = network(*((way, LINK) for way in ["S a A", "a B", "S b B", "b A"]))
    net.link("a", "B").outages.append((0.5, 1000))
    transfer = net.send(noise(3 * MIB))
    run_to_delivery(net, transfer)
    assert results(transfer) == {"A": "done", "B": "done"}
    assert net.now < 6


def test_a_version_1_sender_is_not_told_of_success_before_the_copies_are_stored():
    net = network("S x A", ("x B", "rate 2mbit"))
    run_to_delivery(net, net.send(noise(MIB), version=1))
    assert "will not know whether the copies have arrived" in notices(net, "x")


@pytest.mark.parametrize("lie", ["drops it from the map", "gives another's receipt", "makes up a receipt"])
def test_a_relay_cannot_make_a_receiver_that_was_seen_look_confirmed(lie, monkeypatch):
    net = network(("S x A", LINK), "x B", key=KEY, timeout=8)
    honest = NetworkMap.report

    def lying(self, outlook, rng):
        report = honest(self, outlook, rng)
        if net.now < 0.5:
            return report
        first, second = report.links
        of_a, of_b = (self.receipts[link.end] for link in report.links)
        if lie == "drops it from the map":
            return report._replace(links=(first._replace(siblings=1),), receipts=(of_a,))
        if lie == "gives another's receipt":
            return report._replace(links=(first, second._replace(end=first.end, hop=first.hop)))
        return report._replace(receipts=(of_a, of_b[:12] + of_a[12:]))

    monkeypatch.setattr(NetworkMap, "report", lying)
    net.at(0.5, lambda: net.kill(net.node("B")))
    transfer = net.send(noise(2 * MIB))
    run_to_failure(net, transfer)
    assert "failed" in results(transfer).values()


def restart_with(net, relay, *next_hops):
    """As when a relay comes back with other options."""
    node = net.node(relay)
    net._leaving[node] = [net.links.index(net.link(relay, name)) for name in next_hops]
    net._branches[node] = [[link] for link in net._leaving[node]]
    net.restart(node)


@pytest.mark.parametrize("dies_at", [0.0, 0.5], ids=["never seen", "seen"])
@pytest.mark.parametrize("next_hops", ["BA", "A"])
def test_a_listed_receiver_stays_listed_however_the_relay_comes_back(dies_at, next_hops):
    net = network(("S x A", LINK), "x B", timeout=6)
    net.at(dies_at, lambda: net.kill(net.node("B")))
    transfer = net.send(noise(MIB))
    net.run(until=lambda: transfer.copies)
    net.at(net.now + 0.5, lambda: restart_with(net, "x", *next_hops))
    run_to_failure(net, transfer)
    assert results(transfer) == {"A": "done", "B": "failed"}


def test_a_further_attempt_does_not_take_one_receiver_for_another():
    net = network(("S x A", LINK), "x B", timeout=6)
    net.at(0.5, lambda: net.restart(net.node("B")))
    transfer = net.send(noise(MIB))
    net.run(until=lambda: transfer.attempts == 2)
    restart_with(net, "x", "B", "A")
    run_to_delivery(net, transfer)
    assert results(transfer) == {"A": "done", "B": "done"}
