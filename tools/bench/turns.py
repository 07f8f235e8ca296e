"""Links that take turns, so that no two are ever up together, beside TCP with a proxy on each relay.

Each has 20mbit and 5% loss, and is cut both ways when its turn is over. The figures are shares of what the
schedule could have carried in the same time, headers included. The first turn begins as `send` is started.
"""

import argparse
import filecmp
import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from occnet.errors import OccnetError
from occnet.lab.testbed.line import write_noise
from tools.bench import contenders
from tools.bench.cases import Case, run_cases
from tools.bench.keys import with_new_key
from tools.kernel_line import KernelLine, KernelNetwork, Wire

_WIRE = Wire(20e6, 0.05)
_BYTES_PER_SECOND = _WIRE.rate * (1 - _WIRE.loss) / 8
_AIMS = {10: 0.8, 2: 0.6}  # by the seconds of a turn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="LINKSxSECONDS", help=" ".join(_cases(0, False)))
    parser.add_argument(
        "--seconds", type=float, default=20, help="how long each link must be up for the file"
    )
    parser.add_argument("--no-tcp", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    run_cases(_cases(arguments.seconds, not arguments.no_tcp), arguments.names)


@contextmanager
def taking_turns(kernel: KernelNetwork, turn: float) -> Iterator[None]:
    """The first link is up from the start of the block."""
    links, is_over = len(kernel.wires), threading.Event()
    for link in range(1, links):
        kernel.cut(link)
    start = time.monotonic()

    def switch() -> None:
        for number in itertools.count(1):
            if is_over.wait(start + number * turn - time.monotonic()):
                return
            kernel.cut((number - 1) % links)
            kernel.mend(number % links)

    (switcher := threading.Thread(target=switch)).start()
    try:
        yield
    finally:
        is_over.set()
        switcher.join()


def _cases(seconds: float, with_tcp: bool) -> dict[str, Case]:
    return {
        f"{links}x{turn}": (f"{aim:.0%}", partial(_measure, links, turn, seconds, with_tcp))
        for turn, aim in _AIMS.items()
        for links in (2, 3, 5)
    }


def _capacity(links: int, turn: float, seconds: float) -> float:
    """The last link never lacks data, so it is what that link carries."""
    cycles, rest = divmod(seconds, links * turn)
    return _BYTES_PER_SECOND * (cycles * turn + max(0.0, rest - (links - 1) * turn))


def _measure(links: int, turn: int, seconds: float, with_tcp: bool, folder: Path) -> str:
    source, out = (
        write_noise(folder / "sample", int(_AIMS[turn] * seconds * _BYTES_PER_SECOND)),
        folder / "out",
    )
    with (
        KernelLine([_WIRE] * links) as kernel,
        kernel.occnet(out, **with_new_key(folder)) as line,
        taking_turns(kernel, turn),
    ):
        measured = line.measure(source)
    if not filecmp.cmp(source, out / source.name, shallow=False):
        raise OccnetError("the copy differs")
    result = f"occnet {measured.size / _capacity(links, turn, measured.seconds):.0%}"
    if with_tcp:
        (folder / "tcp").mkdir()
        with KernelLine([_WIRE] * links) as kernel, taking_turns(kernel, turn):
            trial = contenders.Trial(kernel, source, folder / "tcp", cut_off=links * seconds)
            goodput = contenders.tcp(trial, "bbr", per_hop=True) or 0.0
        result += (
            f", BBR with proxies {goodput / 8 * trial.cut_off / _capacity(links, turn, trial.cut_off):.0%}"
        )
    return result
