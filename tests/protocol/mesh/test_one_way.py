"""Paths and copies without feedback."""

import pytest

from occnet.coding.code import Code
from occnet.events import Failed
from occnet.limits import MIN_MEMORY
from tests.protocol.mesh.networks import (
    KEY,
    SOAK,
    first_then_soak,
    network,
    run_to_delivery,
    seconds_at,
    stored_at,
)
from tests.virtual import MIB, noise

LOSSY = "loss 10%"


def send(net, size, rate, **options):
    return net.send(noise(size), one_way=True, rate=rate, **{"loss": 0.1} | options)


@pytest.mark.parametrize("size", first_then_soak(MIB // 2, 6 * MIB))
@pytest.mark.parametrize("rates", first_then_soak((2e6, 15e6, 3e6), (10e6, 10e6), (14e6, 6e6)))
def test_paths_share_the_packets_by_their_rates_and_finish_together(rates, size):
    names = "abc"[: len(rates)]
    net = network(*((f"S {name} m", LOSSY) for name in names), ("m n R", LOSSY), key=KEY)
    transfer = send(net, size, rates)
    done = run_to_delivery(net, transfer)
    shares = [net.link("S", name).offered / done.packets_sent for name in names]
    assert shares == pytest.approx([rate / sum(rates) for rate in rates], abs=0.02 if size > MIB else 0.1)
    assert [hop.to for hop in done.hops] == list(names)
    if size > MIB:
        line = network(("S a m n R", LOSSY), key=KEY)
        alone = send(line, size, sum(rates))
        run_to_delivery(line, alone)
        assert transfer.goodput > 0.9 * alone.goodput


@SOAK
def test_a_relay_shares_by_its_own_rates():
    net = network(("S x a R", LOSSY), ("x b R", LOSSY))
    net.restart(net.node("x"), rate=(15e6, 5e6))
    run_to_delivery(net, send(net, 4 * MIB, 20e6, code=Code.choose(k=256)))
    assert net.link("x", "a").offered / net.link("x", "b").offered == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("size", [300, MIB, pytest.param(9 * MIB, marks=SOAK)])
@pytest.mark.parametrize("cut", first_then_soak("b R", "S a"))
@pytest.mark.parametrize("start", first_then_soak(0.0, 0.3))
def test_enough_parity_covers_the_loss_of_either_path(size, cut, start):
    net = network(("S a R", LOSSY), ("S b R", LOSSY))
    net.link(*cut.split()).outages.append((start, 1000))
    run_to_delivery(net, send(net, size, 40e6, parity=1.05))


@pytest.mark.parametrize(
    ("lost", "parity", "arrives"), [("b", 0.4, True), ("b", 0.25, False), ("a", 3.2, True)]
)
def test_the_parity_that_is_needed_follows_from_the_rates(lost, parity, arrives):
    net = network(("S a R", LOSSY), ("S b R", LOSSY), timeout=3)
    net.kill(net.node(lost))
    transfer = send(net, 3 * MIB, (30e6, 10e6), parity=parity)
    net.run()
    assert bool(stored_at(net, transfer)) == arrives
    assert bool(net.of_kind(net.node("R"), Failed)) != arrives


@pytest.mark.parametrize("lost", first_then_soak(*"ab"))
@pytest.mark.parametrize("size", [300, MIB, pytest.param(9 * MIB, marks=SOAK)])
def test_parity_covers_the_loss_of_a_path_that_begins_at_a_relay(lost, size):
    net = network(("S x a R", LOSSY), ("x b R", LOSSY))
    net.kill(net.node(lost))
    run_to_delivery(net, send(net, size, 40e6, parity=1.5))


@pytest.mark.parametrize(
    "options",
    [
        {"rounds": 2},
        {"parity": 0.0},
        {"outage": 0.05},
        {"parity": 0.0, "outage": 0.05},
        {"code": Code.choose(k=200)},
    ],
    ids=str,
)
def test_paths_work_with_every_kind_of_protection(options):
    net = network(("S a m R", LOSSY), ("S b m", f"{LOSSY} delay 150ms"))
    run_to_delivery(net, send(net, MIB, (12e6, 5e6), **options))


@pytest.mark.parametrize("version", [1, 2])
def test_every_receiver_of_a_tree_gets_everything_from_one_copy_on_the_trunk(version):
    net = network(*((way, LOSSY) for way in ["S hub A", "hub x B", "x C", "S D"]))
    done = run_to_delivery(net, send(net, 2 * MIB, 20e6, version=version))
    assert net.link("S", "hub").offered == pytest.approx(done.packets_sent / 2, rel=0.02)


def test_a_slow_copy_does_not_slow_the_other():
    net = network("S A", "S B")
    transfer = send(net, 2 * MIB, (20e6, 2e6))
    run_to_delivery(net, transfer)
    assert seconds_at(net, transfer, "A") < 1.5 < 8 < seconds_at(net, transfer, "B")


def test_a_branch_that_cannot_keep_up_overflows_alone():
    net = network("S x A", "x B", memory=MIN_MEMORY)
    net.restart(net.node("x"), rate=(100e6, 1e6))
    transfer = send(net, 10 * MIB, 100e6, loss=0.0)
    net.run(until=lambda: transfer.copies, limit=5)
    assert stored_at(net, transfer) == {"A"}
    assert net.nodes[net.node("x")].statistics().drops["queue_full"]


# docs/mesh.md's table: the paths' rates, of which the first is lost, and the parity.
TABLE = [((1, 1, 1, 1), 0.4), ((1, 1, 1), 0.55), ((1, 1), 1.05), ((3, 1), 3.2)]


@pytest.mark.parametrize(("rates", "parity"), [*TABLE, (None, 1.5)])
def test_the_parity_for_a_lost_path_suffices_at_every_size(rates, parity, soak):
    names = "abcd"[: len(rates or "ab")]
    sizes = [int(1.15**step) for step in range(40, 105)] if soak else [1, 45_000, 90_000, 130_000]
    for size in sizes:
        for lost in names if soak and parity < 3 else "a":
            ways = (f"S {name} R" if rates else f"S x {name} R" for name in names)
            net = network(*ways, tick=0.1)
            net.kill(net.node(lost))
            rate = tuple(20e6 * each for each in rates) if rates else 40e6
            run_to_delivery(net, send(net, size, rate, loss=0.0, parity=parity))
