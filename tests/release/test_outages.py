"""What waits at a relay of today for a node of an earlier release still arrives."""

import signal

import pytest

from tests.cli.processes import wait_for
from tests.release.nodes import KEY, RELAY_KEY, noise, succeeded


@pytest.mark.parametrize("is_pipe", [False, True], ids=["file", "pipe"])
def test_a_relay_stores_for_an_older_chain(old, new, tmp_path, out, is_pipe):
    """With version 1 beyond it, even a pipe has to start again."""
    (file := tmp_path / "file").write_bytes(content := noise(2_000_000))
    beyond = old.relay(old.recv(*KEY, out=out).address, *RELAY_KEY)
    relay = new.relay(beyond.address, *RELAY_KEY)
    beyond.popen.send_signal(signal.SIGSTOP)
    with file.open("rb") as stdin:
        sender = new.send(relay.address, "-" if is_pipe else file, "--name=file", *KEY, stdin=stdin)
        wait_for(
            lambda: any(
                each["hops"][-1]["waiting_bytes"] > len(content) for each in sender.events("progress")
            )
        )
    beyond.popen.send_signal(signal.SIGCONT)
    succeeded(sender)
    assert (out / "file").read_bytes() == content
