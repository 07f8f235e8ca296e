"""Real nodes hold a transfer while the receiver is out of reach, here because it is suspended."""

import signal

import pytest

from occnet.lab.testbed.line import Line
from tests.system.helpers import MIB, wait_until
from tests.virtual import noise


def waiting_bytes(sender):
    return max(
        (hop["waiting_bytes"] for event in sender.all("progress")[-1:] for hop in event["hops"]), default=0
    )


@pytest.mark.parametrize("is_pipe", [False, True], ids=["folder", "pipe"])
def test_a_relay_is_filled_loses_it_all_and_is_filled_again(tmp_path, out, key, is_pipe):
    (folder := tmp_path / "folder").mkdir()
    files = {"noise": noise(3 * MIB), "text": noise(2 * MIB, 1).hex().encode(), "empty": b""}
    files |= {f"small {number}": noise(1000 + number, number) for number in range(100)}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    with Line([""] * 2, out, flags=["--key", key], recv_flags=["--state-dir", tmp_path]) as line:
        line.receiver.process.send_signal(signal.SIGSTOP)
        try:
            with (folder / "noise").open("rb") as stdin:
                words = ["-"] if is_pipe else [folder, "--remove-sent"]
                sender = line.send(*words, "--state-dir", tmp_path, stdin=stdin)
                wait_until(lambda: waiting_bytes(sender) > (3 if is_pipe else 5) * MIB)
            line.nodes[1].kill()
            line.start(1)
            assert all((folder / name).exists() for name in files)
        finally:
            line.receiver.process.send_signal(signal.SIGCONT)
        assert sender.wait() == 0
        assert not any("sending what is missing" in notice["message"] for notice in sender.all("notice"))
    if is_pipe:
        assert (out / "stdin").read_bytes() == files["noise"]
    else:
        assert {path.name: path.read_bytes() for path in (out / "folder").iterdir()} == files
        assert not list(folder.glob("*"))
