"""Ordinary links, with keys and no flags: beside BBR with delay, along chains, and with small buffers.

Times leave out the start of the `send` process. Each figure is the median of runs that were taken in turns.
"""

import argparse
import filecmp
import os
import re
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from occnet.errors import OccnetError
from occnet.lab.testbed.line import write_noise
from tools.bench.cases import Case, run_cases
from tools.bench.contenders import Trial, tcp
from tools.bench.keys import with_new_key
from tools.kernel_line import KernelLine, Wire

_MIB = 1 << 20
_TCP_PATIENCE = 60.0

# Rate in Mbit/s, round trip in ms, loss in per cent, queue in ms, and the file's size in MiB.
_BESIDE_BBR = {
    "short-file": (100, 40, 1, 20, 16),
    "lossy": (100, 40, 1, 20, 128),
    "shallow": (100, 40, 0, 5, 128),
    "far": (200, 100, 0, 10, 256),
    "far-lossy": (200, 100, 1, 50, 256),
    "satellite": (50, 600, 2, 100, 64),
    "radio": (20, 80, 5, 10, 24),
    "bloated": (20, 50, 0, 500, 24),
}

_USUAL_BUFFER = 208 << 10
# net.core.rmem_max and wmem_max hold for the whole machine, so the daemons are made to ask for no more
# instead.
_ASK_FOR_LESS = f"""
import socket
def setsockopt(self, level, option, *value, plain=socket.socket.setsockopt):
    if level == socket.SOL_SOCKET and option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        value = (min(*value, {_USUAL_BUFFER}),)
    plain(self, level, option, *value)
socket.socket.setsockopt = setsockopt
"""
_WITHOUT_PRIVILEGE = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


class Sent(NamedTuple):
    """What one transfer came to."""

    seconds: float
    offered: (
        float  # frames sent on the first link, less its random loss, over the file's size; with delay only
    )
    receive_buffer: int
    notices: list[str]


def send_over(wires: Sequence[Wire], source: Path, prefix: Sequence[str] = ()) -> Sent:
    out = source.with_name("out")
    with (
        KernelLine(wires) as kernel,
        kernel.occnet(out, prefix=prefix, **with_new_key(source.parent)) as line,
    ):
        measured = line.measure(source)
        frames = None if wires[0].is_veth else kernel.frames(0)[0]
        buffers = re.findall(r"\brb(\d+)", kernel.shell(len(wires), "ss -Huam"))
    filecmp.clear_cache()
    if not filecmp.cmp(source, out / source.name, shallow=False):
        raise OccnetError("the copy differs from the source")
    shutil.rmtree(out)
    return Sent(
        measured.seconds - measured.start_up,
        (frames.offered_bytes - frames.lost_bytes) / measured.size if frames else 0.0,
        max(map(int, buffers)),
        [notice["message"] for node in line.nodes.values() for notice in node.all("notice")],
    )


def beside_bbr(wire: Wire, size: int, repeat: int, folder: Path) -> str:
    source, runs, rivals = write_noise(folder / "sample", size), [], []
    (out := folder / "tcp").mkdir()
    for _ in range(repeat):
        runs.append(send_over([wire], source))
        with KernelLine([wire]) as kernel:
            rivals.append(tcp(Trial(kernel, source, out, _TCP_PATIENCE), "bbr", per_hop=False) or 0.0)
        (out / source.name).unlink()
    goodput, bbr = 8 * size / median(run.seconds for run in runs), median(rivals)
    return (
        f"{goodput / 1e6:.1f} Mbit/s, {goodput / max(bbr, 1):.1%} of BBR's {bbr / 1e6:.1f}; "
        f"offered {median(run.offered for run in runs):.2f}"
    )


def chains(repeat: int, folder: Path) -> str:
    wire, source = Wire(loss=0.2), write_noise(folder / "sample", size := 32 * _MIB)
    pairs = [[send_over([wire] * links, source).seconds for links in (4, 8)] for _ in range(repeat)]
    four, eight = map(median, zip(*pairs, strict=True))
    ideal = 8 * size / (wire.rate * (1 - wire.loss))
    return (
        f"{ideal / four:.1%} of the min-cut over 4 links and {ideal / eight:.1%} over 8; "
        f"a relay adds {1e3 * (eight - four) / 4:.0f} ms"
    )


def small_buffers(repeat: int, folder: Path) -> str:
    wires, source = [Wire(100e6, 0.01, queue=0.02, delay=0.01)] * 2, write_noise(folder / "sample", 64 * _MIB)
    (folder / "sitecustomize.py").write_text(_ASK_FOR_LESS)
    paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    ordinary = "env", f"PYTHONPATH={paths}", *_WITHOUT_PRIVILEGE
    users, roots = zip(
        *((send_over(wires, source, ordinary), send_over(wires, source)) for _ in range(repeat)), strict=True
    )
    if users[0].receive_buffer > 2 * _USUAL_BUFFER:  # Linux doubles what is asked for
        raise OccnetError(f"the receiver has got a buffer of {users[0].receive_buffer} bytes")
    user, root = (8 * source.stat().st_size / median(run.seconds for run in runs) for runs in (users, roots))
    told = sum(any("buffer" in notice for notice in run.notices) for run in users)
    return (
        f"{user / 1e6:.1f} Mbit/s, {user / root:.1%} of root's; told of the buffer in {told} of {repeat} runs"
    )


def cases(repeat: int) -> dict[str, Case]:
    known: dict[str, Case] = {}
    for name, (rate, round_trip, loss, queue, size) in _BESIDE_BBR.items():
        wire = Wire(rate * 1e6, loss / 100, queue=queue / 1e3, delay=round_trip / 2e3)
        aim = f"{'over 100%' if loss else '97%'}; {1.25 if name == 'short-file' else 1.15}"
        known[name] = aim, partial(beside_bbr, wire, size * _MIB, repeat)
    return known | {
        "chains": ("90% and 88%; 30 ms", partial(chains, repeat)),
        "small-buffers": ("95%", partial(small_buffers, repeat)),
    }


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=" ".join(cases(0)))
    parser.add_argument("--repeat", type=int, default=3, help="the median of this many runs is shown")


def run(arguments: argparse.Namespace) -> None:
    run_cases(cases(arguments.repeat), arguments.names)
