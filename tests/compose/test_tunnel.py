"""A tunnel over three lossy links. Each is a private network, so client and server have no other way."""

import os
import secrets
import subprocess
from contextlib import ExitStack

import pytest

from occnet.lab.testbed.compose_file import IMAGE
from occnet.lab.testbed.compose_line import run
from occnet.wire.keys import Key
from tests.system.helpers import wait_until

pytestmark = pytest.mark.compose

ECHO_SERVER = """
import socket
with socket.create_server(("127.0.0.1", 7000)) as server:
    print("listening", flush=True)
    with server.accept()[0] as connection:
        while data := connection.recv(1 << 16):
            connection.sendall(data)
"""
# For each number on its input, it has that many random bytes echoed, all on one connection.
CLIENT = """
import os, socket, sys, threading
with socket.create_connection(("127.0.0.1", 2222), timeout=90) as connection:
    echo = connection.makefile("rb")
    for line in sys.stdin:
        data = os.urandom(int(line))
        threading.Thread(target=connection.sendall, args=[data], daemon=True).start()
        print(echo.read(len(data)) == data, flush=True)
"""


@pytest.fixture
def tunnel(tmp_path):
    """Starts the nodes and the server, and returns the prefix of the containers' names."""
    (key := Key.generate()).save(tmp_path / "end.key")
    key.for_relays().save(tmp_path / "relay.key")
    prefix = f"occnet{secrets.token_hex(4)}-"
    listening = "--listen=0.0.0.0:9000", "--netem-back=loss 10%"

    def onward(to):
        return f"--to={prefix}{to}:9000", "--netem=loss 10%"

    nodes = [
        ("exit", [3], "end", ["tunnel", "exit", "--connect=tcp:127.0.0.1:7000", *listening]),
        ("relay2", [2, 3], "relay", ["relay", *listening, *onward("exit")]),
        ("relay1", [1, 2], "relay", ["relay", *listening, *onward("relay2")]),
        ("entry", [1], "end", ["tunnel", "entry", "--accept=tcp:127.0.0.1:2222", *onward("relay1")]),
    ]
    with ExitStack() as cleanup:

        def create(name, *arguments):
            run("docker", "create", "--name", prefix + name, "--cap-drop=ALL", *arguments)
            cleanup.callback(run, "docker", "rm", "--force", prefix + name)

        def start(name):
            run("docker", "start", prefix + name)
            wait_until(lambda: "listening" in run("docker", "logs", prefix + name))

        for link in (1, 2, 3):
            run("docker", "network", "create", "--internal", f"{prefix}{link}")
            cleanup.callback(run, "docker", "network", "rm", f"{prefix}{link}")
        for name, (first, *others), kind, words in nodes:
            options = (
                f"--network={prefix}{first}",
                f"--user={os.getuid()}",
                f"-v{tmp_path}/{kind}.key:/key:ro",
            )
            create(name, *options, IMAGE, *words, "--key=/key", "--json")
            for link in others:
                run("docker", "network", "connect", f"{prefix}{link}", prefix + name)
            start(name)
        create(
            "server", f"--network=container:{prefix}exit", "--entrypoint=python3", IMAGE, "-c", ECHO_SERVER
        )
        start("server")
        yield prefix


def test_a_connection_carries_a_request_and_a_copy_and_outlives_a_relay(tunnel):
    command = ["docker", "exec", "--interactive", f"{tunnel}entry", "python3", "-c", CLIENT]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:

        def is_echoed(size, meanwhile=lambda: None):
            print(size, file=client.stdin, flush=True)
            meanwhile()
            return client.stdout.readline() == "True\n"

        assert is_echoed(100)
        assert is_echoed(2 << 20)
        run("docker", "kill", f"{tunnel}relay2")
        assert is_echoed(2 << 20, meanwhile=lambda: run("docker", "start", f"{tunnel}relay2"))
    assert client.returncode == 0
