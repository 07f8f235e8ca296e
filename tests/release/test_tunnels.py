"""A tunnel that meets a node of the last release, which has no tunnels."""

import socket

import pytest

from tests.cli.processes import wait_for
from tests.release.nodes import ONE_WAY
from tests.system.helpers import endpoint


def entry(new, to, *words):
    return new("tunnel", "entry", "--accept", "tcp:127.0.0.1:0", "--to", to, "--json", *words)


def test_an_old_relay_is_named_and_the_client_is_reset(old, new):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        target = f"tcp:127.0.0.1:{server.getsockname()[1]}"
        exit_ = new("tunnel", "exit", "--connect", target, "--listen", "127.0.0.1:0", "--json")
        first = entry(new, new.relay(old.relay(exit_.address).address).address)
        with (
            socket.create_connection(endpoint(first.address), 60) as client,
            pytest.raises(ConnectionResetError),
        ):
            client.recv(1)
    wait_for(lambda: "(link 2) speaks only wire version 1, which has no tunnels" in first.out.read_text())


def test_an_old_receiver_logs_what_a_one_way_tunnel_needs(old, new):
    receiver = old.recv()
    entry(new, receiver.address, *ONE_WAY)
    wait_for(lambda: "needs `occnet tunnel exit`" in receiver.out.read_text())
