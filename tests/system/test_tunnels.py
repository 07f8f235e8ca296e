"""Tunnels as real processes, with keys and loss, and with Debian's own programs at their ends."""

import os
import shutil
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import pytest

from occnet.lab.testbed.daemon import Daemon
from occnet.lab.testbed.line import write_noise
from tests.system.helpers import wait_until
from tools.bench.tunnels.line import TunnelLine

HOME = "127.0.0.1"
LINKS = ["loss 10% delay 2ms"] * 2
PATIENCE = 60


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {', '.join(programs)}")


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, timeout=PATIENCE, **options
    ).stdout


def free_port():
    with socket.create_server((HOME, 0)) as sock:
        return sock.getsockname()[1]


@contextmanager
def serving(port, *command):
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as server:
        try:
            wait_until(lambda: run("ss", "-Hltn", f"sport = :{port}"))
            yield
        finally:
            server.kill()


@pytest.fixture
def sample(tmp_path):
    return write_noise(tmp_path / "sample", 1_000_000)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A tunnel, and the port at which each test's server is to listen."""
    port = free_port()
    with TunnelLine(LINKS, tmp_path_factory.mktemp("tunnel"), f"tcp:{HOME}:{port}") as line:
        yield line, port


@contextmanager
def connected(line, listener):
    listener.settimeout(PATIENCE)
    with socket.create_connection((HOME, line.port), PATIENCE) as client, listener.accept()[0] as server:
        server.settimeout(PATIENCE)
        exchange(client, server)
        yield client, server


def exchange(one, other):
    for source, sink in ((one, other), (other, one)):
        source.sendall(data := os.urandom(100))
        assert sink.recv(100) == data


@needs("curl", "ss")
def test_curl(shared, sample):
    line, port = shared
    with serving(port, sys.executable, "-m", "http.server", "-b", HOME, "-d", sample.parent, port):
        assert (
            run("curl", "-sf", "--noproxy", "*", f"http://{HOME}:{line.port}/sample") == sample.read_bytes()
        )


def test_a_connection_outlives_a_relay_that_is_killed(shared):
    line, port = shared
    with socket.create_server((HOME, port)) as listener, connected(line, listener) as (client, server):
        line.nodes[1].kill()
        client.sendall(b"meanwhile")
        line.start(1)
        assert server.recv(100) == b"meanwhile"
        exchange(server, client)


@pytest.mark.parametrize(("node", "how"), [(0, "kill"), (2, "stop")])
def test_the_death_of_an_end_resets_the_program_there_and_the_tunnel_comes_back(shared, node, how):
    line, port = shared
    with socket.create_server((HOME, port)) as listener:
        with connected(line, listener) as (client, server):
            status = getattr(line.nodes[node], how)()
            line.start(node)
            for sock in (client,) if node == 0 else (server, client):
                with pytest.raises(ConnectionResetError):
                    sock.recv(1)
        assert how == "kill" or status == 0
        with connected(line, listener):
            pass


def test_one_relay_carries_a_file_and_a_tunnel_at_once(sample, out, tmp_path, monkeypatch):
    """Each finds the next hop that is for it."""
    with (
        socket.create_server((HOME, 0)) as listener,
        TunnelLine(LINKS, tmp_path, f"tcp:{HOME}:{listener.getsockname()[1]}") as line,
    ):
        receiver = Daemon(["recv", "--listen", f"{HOME}:0", "--out", out, "--once", "--key", line.key])
        try:
            line.nodes[1].stop()
            both = "--to", receiver.wait_for("listening")["address"], "--copy-to", line.addresses[2]
            line.start(1, *both, "--metrics", f"{HOME}:0")
            with connected(line, listener) as (client, server):
                sender = Daemon(["send", sample, "--to", line.addresses[1], "--key", line.key])
                while sender.process.poll() is None:
                    exchange(client, server)
                assert sender.wait() == 0
            monkeypatch.setenv("no_proxy", "*")
            with urllib.request.urlopen(f"http://{line.nodes[1].wait_for('listening')['metrics']}") as page:
                assert b"occnet_tunnels_open 1.0" in page.read()
        finally:
            receiver.stop()
        assert "files need `occnet recv`" in line.nodes[2].wait_for("notice")["message"]
    assert (out / "sample").read_bytes() == sample.read_bytes()


@needs("logger")
@pytest.mark.usefixtures("only_in_soak")
def test_syslog_crosses_a_diode_and_the_exit_counts_it(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind((HOME, 0))
        collector.settimeout(PATIENCE)
        flags = ["--one-way", "--rate=5mbit", "--expect-loss=10%"]
        with TunnelLine(
            LINKS[:1], tmp_path, f"udp:{HOME}:{collector.getsockname()[1]}", entry_flags=flags
        ) as line:
            run("logger", "--udp", "--server", HOME, "--port", line.port, "through the diode")
            assert collector.recv(1000).endswith(b"through the diode")
    counts = line.nodes[1].wait_for("statistics")
    assert (counts["datagrams_delivered"], counts["datagrams_lost"], counts["feedback_sent"]) == (1, 0, 0)
