"""Several paths to one receiver, with feedback."""

from functools import cache
from itertools import pairwise

import pytest

from occnet.coding.code import Code
from tests.protocol.mesh.networks import (
    EFFICIENCY,
    KEY,
    SOAK,
    first_then_soak,
    network,
    notices,
    run_to_delivery,
)
from tests.virtual import MIB, SYMBOL_SIZE, noise

FAST, SLOW = "rate 10mbit limit 100 loss 10%", "rate 4mbit limit 50 loss 20%"
BOTH = (9e6 + 3.2e6) * EFFICIENCY
BAD = ["rate 100kbit loss 40% delay 300ms", "loss 100%", "loss 90%", "rate 64kbit", "rate 500kbit delay 1s"]


def goodput(*ways, size=8 * MIB, **options):
    net = network(*ways)
    transfer = net.send(noise(size), **options)
    run_to_delivery(net, transfer)
    return transfer.goodput


@pytest.mark.parametrize(
    "ways",
    [
        pytest.param([("S a R", FAST), ("S b R", SLOW)], marks=SOAK),
        [("S a R", ["rate 100mbit", FAST]), ("S b R", ["rate 100mbit", SLOW])],
        pytest.param([("S R", FAST), ("S a b c R", ["", "", SLOW, ""])], marks=SOAK),
        pytest.param(["S x", ("x a m", FAST), ("x b m", SLOW), "m R"], marks=SOAK),
    ],
    ids=["diamond", "slow second links", "unequal lengths", "between relays"],
)
def test_paths_add_up(ways):
    assert goodput(*ways) > 0.85 * BOTH


@SOAK
def test_a_long_delay_does_not_keep_a_path_from_adding():
    ways = ("S a R", [f"{FAST} delay 5ms", FAST]), ("S b R", [f"{SLOW} delay 150ms", SLOW])
    assert goodput(*ways, size=16 * MIB) > 0.8 * BOTH


@cache
def goodput_alone(size):
    return goodput(("S a R", FAST), size=size)


@SOAK
@pytest.mark.parametrize("bad", BAD)
@pytest.mark.parametrize("link", [0, 1])
def test_a_bad_path_costs_next_to_nothing(bad, link):
    ways = ("S a R", FAST), ("S b R", [bad, ""] if link == 0 else ["", bad])
    assert goodput(*ways) > 0.97 * goodput_alone(8 * MIB)


@pytest.mark.parametrize("bad", BAD)
def test_the_good_path_does_not_wait_for_a_bad_one_at_the_start_or_the_end(bad):
    """Behind a clean first link, a bad path is given many rows before it is found out."""
    size = MIB // 2
    seconds = 8 * size / goodput(("S a R", FAST), ("S b R", ["", bad]), size=size)
    assert seconds < 8 * size / goodput_alone(size) + 0.25  # a few round trips, at this tick


def test_no_row_crosses_two_paths_and_a_merging_relay_gets_each_once():
    """Until the last block. Links with nothing else to do then send repairs unasked, as on a line."""
    net = network(("S a m", FAST), ("S b m", SLOW), "m R")
    transfer = net.send(noise(4 * MIB))
    symbols = len(transfer.data) / SYMBOL_SIZE
    a, b, m = (net.nodes[net.node(name)].context.counters for name in "abm")
    net.run(until=lambda: m.packets_innovative > 0.85 * symbols)
    assert m.packets_received < 1.01 * m.packets_innovative
    assert a.packets_received + b.packets_received < 1.04 * m.packets_innovative
    assert b.packets_received > 0.2 * m.packets_innovative
    run_to_delivery(net, transfer)
    assert m.packets_received - m.packets_innovative < 0.4 * BOTH / 8 / SYMBOL_SIZE  # 0.4 s at any size


def test_paths_do_not_take_each_others_rows_while_the_queues_at_their_relays_drain():
    net = network("S a R", "S b R", tick=0.015)
    net.link("a", "R").change("rate 20mbit loss 10% delay 5ms")
    net.link("b", "R").change("rate 8mbit loss 20% delay 20ms")
    done = run_to_delivery(net, net.send(noise(8 * MIB)))
    assert done.packets_sent < 1.12 * done.bytes / SYMBOL_SIZE


@pytest.mark.parametrize("cut", first_then_soak("a R", "S a", "S b", "b R"))
def test_a_cut_path_is_routed_around_within_a_second_and_used_again(cut):
    # The usual coarse steps would pass for jitter, and the start would still be overflowing at the cut.
    net = network(("S a R", f"{FAST} delay 5ms"), ("S b R", f"{SLOW} delay 20ms"), tick=0.01)
    link = net.link(*cut.split())
    link.outages.append((2.0, 6.0))
    transfer, moves = net.send(noise(12 * MIB)), {}

    def watch():
        for arriving in net.receiver.transfers.values():
            moves.setdefault(arriving.progress.stored_bytes, net.now)
        return net.now >= 7.5

    net.run(until=watch)
    since_the_cut = [2.0, *(time for time in moves.values() if time > 2.0), net.now]
    assert max(later - earlier for earlier, later in pairwise(since_the_cut)) < 1.0
    before = link.carried
    run_to_delivery(net, transfer)
    assert link.carried - before > 300
    far_end = cut.split()[1]
    assert f"no answer from {far_end}; using the other paths" in notices(net)
    assert f"{far_end} answers again" in notices(net)


@pytest.mark.parametrize(("dead", "causes"), [("ab", "a, no answer from b"), ("R", "R")])
def test_with_no_path_left_each_is_named_and_none_is_said_to_be_in_use(dead, causes):
    net = network("S a R", "S b R", timeout=4)
    for name in dead:
        net.kill(net.node(name))
    transfer = net.send(noise(1000))
    net.run(until=lambda: transfer.sender.outcome)
    assert str(transfer.sender.outcome) == f"no progress for 4 s: no answer from {causes}"
    assert "using the other" not in notices(net)


def test_all_paths_may_be_down_for_a_while():
    net = network(("S a R", FAST), ("S b R", SLOW))
    net.link("S", "a").outages.append((0.5, 8.0))
    net.link("b", "R").outages.append((0.7, 5.0))
    run_to_delivery(net, net.send(noise(2 * MIB)))
    assert net.now < 11


@pytest.mark.parametrize("name", first_then_soak(*"xam"))
def test_any_relay_may_come_back_empty(name):
    net = network("S x", ("x a m", FAST), ("x b m", SLOW), ("m R", FAST), key=KEY)
    net.at(0.8, lambda: net.kill(net.node(name)))
    net.at(1.3, lambda: net.restart(net.node(name)))
    run_to_delivery(net, net.send(noise(3 * MIB)))


def test_a_restarted_receiver_is_not_taken_for_a_second_one():
    net = network(("S a R", FAST), ("S b R", f"{SLOW} delay 100ms"))
    net.at(2.5, lambda: net.restart(net.node("R")))
    transfer = net.send(noise(4 * MIB))
    done = run_to_delivery(net, transfer)
    assert done.receivers == ()
    assert done.reused_bytes > MIB // 2  # what is sent before the receiver has answered does not count
    assert transfer.attempts == 2


def test_each_path_keeps_to_its_own_rate_and_they_add_up_where_they_meet():
    net = network("S a m", "S b m", "m n R")
    done = run_to_delivery(net, net.send(noise(4 * MIB), rate=(8e6, 2e6)))
    sent = {(hop.start, hop.to): hop.rate_bps for hop in done.hops}
    assert sent[None, "a"] == pytest.approx(8e6, rel=0.06)
    assert sent[None, "b"] == pytest.approx(2e6, rel=0.06)
    assert done.goodput_bps > 0.9 * 10e6 * EFFICIENCY


def test_the_hops_name_every_link_once_and_a_line_keeps_its_old_form():
    net = network(("S a m", "loss 10%"), ("S b c m", "loss 30%"), "m R")
    done = run_to_delivery(net, net.send(noise(2 * MIB), rate=8e6))
    links = {(hop.start, hop.to): hop for hop in done.hops}
    assert list(links) == [(None, "a"), ("a", "m"), ("m", "R"), (None, "b"), ("b", "c"), ("c", "m")]
    assert [hop.link for hop in done.hops] == [1, 2, 3, 1, 2, 3]
    assert done.receivers == ()
    assert links["a", "m"].loss == pytest.approx(0.1, abs=0.04)
    assert links["b", "c"].loss == pytest.approx(0.3, abs=0.06)

    net = network("S a R")
    done = run_to_delivery(net, net.send(noise(1000)))
    assert [(hop.link, hop.start, hop.to, hop.branch) for hop in done.hops] == [
        (1, None, None, 0),
        (2, None, None, 0),
    ]


def test_the_random_order_takes_both_paths():
    net = network(("S a R", SLOW), ("S b R", SLOW))
    run_to_delivery(net, net.send(noise(MIB // 2), code=Code.choose("random", k=128, aperture=32)))
    assert min(net.link(name, "R").carried for name in "ab") > 100


@SOAK
def test_a_relay_shares_a_version_1_transfer_among_its_paths():
    ways = "S x", ("x a R", SLOW), ("x b R", SLOW)
    assert goodput(*ways, size=3 * MIB, version=1) > 1.4 * 3.2e6 * EFFICIENCY
