"""Links that take turns, and real links that are recorded and replayed. All with keys and no other flags."""

import argparse
import filecmp
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from occnet.errors import OccnetError
from occnet.lab.testbed.line import write_noise
from occnet.lab.testbed.network import Network
from occnet.lab.testbed.topology import Impairment, Topology
from occnet.limits import DEFAULT_MEMORY
from occnet.netem.schedules.joining import join_line
from occnet.netem.schedules.schedule import format_schedule
from tools.bench.cases import Case, run_cases
from tools.bench.contenders import Trial, tcp
from tools.bench.keys import with_new_key
from tools.kernel_line import KernelLine, Wire

_MIB = 1 << 20
_TURNING = Wire(20e6, 0.05)
_LAPS = {10: 2, 2: 6}  # by the length of a turn
_FILL = 0.85  # the file, as a share of what those laps can carry
_LEAD = 1.5  # seconds for the sender to start in, before the first turn


class Turns:
    """Keeps one link of a line up at a time, each for `turn` seconds, from the first on and round again."""

    def __init__(self, kernel: KernelLine, turn: float, lead: float) -> None:
        self._kernel, self._turn, self._lead = kernel, turn, lead
        self._last_link: list[float] = []  # when it has come up and gone down, alternately
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._switch)

    def __enter__(self) -> Self:
        for link in range(len(self._kernel.wires)):
            self._kernel.cut(link)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def capacity(self, until: float) -> float:
        """In bytes of frames. The links are alike, so the last one never lacks something to carry."""
        edges = np.minimum([*self._last_link, *[until] * (len(self._last_link) % 2)], until)
        return float((edges[1::2] - edges[::2]).sum()) * self._kernel.min_cut / 8

    def _switch(self) -> None:
        links, start = len(self._kernel.wires), time.monotonic() + self._lead
        for step in itertools.count():
            for change, at in ((self._kernel.mend, step), (self._kernel.cut, step + 1)):
                if self._stop.wait(start + at * self._turn - time.monotonic()):
                    return
                before = time.monotonic()
                change(step % links)
                if step % links == links - 1:
                    self._last_link.append((before + time.monotonic()) / 2)


def taking_turns(links: int, turn: int, laps: int | None, folder: Path) -> str:
    """TCP runs at the same time on a line of its own, since neither needs much of a processor."""
    laps = laps or _LAPS[turn]
    size = int(_FILL * laps * turn * _TURNING.rate * (1 - _TURNING.loss) / 8)
    source, lap = write_noise(folder / "sample", size), links * turn
    with ThreadPoolExecutor() as pool:
        rival = pool.submit(_tcp_in_turns, links, turn, source, laps * lap)
        ours = _occnet_in_turns(links, turn, source, (2 * laps + 1) * lap)
        return f"{ours}; BBR with a proxy on each relay {rival.result():.1%}"


def _occnet_in_turns(links: int, turn: int, source: Path, patience: float) -> str:
    out = source.with_name("out")
    with (
        KernelLine([_TURNING] * links) as kernel,
        kernel.occnet(out, **with_new_key(source.parent)) as line,
        Turns(kernel, turn, _LEAD) as turns,
    ):
        line.send(source)
        try:
            ended = line.receiver.wait_for("done", timeout=patience)["at"]
        except OccnetError:
            stored = max((event["bytes"] for event in line.receiver.all("progress")), default=0)
            return f"{stored / turns.capacity(time.monotonic()):.1%} of the capacity, and UNFINISHED"
    if not filecmp.cmp(source, out / source.name, shallow=False):
        raise OccnetError("the copy differs from the source")
    return f"{source.stat().st_size / turns.capacity(ended):.1%} of the capacity"


def _tcp_in_turns(links: int, turn: int, source: Path, seconds: float) -> float:
    """It is not kept waiting for the first turn, which would make it back off before it has begun."""
    (out := source.with_name("tcp")).mkdir()
    with KernelLine([_TURNING] * links) as kernel:
        for relay in range(1, links):  # so that a proxy can hold as much as one of occnet's relays
            kernel.shell(relay, f"echo 4096 {DEFAULT_MEMORY} {DEFAULT_MEMORY} > /proc/sys/net/ipv4/tcp_rmem")
        with Turns(kernel, turn, 0) as turns:
            tcp(Trial(kernel, source, out, seconds), "bbr", per_hop=True)
        return (out / source.name).stat().st_size / turns.capacity(time.monotonic())


def cost_of_recording(repeat: int, folder: Path) -> str:
    """Two links of 100mbit, so that the relay writes both kinds of file."""
    source = write_noise(folder / "sample", 64 * _MIB)
    recording = {
        0: ["--record", folder / "0.csv"],
        1: ["--record-arrivals", folder / "1.csv", "--record", folder / "2.csv"],
        2: ["--record-arrivals", folder / "3.csv"],
    }

    def measure(flags: dict[int, list[object]]) -> tuple[float, float]:
        with (
            KernelLine([Wire(100e6, 0.01)] * 2) as kernel,
            kernel.occnet(None, node_flags=flags, **with_new_key(folder)) as line,
        ):
            return line.measure(source).goodput, sum(node["cpu_seconds"] for node in line.statistics())

    with_it, without = np.median([[measure(recording), measure({})] for _ in range(repeat)], axis=0)
    goodput, processor = with_it / without
    return (
        f"{with_it[0] / 1e6:.1f} Mbit/s, {goodput:.1%} of the goodput without, "
        f"in {processor:.0%} of the processor time"
    )


def replayed(folder: Path) -> str:
    """A schedule ends when its transfer did, so the replay from a common start sends a little less."""
    wire, files = Wire(20e6, 0.05, delay=0.02, loss_run=5), (folder / "sent.csv", folder / "arrivals.csv")
    source, flags = (
        write_noise(folder / "sample", 24 * _MIB),
        {0: ["--record", files[0]], 1: ["--record-arrivals", files[1]]},
    )
    with KernelLine([wire]) as kernel, kernel.occnet(None, node_flags=flags, **with_new_key(folder)) as line:
        real, frames = line.measure(source), kernel.frames(0)[0]
    (link,) = join_line([files])
    (schedule := folder / "schedule.csv").write_text(format_schedule({1: link.rows}))
    topology = Topology.line([Impairment(schedule=schedule)], ["delay 20ms"])
    with Network(topology, None, **with_new_key(folder, "--timeout=10s")) as network:
        replay = network.measure(write_noise(source, 20 * _MIB))
    goodput = 8 * real.size / (real.seconds - real.start_up)
    return (
        f"{replay.goodput / goodput:.1%} of the link's {goodput / 1e6:.1f} Mbit/s; the schedule loses "
        f"{np.isnan(link.rows.arrived).mean():.2%} and the link "
        f"{(frames.lost_bytes + frames.overflowed_bytes) / frames.offered_bytes:.2%}"
    )


def cases(laps: int | None, repeat: int) -> dict[str, Case]:
    return {
        **{
            f"turns-{links}x{turn}s": (aim, partial(taking_turns, links, turn, laps))
            for turn, aim in ((10, "80%"), (2, "60%"))
            for links in (2, 3, 5)
        },
        "recording": ("95% of the goodput", partial(cost_of_recording, repeat)),
        "replay": ("90 to 110%; within half a point", replayed),
    }


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=" ".join(cases(None, 0)))
    parser.add_argument("--laps", type=int, help="that the file needs (default: 2 of 10 s turns, 6 of 2 s)")
    parser.add_argument("--repeat", type=int, default=3, help="for `recording`")


def run(arguments: argparse.Namespace) -> None:
    run_cases(cases(arguments.laps, arguments.repeat), arguments.names)
