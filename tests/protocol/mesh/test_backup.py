"""A backup carries a file or a tunnel only while no other path works."""

import pytest

from tests.protocol.mesh.networks import first_then_soak, network, notices, run_to_delivery
from tests.protocol.tunnel.chain import MIB, Chain, Talker, noise

LINK = "rate 400kbit delay 20ms loss 2%"


def with_backup(rig, node):
    """Have the last next hop of this node be a backup, whenever the node starts."""
    context = rig.context

    def marking(*arguments, **options):
        made = context(*arguments, **options)
        made.routes[-1].is_backup = len(made.routes) > 1
        return made

    rig.context = marking
    if node is not None:
        rig.start(node) if isinstance(rig, Chain) else rig.restart(node)
    return rig


def count_bits(link, counts):
    def tap(batch):
        counts.append(8 * (batch.rows.size + 42 * len(batch.rows)))
        return [batch]

    link.tap = link.tap_back = tap


@pytest.mark.parametrize("cut", first_then_soak("a R", "F a"))
@pytest.mark.parametrize("head", ["", "S "])
def test_a_file_goes_by_the_backup_only_during_an_outage(head, cut):
    fork = "F" if head else "S"
    net = network((f"{head}{fork} a R", LINK), (f"{fork} b R", LINK), tick=0.08)
    with_backup(net, net.node(fork) if head else None)
    net.link(*(fork if name == "F" else name for name in cut.split())).outages.append((15, 21))
    transfer, bits = net.send(noise(3 * MIB // 2)), []
    count_bits(net.link(fork, "b") if head else net.link("b", "R"), bits)

    def rate(start, stop):
        net.run(until=lambda: net.now >= start)
        bits.clear()
        net.run(until=lambda: net.now >= stop)
        return sum(bits) / (stop - start)

    assert rate(4.5, 15) < 1000
    assert rate(17.5, 18) > 100_000
    assert rate(24, 29.5) < 1500
    run_to_delivery(net, transfer)
    assert "works; using the backup b" in notices(net, fork)
    assert "no longer using the backup b" in notices(net, fork)


def test_a_file_whose_own_path_is_dead_from_the_start_goes_by_the_backup():
    net = with_backup(network(("S a R", LINK), ("S b R", LINK)), None)
    net.link("S", "a").outages.append((0, 99))
    transfer = net.send(noise(10_000))
    run_to_delivery(net, transfer)
    assert transfer.finished < 3


def test_a_relay_sends_nothing_one_way_by_its_backup():
    net = network("S F a R", "F b R")
    with_backup(net, net.node("F"))
    run_to_delivery(net, net.send(noise(300_000), one_way=True, rate=5e6, loss=0.0))
    assert not net.link("F", "b").carried


@pytest.mark.parametrize("cut", first_then_soak(0, 2))
@pytest.mark.parametrize("uploads", first_then_soak(False, True))
def test_a_tunnel_goes_by_the_backup_only_during_an_outage(uploads, cut):
    links = dict.fromkeys(
        [("entry", "a"), ("entry", "b"), ("a", "exit"), ("b", "exit")], "rate 300kbit delay 20ms"
    )
    data = noise(2 * MIB)
    chain = with_backup(Chain(links, serve=lambda each: Talker(each, b"" if uploads else data)), "entry")
    client = chain.connect(data if uploads else b"get")
    pipes = chain.links[1].forward, chain.links[1].back

    def rate(seconds):
        before = sum(pipe.bytes + 42 * pipe.packets for pipe in pipes)
        chain.wait(seconds)
        return 8 * (sum(pipe.bytes + 42 * pipe.packets for pipe in pipes) - before) / seconds

    chain.wait(3)
    assert rate(11) < 1000
    reader = chain.served[0] if uploads else client
    chain.links[cut].cut()
    chain.wait(1.5)
    before = len(reader.received)
    chain.wait(1.5)
    assert len(reader.received) > before
    chain.links[cut].cut(False)
    chain.wait(5)
    assert rate(6) < 1000
    assert data.startswith(reader.received)
    assert [each.rpartition("; ")[2] for each in chain.notices["entry"]] == [
        "using the backup",
        "the path through the next hop works again",
    ]
