"""Wall-clock throughput: one case on local processes, on containers, or on a user's standing chain."""

import math
import os
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from occnet.errors import OccnetError
from occnet.lab.testbed.capacities import shim_min_cut
from occnet.lab.testbed.compose_line import ComposeLine
from occnet.lab.testbed.daemon import Daemon, Event
from occnet.lab.testbed.line import min_cut, write_noise
from occnet.lab.testbed.network import Network
from occnet.lab.testbed.scheduled_line import ScheduledLine
from occnet.lab.testbed.topology import Impairment, Topology

_FEED_SIZE = 1 << 20


class Case(NamedTuple):
    """One point of a sweep."""

    hops: int
    loss: float
    order: str
    k: int | None
    aperture: int | None
    chunks: int | None


class Setup(NamedTuple):
    """What all cases of a sweep share."""

    size: int
    rate: float | None
    one_way: bool
    timeout: float
    topology: Topology | None = None  # in place of the case's line
    scheduled: ScheduledLine | None = None  # if the topology's links replay schedules


class Run(NamedTuple):
    """What one transfer of a case measured."""

    goodput: float
    nodes: list[Event]  # each node's statistics, from the sender on
    sent: Event  # the sender's `done`


def run_locally(case: Case, setup: Setup) -> Run:
    flags = ["--timeout", f"{setup.timeout}s"]
    with tempfile.TemporaryDirectory(prefix="occnet-bench-") as folder:
        source = write_noise(Path(folder, "sample"), setup.size)
        with Network(_topology(case, setup), Path(folder, "out"), flags=flags) as network:
            measured = network.measure(source, *_send_flags(case, setup))
            return Run(measured.goodput, network.statistics(), measured.sender.wait_for("done"))


def run_on_containers(case: Case, setup: Setup) -> Run:
    variables = {
        "LINE_SIZE": str(setup.size),
        "LINE_RATE": "",
        "LINE_SEND": " ".join(_send_flags(case, setup)),
        "LINE_TIMEOUT": f"{setup.timeout}s",
    }
    topology = _topology(case, setup)
    with ComposeLine(topology, variables) as line:
        line.start()
        line.wait()
        events = [{event["event"]: event for event in line.events(name)} for name in line.names]
    ends = [events[node] for node in (0, *topology.receivers)]
    for node in ends:
        if "done" not in node:
            raise OccnetError(
                node["failed"]["reason"] if "failed" in node else "a container ended without a word"
            )
    slowest = min(node["done"]["goodput_bps"] for node in ends)
    if topology.schedules:
        slowest = ends[-1]["result"]["goodput_bps"]
    return Run(slowest, [node["statistics"] for node in events], events[0]["done"])


def run_on_chain(case: Case, setup: Setup, to: str, key: Path | None) -> Run:
    """Generated data goes through a pipe, and the far end verifies it and stores nothing."""
    flags = [
        *_send_flags(case, setup),
        "--compress=off",  # the data repeats
        "--timeout",
        f"{setup.timeout}s",
        *(["--key", str(key)] if key else []),
    ]
    sender = Daemon(["send", "-", "--discard", "--name", "bench", "--to", to, *flags], stdin=subprocess.PIPE)
    try:
        assert sender.process.stdin
        noise = os.urandom(_FEED_SIZE)
        with suppress(BrokenPipeError), sender.process.stdin as feed:
            for at in range(0, setup.size, _FEED_SIZE):
                feed.write(noise[: setup.size - at])
        sender.wait(timeout=None)
        done = sender.wait_for("done")
        return Run(8 * setup.size / (done["at"] - sender.started), sender.all("statistics"), done)
    finally:
        sender.stop()


def summarise(
    case: Case, setup: Setup, runs: list[Run], failures: list[str], standing: bool
) -> dict[str, Any]:
    """One row of the results. On a standing chain, the links are what the hops have reported."""
    row: dict[str, Any] = case._asdict() | {"runs": len(runs), "failures": len(failures)}
    goodputs = [run.goodput for run in runs]
    cut = min_cut(setup.rate, case.loss) if setup.rate and not standing else None
    if setup.topology:
        cut = shim_min_cut(setup.topology, setup.rate or math.inf)
    if setup.scheduled and runs:
        cut = setup.scheduled.capacity(8 * setup.size / median(goodputs))
    if standing and runs:
        hops = runs[-1].sent["hops"]
        row |= {"hops": max(hop["link"] for hop in hops), "loss": max(hop["loss"] for hop in hops)}
        # Only on a line does one link carry everything. Elsewhere the links have names.
        busy = [hop for hop in hops if hop["busy"] > 0.5 and not hop.get("to")]
        cut = min((min_cut(hop["rate_bps"] / hop["busy"], hop["loss"]) for hop in busy), default=None)
    per_node = list(zip(*(run.nodes for run in runs), strict=True))
    return row | {
        "goodput_bps": median(goodputs) if runs else None,
        "goodput_min_bps": min(goodputs, default=None),
        "goodput_max_bps": max(goodputs, default=None),
        "min_cut_bps": cut,
        "share_of_min_cut": median(goodputs) / cut if runs and cut else None,
        "overhead": median(map(_overhead, runs)) if runs and not standing else None,
        "cpu_seconds": [median(each["cpu_seconds"] for each in node) for node in per_node],
        "peak_memory_bytes": [max(each["peak_memory_bytes"] for each in node) for node in per_node],
        "failure": failures[-1] if failures else None,
    }


def _overhead(run: Run) -> float:
    """Packets that reached the receiver and were of no use, for each that was."""
    return float(run.nodes[-1]["packets_received"] / run.nodes[-1]["packets_innovative"] - 1)


def _topology(case: Case, setup: Setup) -> Topology:
    lossy = f"loss {100 * case.loss:f}%" if case.loss else ""
    return setup.topology or Topology.line([Impairment(lossy)] * case.hops, [lossy] * case.hops)


def _send_flags(case: Case, setup: Setup) -> list[str]:
    given = {"order": case.order, "k": case.k, "aperture": case.aperture, "chunks": case.chunks}
    flags = [f"--{name}={value}" for name, value in given.items() if value is not None]
    flags += [f"--rate={setup.rate:.0f}bit"] if setup.rate else []
    return flags + (["--one-way", f"--expect-loss={100 * case.loss:f}%"] if setup.one_way else [])
