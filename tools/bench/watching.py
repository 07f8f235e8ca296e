"""A watched folder that feeds a lossy one-way line."""

import os
import time
from pathlib import Path
from statistics import median

from occnet.errors import OccnetError
from occnet.lab.testbed.line import Line

_FILES, _SECONDS, _SIZE = 10_000, 20.0, 1000
_LONE_FILES = 5
_PATIENCE = 20.0
_FLAGS = ("--watch", "--one-way", "--rate=20mbit", "--expect-loss=5%")


def watched_folder(folder: Path) -> str:
    """A flood of small files, and then a few that each come alone. Times are until a file has arrived."""
    drop, arrived = folder / "drop", folder / "out/drop"
    drop.mkdir()
    with Line(["loss 5%"] * 2, folder / "out") as line:
        sender = line.send(drop, *_FLAGS, "--state-dir", folder / "state")
        sender.wait_for("notice")
        started = time.monotonic()
        for number in range(_FILES):
            time.sleep(max(0.0, started + number * _SECONDS / _FILES - time.monotonic()))
            (drop / f"{number}").write_bytes(os.urandom(_SIZE))
        lag = _wait_for(arrived / f"{_FILES - 1}")
        batches = len(sender.all("done"))
        waits = []
        for number in range(_LONE_FILES):
            (drop / f"lone {number}").write_bytes(os.urandom(_SIZE))
            waits.append(_wait_for(arrived / f"lone {number}"))
    right = sum(_content(arrived / f"{number}") == _content(drop / f"{number}") for number in range(_FILES))
    return (
        f"{right:,} of {_FILES:,} files in {batches} batches, the last after {lag:.1f} s; "
        f"a lone file after {median(waits):.2f} s, at most {max(waits):.2f} s"
    )


def _wait_for(path: Path) -> float:
    started = time.monotonic()
    while not path.exists():
        if time.monotonic() > started + _PATIENCE:
            raise OccnetError(f"{path.name} has not arrived")
        time.sleep(0.005)
    return time.monotonic() - started


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None
