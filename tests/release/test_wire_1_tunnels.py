"""A tunnel that meets a node of wire version 1, which has no tunnels."""

import socket

import pytest

from tests.cli.processes import wait_for
from tests.release.nodes import ONE_WAY, only
from tests.system.helpers import endpoint
from tools.releases import WIRE_1

pytestmark = only(WIRE_1)


def test_an_old_relay_is_named_and_the_client_is_reset(old, new):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        target = f"tcp:127.0.0.1:{server.getsockname()[1]}"
        exit_ = new.exit(target)
        first = new.entry("tcp", new.relay(old.relay(exit_.address).address).address)
        with (
            socket.create_connection(endpoint(first.address), 60) as client,
            pytest.raises(ConnectionResetError),
        ):
            client.recv(1)
    wait_for(lambda: "(link 2) speaks only wire version 1, which has no tunnels" in first.out.read_text())


def test_an_old_receiver_logs_what_a_one_way_tunnel_needs(old, new):
    receiver = old.recv()
    new.entry("tcp", receiver.address, *ONE_WAY)
    wait_for(lambda: "needs `occnet tunnel exit`" in receiver.out.read_text())
