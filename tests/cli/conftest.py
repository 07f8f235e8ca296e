import os
import socket

import pytest

from tests.cli.processes import Processes


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in list(os.environ):
        if name.startswith("OCCNET_") and name != "OCCNET_KERNEL":
            monkeypatch.delenv(name)


@pytest.fixture
def occnet(tmp_path):
    processes = Processes(tmp_path)
    yield processes
    processes.end()


@pytest.fixture
def silent():
    """The address of a UDP port that is taken, and never answers."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{taken.getsockname()[1]}"


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "file.bin"
    path.write_bytes(os.urandom(200_000))
    return path
