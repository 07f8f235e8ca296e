import socket
from contextlib import ExitStack

import numpy as np
import pytest
import trio

from occnet.daemon.net import downlink
from occnet.daemon.net.addresses import Address, Resolved
from occnet.daemon.net.downlink import Downlink
from occnet.datagrams import FRAME_OVERHEAD_IPV6, Datagrams
from occnet.protocol.node import Context

UNCONNECTABLE = Resolved(socket.AF_INET6, ("fe80::1", 9, 0, 0))  # link-local, with no zone


class Scene:
    """A downlink to a name with an IPv4 and an IPv6 address, and a socket that listens on each."""

    def __init__(self, stack, monkeypatch):
        self.peers = []
        for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
            self.peers.append(stack.enter_context(socket.socket(family, socket.SOCK_DGRAM)))
            self.peers[-1].bind((host, 0))
            self.peers[-1].setblocking(False)
        self.targets = [Resolved(peer.family, peer.getsockname()) for peer in self.peers]
        monkeypatch.setattr(downlink, "resolve", self._resolve)
        context = Context(None, np.random.default_rng(0))
        self.link = Downlink(Address("both", 9), True, context, context.routes[0], lambda old, new: None)
        stack.callback(self.link.close)

    async def _resolve(self, _address):
        return list(self.targets)

    def send(self):
        """For each peer, where the datagram came from if it got it."""
        self.link.send(Datagrams.single(b"probe", self.link.route.id))
        return [self._source(peer) for peer in self.peers]

    def _source(self, peer):
        try:
            return peer.recvfrom(100)[1]
        except BlockingIOError:
            return None


@pytest.fixture
def scene(monkeypatch):
    with ExitStack() as stack:
        yield Scene(stack, monkeypatch)


@pytest.mark.parametrize("round_trip", [0.15, 0.75, 1.25, 4.35])
async def test_an_answer_that_takes_longer_than_a_turn_still_settles_the_address(
    scene, round_trip, nursery, autojump_clock
):
    async def answer(source):
        await trio.sleep(round_trip)
        scene.peers[1].sendto(b"report", source)

    heard = []
    await scene.link.connect()
    nursery.start_soon(scene.link.maintain)
    reached = []
    for _ in range(80):
        heard += scene.link.drain()[0]
        scene.link.route.is_silent = not heard
        if source := scene.send()[1]:
            nursery.start_soon(answer, source)
        reached.append(bool(source))
        await trio.sleep(0.1)
    nursery.cancel_scope.cancel()
    assert heard
    assert all(reached[round(10 * round_trip) + 8 :])
    assert scene.link.route.frame_overhead == FRAME_OVERHEAD_IPV6


async def test_an_address_that_the_name_has_lost_is_not_kept_for_want_of_another(
    scene, nursery, autojump_clock
):
    async def reached_after_a_while():
        for _ in range(10):
            scene.send()
            await trio.sleep(0.5)
        return [bool(source) for source in scene.send()]

    ipv6 = scene.targets.pop()
    await scene.link.connect()
    nursery.start_soon(scene.link.maintain)
    assert await reached_after_a_while() == [True, False]
    scene.targets = [UNCONNECTABLE]
    assert await reached_after_a_while() == [False, False]
    scene.targets = [UNCONNECTABLE, ipv6]
    assert await reached_after_a_while() == [False, True]
