"""Tunnels through relays that have several next hops, in virtual time."""

import pytest

from occnet.limits import DEFAULT_MEMORY
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.tunnel.exit import Exit
from tests.protocol.tunnel.chain import Chain, Talker, noise

LINK = "loss 5% delay 5ms rate 10mbit"
DIAMOND = dict.fromkeys(
    [("entry", "fork"), ("fork", "left"), ("fork", "right"), ("left", "exit"), ("right", "exit")], LINK
)
FORK_LEFT, FORK_RIGHT, LEFT_EXIT, RIGHT_EXIT = range(1, 5)


@pytest.mark.parametrize("first", [FORK_LEFT, LEFT_EXIT])
def test_a_connection_moves_to_a_path_that_works_and_back(first):
    chain = Chain(DIAMOND)
    client, data = chain.connect(), noise(100_000)
    chain.round_trip(client, 1)
    for dead, mended in ((first, first + 1), (first + 1, first)):
        chain.links[mended].cut(False)
        goal = len(client.received) + len(data)
        client.write(data)
        chain.wait(0.1)
        chain.links[dead].cut()
        chain.run(lambda: len(client.received) == goal, limit=6)  # noqa: B023
    assert client.received[1:] == 2 * data


def test_a_path_that_is_dead_from_the_start_is_avoided():
    chain = Chain(DIAMOND)
    chain.links[FORK_LEFT].cut()
    assert chain.round_trip(chain.connect()) < 1


@pytest.mark.parametrize("relay", ["fork", "copier"])
@pytest.mark.parametrize("is_up", [True, False])
def test_a_tunnel_passes_over_a_receiver_of_files(relay, is_up):
    chain = Chain(dict.fromkeys([("entry", relay), (relay, "files"), (relay, "exit")], LINK))
    chain.start("files", Receiver(chain.context("files"), memory=DEFAULT_MEMORY, timeout=9))
    chain.links[1].cut(not is_up)
    assert chain.round_trip(chain.connect()) < (0.5 if is_up else 4)
    chain.wait(5)
    before = chain.links[1].forward.packets
    chain.wait(20)
    assert not is_up or chain.links[1].forward.packets == before


def test_an_outage_does_not_move_a_tunnel_to_another_destination():
    chain = Chain(dict.fromkeys([("entry", "copier"), ("copier", "exit"), ("copier", "other")], LINK))
    chain.start("other", other := Exit(chain.context("exit"), chain.transport, None, DEFAULT_MEMORY, 9))
    chain.round_trip(client := chain.connect())
    chain.links[1].cut()
    client.write(b"x")
    chain.wait(8)
    chain.links[1].cut(False)
    chain.run(lambda: client.received.endswith(b"x"), limit=5)
    assert not other.statistics().packets_received


def test_one_way_every_path_carries_everything_and_it_arrives_once():
    chain = Chain(DIAMOND, udp=True, one_way=True, rate=5e6, loss=0.05)
    for number in range(40):
        chain.links[LEFT_EXIT].cut(number >= 20)
        chain.send(bytes([number]))
        chain.wait(0.02)
    chain.wait(0.5)
    assert sorted(data for *_, data in chain.at_exit) == [bytes([number]) for number in range(40)]


@pytest.mark.parametrize("one_way", [False, True])
def test_a_circle_raises_no_storm(one_way):
    links = dict.fromkeys([("entry", "a"), ("a", "b"), ("b", "a")], "delay 1ms")
    chain = Chain(links, one_way=one_way, rate=5e6, loss=0.0)
    chain.connect(b"x")
    chain.wait(6)
    before = chain.links[2].forward.packets
    chain.wait(10)
    assert chain.links[2].forward.packets - before < 50
    assert one_way or "runs in a circle" in chain.notices["entry"][0]


def two_paths(fast, thin, **options):
    links = {
        ("entry", "a"): "delay 2ms",
        ("entry", "b"): "delay 2ms",
        ("a", "exit"): fast,
        ("b", "exit"): thin,
    }
    return Chain(links, **options)


def bulk(chain, uploads):
    """Start it, and return a function that measures its rate over the next so many seconds."""
    data = bytes(32 << 20)
    chain.serve = lambda each: Talker(each, b"" if uploads else data)
    client = chain.connect(data if uploads else b"get")
    chain.run(lambda: chain.served)
    reader = chain.served[-1] if uploads else client

    def rate(seconds):
        before = len(reader.received)
        chain.wait(seconds)
        return 8 * (len(reader.received) - before) / seconds

    return rate


@pytest.mark.parametrize("uploads", [False, True])
@pytest.mark.parametrize(
    ("other", "total"), [("rate 5mbit delay 10ms", 10e6), ("rate 2mbit delay 60ms", 7e6)]
)
def test_two_paths_carry_most_of_their_sum(uploads, other, total):
    rate = bulk(two_paths("rate 5mbit delay 10ms", other, step=0.008), uploads)
    rate(2)
    assert rate(2) > 0.8 * total


@pytest.mark.parametrize("uploads", [False, True])
def test_the_fast_path_is_used_again_after_a_cut(uploads):
    chain = two_paths("rate 5mbit delay 10ms", "rate 250kbit delay 10ms", step=0.008)
    rate = bulk(chain, uploads)
    rate(1)
    chain.links[2].cut()
    rate(2)
    chain.links[2].cut(False)
    rate(2)
    assert rate(2) > 0.75 * 5e6


def test_keystrokes_take_the_quickest_path():
    chain = two_paths("delay 150ms", "delay 5ms")
    client = chain.connect(b"x")
    chain.wait(2)
    assert max(chain.round_trip(client) for _ in range(5)) < 0.03


@pytest.mark.parametrize("udp", [False, True])
@pytest.mark.parametrize("trouble", ["cut 0", "cut 2", "restart", "cut and restart", "rebind"])
def test_a_server_that_talks_to_a_quiet_entry_is_heard_soon_whatever_has_happened(trouble, udp):
    chain = two_paths("delay 5ms", "delay 30ms", udp=udp, serve=Talker)
    client = chain.send(b"x") if udp else chain.connect(b"x")
    chain.wait(31)
    if trouble.startswith("cut"):
        chain.links[2 if "2" in trouble else 0].cut()
    for relay in "ab" if "restart" in trouble else "":
        chain.start(relay)
    for link in chain.links if trouble == "rebind" else ():
        link.rebind()
    began = chain.now
    while not (chain.at_entry if udp else client.received):
        (tunnel,) = chain.exit.table.tunnels.values()
        tunnel.payload.send(0, b"y", chain.now) if udp else chain.served[0].write(b"y")
        chain.wait(0.25)
        assert chain.now < began + 7
    chain.wait(10)
    assert "cut" not in trouble or any("using the other paths" in each for each in chain.notices["entry"])
