"""Imports are most of the time that a small transfer takes, so `send` loads only what its transfer uses."""

import subprocess
import sys

import pytest

from tests.cli.processes import PATIENCE, ROOT

NEVER_USED = """rich shtab prometheus_client inotify_simple sqlite3 occnet.api occnet.lab
    occnet.daemon.receive occnet.daemon.tunnel occnet.protocol.receiver occnet.protocol.relay
    occnet.protocol.tunnel occnet.protocol.stream occnet.netem.spec occnet.files.storing
    occnet.files.watching occnet.files.reading.removal occnet.files.reading.stream cryptography"""
ONE_WAY_ONLY = "occnet.protocol.sender.one_way occnet.daemon.send.departures occnet.coding.outer.parity"
FEEDBACK_ONLY = "occnet.protocol.sender.feedback occnet.protocol.mesh.fanout occnet.protocol.outbound.repair"


@pytest.mark.parametrize(
    ("flags", "used", "unused"),
    [
        ("--timeout=100ms", FEEDBACK_ONLY, ONE_WAY_ONLY),
        ("--one-way --rate=50mbit --expect-loss=1%", ONE_WAY_ONLY, FEEDBACK_ONLY),
    ],
    ids=["feedback", "one-way"],
)
def test_send_loads_only_what_its_transfer_uses(file, silent, flags, used, unused):
    command = [sys.executable, "-X", "importtime", "-m", "occnet", "send", file, "--to", silent]
    result = subprocess.run(
        command + flags.split(), cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE
    )
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert set(used.split()) <= loaded
    assert not {*NEVER_USED.split(), *unused.split()} & loaded
