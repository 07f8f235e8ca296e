"""Files and tunnels through keyed, lossy chains in which the ages of the nodes alternate.

The two orders between them put each kind of node before and after one of the other age.
"""

import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from blake3 import blake3

from tests.cli.processes import PATIENCE, ROOT
from tests.release.nodes import KEY, ONE_WAY, RELAY_KEY, Version, noise, only, succeeded
from tests.system.helpers import endpoint
from tools.releases import WIRE_2

pytestmark = only(WIRE_2)

LOSS = "--netem=loss 5%"
MODES = {"feedback": (), "one-way": ONE_WAY}


class Ages:
    """`near` is the age of the sender or the entry, and `far` that of the receiver or the exit."""

    def __init__(self, near, far):
        self.near, self.far = near, far

    def relays_to(self, address):
        for version in (self.near, self.far):
            address = version.relay(address, LOSS, *RELAY_KEY).address
        return address


class FileChain:
    def __init__(self, ages, out):
        self.ages, self.out = ages, out
        self.receiver = ages.far.recv(*KEY, out=out)
        self.address = ages.relays_to(self.receiver.address)

    def carry(self, *words, to=None, **settings):
        """The `done` events of the two ends."""
        sender = self.ages.near.send(to or self.address, *words, LOSS, *KEY, **settings)
        sent = succeeded(sender)
        assert not any("version 1" in notice["message"] for notice in sender.events("notice"))
        return sent, self.receiver.end_of(sent["transfer"])


class TunnelChain:
    def __init__(self, ages, protocol, server):
        self._near, self._protocol, self.server = ages.near, protocol, server
        server.settimeout(PATIENCE)
        last = ages.far.exit(f"{protocol}:127.0.0.1:{server.getsockname()[1]}", *KEY)
        self._address = ages.relays_to(last.address)

    def enter(self, mode):
        return endpoint(self._near.entry(self._protocol, self._address, LOSS, *KEY, *MODES[mode]).address)


@pytest.fixture(scope="module", params=["old-to-new", "new-to-old"])
def ages(request, installed, tmp_path_factory):
    old, new = (Version(tmp_path_factory.mktemp("nodes"), root) for root in (installed, ROOT))
    with ExitStack() as cleanup:
        cleanup.callback(old.end)
        cleanup.callback(new.end)
        yield Ages(old, new) if request.param == "old-to-new" else Ages(new, old)


@pytest.fixture(scope="module")
def files(ages, tmp_path_factory):
    return FileChain(ages, tmp_path_factory.mktemp("out"))


@pytest.fixture(scope="module")
def tcp(ages):
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield TunnelChain(ages, "tcp", server)


@pytest.fixture(scope="module")
def udp(ages):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        yield TunnelChain(ages, "udp", server)


@pytest.mark.parametrize("mode", MODES)
def test_a_file(files, file, mode):
    sent, received = files.carry(file, f"--name={mode}", *MODES[mode])
    assert (files.out / mode).read_bytes() == file.read_bytes()
    assert sent["digest"] == received["digest"] == blake3(file.read_bytes()).hexdigest()
    assert [hop["link"] for hop in sent["hops"]] == ([] if mode == "one-way" else [1, 2, 3])


def test_a_pipe_over_two_paths(files, file):
    with subprocess.Popen(["cat", file], stdout=subprocess.PIPE) as cat:
        files.carry("-", stdin=cat.stdout, to=f"{files.address},{files.receiver.address}")
    assert (files.out / "stdin").read_bytes() == file.read_bytes()


def test_a_folder_with_text_and_holes_and_then_only_what_it_gained(files, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    (tree / "noise").write_bytes(noise(1_500_000))
    (tree / "text").write_text("all is well\n" * 30_000)
    (tree / "link").symlink_to("text")
    with (tree / "sparse").open("wb") as sparse:
        os.pwrite(sparse.fileno(), b"end", 3_000_000)
    sent, _ = files.carry(tree)
    assert sent["packed_bytes"] < 1_700_000
    (tree / "later").write_bytes(noise(10))
    # Slowly, or all might be sent before the receiver has said what it has.
    sent, _ = files.carry(tree, "--rate=2mbit")
    assert sent["reused_bytes"] > 0
    assert subprocess.call(["diff", "--recursive", "--no-dereference", tree, files.out / "tree"]) == 0


def test_a_file_is_removed_once_receivers_of_both_ages_have_it(files, file, out):
    other = files.ages.near.recv(*KEY, out=out)
    files.carry(file, "--remove-sent", "--copy-to", other.address)
    assert (files.out / "file").read_bytes() == (out / "file").read_bytes() == noise(300_000)
    assert not file.exists()


def test_a_refusal_reaches_the_sender(files, file):
    (files.out / "taken").write_text("other")
    sender = files.ages.near.send(files.address, file, "--name=taken", *KEY)
    assert sender.status == 1
    assert "--overwrite" in sender.wait_for("failed")["reason"]


def pass_on(data, source, sink):
    def write():
        source.sendall(data)
        source.shutdown(socket.SHUT_WR)

    with ThreadPoolExecutor() as threads:
        writing = threads.submit(write)
        assert b"".join(iter(lambda: sink.recv(65536), b"")) == data
        writing.result()


@pytest.mark.parametrize("mode", MODES)
def test_a_tcp_tunnel(tcp, mode):
    with socket.create_connection(tcp.enter(mode), PATIENCE) as client:
        client.sendall(b"?")
        with tcp.server.accept()[0] as server:
            server.settimeout(PATIENCE)
            assert server.recv(1) == b"?"
            pass_on(noise(200_000), client, server)
            if mode == "feedback":
                pass_on(noise(300_000), server, client)


@pytest.mark.parametrize("mode", MODES)
def test_a_udp_tunnel(udp, mode):
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(PATIENCE)
        client.connect(udp.enter(mode))
        for size in (1, 100, 1316, 4000):
            client.send(noise(size))
            datagram, source = udp.server.recvfrom(65536)
            assert datagram == noise(size)
            if mode == "feedback":
                udp.server.sendto(datagram[::-1], source)
                assert client.recv(65536) == datagram[::-1]
