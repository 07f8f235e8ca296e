import select
import socket
import time

import numpy as np
import pytest

from occnet.daemon.net import syscalls, udp
from occnet.daemon.net.send_queue import PlainQueue
from occnet.daemon.net.udp import UdpSocket


@pytest.fixture(params=["as built", "in Python"])
def _either_way(request, monkeypatch):
    if request.param == "in Python":
        monkeypatch.setattr(udp, "read_runs", syscalls.read_in_python)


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
        PlainQueue(outlet.socket, offload).put(rows.reshape(-1).data, rows.shape[1], 0.0)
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


def test_each_row_has_the_time_at_which_it_arrived():
    listener, spans = UdpSocket(socket.AF_INET, offload=True), []
    with listener.socket, socket.socket(type=socket.SOCK_DGRAM) as sender:
        listener.listen(("127.0.0.1", 0))
        listener.stamp_arrivals()
        time.sleep(0.05)  # the kernel turns stamping on in the background
        for number, size in enumerate([50, 50, 70, 50, 70]):
            before = time.time()
            sender.sendto(bytes([number]) * size, listener.socket.getsockname())
            time.sleep(0.002)
            spans.append((before, time.time()))
        batches, _ = listener.drain()
    assert [batch.rows[:, 0].tolist() for batch in batches] == [[0, 1, 3], [2, 4]]
    for batch, times in listener.stamped:
        assert all(spans[n][0] <= at < spans[n][1] for n, at in zip(batch.rows[:, 0], times, strict=True))
