"""Starts the nodes of either version, and keeps and replays what they send."""

import random
import socket
import time
from pathlib import Path

import pytest

from tests.cli.processes import Processes
from tests.release.forking import Forked
from tests.system.helpers import endpoint
from tools.releases import WIRE_1

FIXTURES = Path(__file__).parent / "fixtures"
KEY, RELAY_KEY = (("--key", FIXTURES / WIRE_1 / name) for name in ("endpoints.key", "relay.key"))
ONE_WAY = ("--one-way", "--rate=20mbit", "--expect-loss=15%")


class Version(Processes):
    """The `occnet` command of the source tree at `root`."""

    def __init__(self, folder, root):
        folder.mkdir(exist_ok=True)
        super().__init__(folder, Forked)
        self._root = root

    def __call__(self, *words, env=None, **streams):
        return super().__call__(*words, env={"PYTHONPATH": str(self._root)} | (env or {}), **streams)

    def send(self, to, *words, **settings):
        return self("send", "--to", to, "--json", *words, **settings)

    def entry(self, protocol, to, *words):
        return self("tunnel", "entry", "--accept", f"{protocol}:127.0.0.1:0", "--to", to, "--json", *words)

    def exit(self, service, *words):
        return self("tunnel", "exit", "--connect", service, "--listen", "127.0.0.1:0", "--json", *words)


def only(release):
    """Marks a test, or a module, that is about one release."""
    return pytest.mark.parametrize("release", [release], indirect=True, scope="module")


def noise(size):
    return random.Random(size).randbytes(size)


def succeeded(process):
    """Its `done` event."""
    assert process.status == 0, process.err.read_text()
    return process.wait_for("done")


def save_capture(path, datagrams):
    path.write_bytes(b"".join(len(datagram).to_bytes(2) + datagram for datagram in datagrams))


def load_capture(path):
    with path.open("rb") as file:
        return [file.read(int.from_bytes(length)) for length in iter(lambda: file.read(2), b"")]


def replay(datagrams, address):
    with socket.socket(type=socket.SOCK_DGRAM) as replayer:
        for datagram in datagrams:
            replayer.sendto(datagram, endpoint(address))
            time.sleep(0.001)
