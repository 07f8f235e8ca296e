"""Builds and drives delay_link.c, which gives a link of the kernel line its delay and its bursts of loss."""

import os
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

from occnet.errors import OccnetError


class Counts(NamedTuple):
    """Ethernet frames in one direction: all that came, those that found the queue full, and those lost."""

    offered: int
    offered_bytes: int
    overflowed: int
    overflowed_bytes: int
    lost: int
    lost_bytes: int


class DelayLink:
    """Joins two new devices, each given as (namespace, name). Direction 0 leads from `near` to `far`."""

    def __init__(self, near: tuple[str, str], far: tuple[str, str]) -> None:
        ends = [word for namespace, device in (near, far) for word in (f"/run/netns/{namespace}", device)]
        program, pipe = Path(_built().name, "delay_link"), subprocess.PIPE
        self._process = subprocess.Popen([program, *ends], stdin=pipe, stdout=pipe, text=True)
        self._asking = threading.Lock()
        self.counts()  # the devices exist once it answers

    def set(self, direction: int, rate: float, queue: float, delay: float, loss: float, run: float) -> None:
        """`queue` is in bytes. Losses come in runs of `run` frames on average, or at random if it is 0."""
        chances = (loss, loss)
        if run and loss < 1:  # Gilbert's model
            chances = (loss / run / (1 - loss), 1 - 1 / run)
            if not all(0 <= chance <= 1 for chance in chances):
                raise OccnetError(f"runs of {run:g} frames are too short for a loss of {loss:.0%}")
        self._ask(direction, rate, queue, delay, *chances)

    def counts(self) -> tuple[Counts, Counts]:
        numbers, each = self._ask(), len(Counts._fields)
        return Counts(*numbers[:each]), Counts(*numbers[each:])

    def close(self) -> None:
        self._process.communicate()

    def _ask(self, *words: float) -> list[int]:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        with self._asking:
            if self._process.poll() is None:
                print(*words, file=self._process.stdin, flush=True)
            answer = self._process.stdout.readline()
        if not answer:
            self.close()
            raise OccnetError("a link with delay has ended; it needs root and /dev/net/tun")
        return [int(word) for word in answer.split()]


@cache
def _built() -> "tempfile.TemporaryDirectory[str]":
    """A folder with the program in it, which lasts as long as this process."""
    folder = tempfile.TemporaryDirectory(prefix="occnet-")
    source, program = Path(__file__).with_suffix(".c"), Path(folder.name, "delay_link")
    try:
        subprocess.run([os.environ.get("CC", "cc"), "-O2", "-Wall", "-o", program, source], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise OccnetError(f"a link with delay needs a C compiler: {error}") from None
    return folder
