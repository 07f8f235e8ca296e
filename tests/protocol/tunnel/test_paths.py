"""Tunnels through relays that have several next hops, in virtual time."""

import pytest

from occnet.limits import DEFAULT_MEMORY
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.tunnel.exit import Exit
from tests.protocol.tunnel.chain import Chain, noise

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
