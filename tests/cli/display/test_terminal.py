"""What reaches a real pseudo-terminal."""

import os
import pty
import re
import termios
import threading
from contextlib import suppress

import pytest

from tests.cli.processes import wait_for

HOSTILE = os.fsdecode("[red]报\x1b]0;x\x07\n\u202e".encode() + b"\xff")
SHOWN = r"[red]报\x1b]0;x\x07\n\u202e\xff"
ENVIRONMENT = {"TERM": "xterm", "LC_ALL": "C.UTF-8", "COLUMNS": "120"}


class Terminal:
    def __init__(self):
        self._ours, self.device = pty.openpty()
        termios.tcsetwinsize(self.device, (24, 120))
        self._bytes = b""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with suppress(OSError), open(self._ours, "rb", buffering=0) as screen:
            while more := screen.read(4096):
                self._bytes += more

    @property
    def text(self):
        """Without colours and cursor movements."""
        return re.sub(r"\x1b\[[0-9;?]*[mKAhl]", "", self._bytes.decode(errors="replace"))


@pytest.fixture
def terminals():
    pair = Terminal(), Terminal()
    yield pair
    for terminal in pair:
        os.close(terminal.device)


def test_bars_and_summary_show_a_hostile_name_as_text(occnet, tmp_path, terminals):
    (tmp_path / HOSTILE).write_bytes(os.urandom(1 << 20))
    near, far = terminals
    words = ("--listen", "127.0.0.1:0", "--out", "inbox", "--once")
    receiver = occnet("recv", *words, stderr=far.device, env=ENVIRONMENT)
    address = wait_for(lambda: re.search(r"listening on (\S+)\s", far.text))[1]
    sender = occnet("send", HOSTILE, "--to", address, "--rate", "4mbit", stderr=near.device, env=ENVIRONMENT)
    assert (sender.status, receiver.status) == (0, 0)
    assert (tmp_path / "inbox" / HOSTILE).exists()
    wait_for(lambda: "set the pace" in near.text and "received" in far.text)
    for terminal in terminals:
        assert re.search(re.escape(SHOWN) + r" .*\d+% +\d+ KiB of 1 MiB", terminal.text)
        assert f"{SHOWN}: 1 MiB " in terminal.text
        assert not {*"\x1b\x07\u202e\ufffd"} & {*terminal.text}


def test_data_is_not_written_to_a_terminal(occnet, terminals):
    receiver = occnet("recv", "--listen", "127.0.0.1:0", "--out", "-", stdout=terminals[0].device)
    assert receiver.status == 2
    [message] = receiver.messages
    assert "terminal" in message
