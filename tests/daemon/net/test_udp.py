import errno
import select
import socket

import numpy as np
import pytest

from occnet.daemon.net import syscalls, udp
from occnet.daemon.net.udp import UdpSocket


@pytest.fixture(params=["as built", "in Python"])
def _either_way(request, monkeypatch):
    if request.param == "in Python":
        monkeypatch.setattr(udp, "read_runs", syscalls.read_in_python)
        monkeypatch.setattr(udp, "send_rows", syscalls.send_in_python)


pytestmark = pytest.mark.usefixtures("_either_way")


@pytest.mark.parametrize("offload", [True, False])
@pytest.mark.parametrize(("family", "host"), [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")])
def test_every_datagram_comes_out_under_its_peer_and_size(offload, family, host):
    inlet, *outlets = (UdpSocket(family, offload) for _ in range(3))
    inlet.listen((host, 0))
    rng, sent, got = np.random.default_rng(1), {}, {}
    for outlet in outlets:
        outlet.socket.connect(inlet.socket.getsockname())
    for _ in range(60):
        outlet = outlets[rng.integers(2)]
        rows = rng.integers(256, size=(rng.integers(1, 4), rng.choice([1, 100, 1400])), dtype=np.uint8)
        assert outlet.send(rows) == len(rows)
        sent.setdefault((outlet.socket.getsockname(), rows.shape[1]), []).extend(rows.tolist())
    # An empty datagram, and a batch whose last segment is short.
    outlets[0].socket.send(b"")
    outlets[0].socket.sendmsg([b"aaabbbcc"], [(socket.IPPROTO_UDP, 103, b"\3\0")])
    name = outlets[0].socket.getsockname()
    sent |= {(name, 0): [[]], (name, 3): [list(b"aaa"), list(b"bbb")], (name, 2): [list(b"cc")]}
    while select.select([inlet.socket], [], [], 0.1)[0]:
        for batch in inlet.drain()[0]:
            got.setdefault((batch.peer[0], batch.rows.shape[1]), []).extend(batch.rows.tolist())
    for each in (inlet, *outlets):
        each.socket.close()
    assert got == sent


@pytest.mark.parametrize("offload", [True, False])
def test_an_error_about_an_earlier_datagram_costs_no_later_one(offload):
    absent, inlet, outlet = (UdpSocket(socket.AF_INET, offload) for _ in range(3))
    absent.listen(("127.0.0.1", 0))
    address = absent.socket.getsockname()
    outlet.socket.connect(address)
    absent.socket.close()
    outlet.socket.send(b"refused")
    inlet.listen(address)
    rows = np.arange(300, dtype=">u2").view(np.uint8).reshape(-1, 2)[: inlet.receive_buffer // 2048]
    assert outlet.send(rows) == len(rows)
    assert isinstance(outlet.error, ConnectionRefusedError)
    got = []
    while select.select([inlet.socket], [], [], 0.1)[0]:
        got += [row for batch in inlet.drain()[0] for row in batch.rows.tolist()]
    for each in (inlet, outlet):
        each.socket.close()
    assert got == rows.tolist()


def test_a_datagram_that_can_never_go_is_given_up():
    outlet = UdpSocket(socket.AF_INET, offload=False)
    with outlet.socket:
        outlet.socket.bind(("127.0.0.1", 0))
        outlet.socket.connect(outlet.socket.getsockname())
        assert outlet.send(np.zeros((3, 70_000), np.uint8)) == 3
    assert outlet.error.errno == errno.EMSGSIZE
