import socket
from contextlib import ExitStack

import numpy as np
import pytest
import trio

from occnet.daemon.net.addresses import Resolved
from occnet.daemon.net.uplink import Uplink
from occnet.datagrams import Datagrams
from occnet.protocol.node import NEVER, Context

ADDRESSES = [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "127.0.0.2"), ("::", "127.0.0.2"), ("::", "::1")]


def family_of(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


class Scene:
    """An uplink whose node takes a datagram for authentic if it begins with `ok`."""

    def __init__(self, stack, listen, written_to):
        self.context = Context(None, np.random.default_rng(0))
        self.uplink = Uplink(Resolved(family_of(listen), (listen, 0)), None, True, self.context)
        stack.callback(self.uplink.close)
        self.neighbour, self.stranger = (
            stack.enter_context(socket.socket(family_of(written_to), socket.SOCK_DGRAM)) for _ in range(2)
        )
        for each in (self.neighbour, self.stranger):
            each.connect((written_to, self.uplink.address.port))
            each.settimeout(10)

    def read(self):
        heard = []
        for batches, _ in self.uplink.drains():
            for batch in batches:
                heard += [(row.tobytes(), batch.peer) for row in batch.rows]
                if heard[-1][0].startswith(b"ok"):
                    self.context.route_back(batch.peer)
        return heard


@pytest.fixture(params=ADDRESSES, ids=str)
def scene(request):
    with ExitStack() as stack:
        yield Scene(stack, *request.param)


async def test_a_previous_hop_keeps_its_name_and_is_answered_from_the_address_that_it_wrote_to(scene):
    peers = []
    for is_data in (False, True):
        scene.neighbour.send(b"ok")
        ((_, peer),) = scene.read()
        scene.uplink.send(Datagrams.single(b"answer", peer)._replace(is_data=is_data))
        assert scene.neighbour.recv(100) == b"answer"
        peers.append(peer)
    assert peers[0] == peers[1]
    assert scene.uplink.outlets[peer].route is scene.context.route_back(peer)


async def test_a_previous_hop_is_heard_while_junk_waits(scene):
    scene.neighbour.send(b"ok")
    scene.read()
    scene.stranger.send(b"junk")
    scene.read()
    assert scene.uplink.rests_until < NEVER
    scene.uplink.rests_until = trio.current_time() + 60
    scene.stranger.send(b"junk")
    scene.neighbour.send(b"ok again")
    assert [data for data, _ in scene.read()] == [b"ok again"]
    scene.uplink.rests_until = trio.current_time()
    assert [data for data, _ in scene.read()] == [b"junk"]


async def test_no_other_program_can_share_the_port(scene):
    scene.neighbour.send(b"ok")
    scene.read()
    with socket.socket(scene.neighbour.family, socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with pytest.raises(OSError, match="in use"):
            other.bind(scene.neighbour.getpeername())
