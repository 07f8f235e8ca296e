"""Several paths and many receivers, each case with what was measured beside what is aimed for."""

import argparse
import filecmp
import os
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from occnet.errors import OccnetError
from occnet.lab.testbed.capacities import shim_min_cut
from occnet.lab.testbed.line import write_noise
from occnet.lab.testbed.network import Measurement, Network
from occnet.lab.testbed.topology import Topology
from occnet.units import parse_rate, parse_size
from tools.bench.cases import Case, run_cases
from tools.bench.contenders import Trial, mptcp
from tools.kernel_line import KernelLine, KernelNetwork, Wire

_FAST, _SLOW = Wire(50e6, 0.1), Wire(20e6, 0.2)
_NEAR, _FAR = "rate 50mbit loss 10% delay 5ms", "rate 20mbit loss 20% delay 150ms"
_BAD_PATHS = {
    "slow": "rate 500kbit delay 150ms limit 100",
    "lossy": "rate 2mbit loss 60% delay 400ms 100ms",
    "dead": "loss 100%",
}

_PEER_SECONDS = 15.0
_CUT_AFTER, _WATCH_FOR = 4.0, 5.0


def diamond(first: str = "", second: str = "") -> Topology:
    """Links 0 and 1 are one path, and 2 and 3 the other. Each spec is for its path's first link."""
    return Topology.of(
        {("sender", "a"): first, ("a", "receiver"): "", ("sender", "b"): second, ("b", "receiver"): ""}
    )


def tree() -> Topology:
    """The trunk leads to a hub, and that to two relays with four receivers each."""
    pairs = [("sender", "hub"), ("hub", "a"), ("hub", "b")]
    pairs += [(relay, f"{relay}{number}") for relay in "ab" for number in range(4)]
    return Topology.of(dict.fromkeys(pairs, ""))


def paths(source: Path, wires: Sequence[Wire] = (_FAST, _FAST, _SLOW, _SLOW)) -> str:
    with KernelNetwork(diamond(), wires) as kernel:
        goodput = _verified(kernel.occnet(source.with_name("out")), source).goodput
    return f"{goodput / 1e6:.1f} Mbit/s, {goodput / kernel.min_cut:.1%} of the sum"


def paths_by_mptcp(source: Path, wires: Sequence[Wire] = (_FAST, _FAST, _SLOW, _SLOW)) -> str:
    if not Path("/proc/sys/net/mptcp/enabled").exists():
        return "this kernel has no MPTCP"
    if not shutil.which("socat"):
        raise OccnetError("socat not found: apt install socat")
    results = []
    for control in ("bbr", "cubic"):
        (out := source.with_name(control)).mkdir()
        with KernelNetwork(diamond(), wires) as kernel:
            goodput = mptcp(Trial(kernel, source, out, _PEER_SECONDS), control) or 0.0
            packets = " + ".join(str(kernel.counters(link)["carried"]) for link in (0, 2))
        results.append(f"{control} {goodput / 1e6:.1f} Mbit/s ({packets} packets)")
    return "; ".join(results)


def delays(source: Path) -> str:
    topology = diamond(_NEAR, _FAR)
    goodput = _verified(Network(topology, source.with_name("out")), source).goodput
    return f"{goodput / 1e6:.1f} Mbit/s, {goodput / (shim_min_cut(topology, 1e12) or 1):.1%} of the sum"


def bad_path(source: Path, spec: str) -> str:
    alone = Topology.of({("sender", "a"): _NEAR, ("a", "receiver"): ""})
    good, both = (
        _verified(Network(topology, source.with_name(name)), source).goodput
        for name, topology in (("alone", alone), ("both", diamond(_NEAR, spec)))
    )
    return f"{both / 1e6:.1f} Mbit/s, {both / good:.1%} of the good path alone"


def cut(source: Path, link: int) -> str:
    """The receiver writes into a pipe, so a byte counts only once all before it have come."""
    reads: list[float] = []

    def read(pipe: int) -> None:
        while os.read(pipe, 1 << 20):
            reads.append(time.monotonic())

    with (
        KernelNetwork(diamond(), [_FAST, _FAST, _SLOW, _SLOW]) as kernel,
        kernel.occnet(Path("-")) as network,
    ):
        assert network.receiver.process.stdout
        reader = threading.Thread(target=read, args=(network.receiver.process.stdout.fileno(),))
        reader.start()
        sender = network.send(source)
        time.sleep(_CUT_AFTER)
        began = time.monotonic()
        kernel.change(link, kernel.wires[link]._replace(loss=1.0))
        time.sleep(_WATCH_FOR)
        ended, was_running = time.monotonic(), sender.process.poll() is None
    reader.join()
    before, after = [at for at in reads if at < began], [at for at in reads if began <= at < ended]
    if len(before) < 2 or not was_running:
        raise OccnetError("the transfer was not under way for all the time that was watched")
    stall, usual = _longest_gap([before[-1], *after, ended]), _longest_gap(before[len(before) // 2 :])
    return f"the longest pause is {stall:.2f} s, and was {usual:.2f} s before the cut"


def copies(source: Path, rate: float) -> str:
    wire, topology = Wire(rate, 0.1), tree()
    with KernelNetwork(topology, [wire] * len(topology.links)) as kernel:
        measured = _verified(kernel.occnet(source.with_name("tree")), source)
        trunk = kernel.counters(0)["carried"]
    with KernelLine([wire] * topology.longest_path) as line:
        _verified(line.occnet(source.with_name("line")), source)
        needed = line.counters(0)["carried"]
    slowest, fastest = (8 * measured.size / pick(measured.seconds_each) for pick in (max, min))
    return (
        f"{slowest / 1e6:.1f} to {fastest / 1e6:.1f} Mbit/s, at least {slowest / kernel.min_cut:.1%} of the "
        f"min-cut; the trunk carried {trunk / needed:.3f} times what it does for one receiver"
    )


def cases(tree_rate: float) -> dict[str, Case]:
    """Each is given the file to send, in a folder of its own."""
    clean = [wire._replace(loss=0.0) for wire in (_FAST, _FAST, _SLOW, _SLOW)]
    return {
        "paths": ("85%", paths),
        "paths-mptcp": ("", paths_by_mptcp),
        "clean-paths": ("85%", partial(paths, wires=clean)),
        "clean-paths-mptcp": ("", partial(paths_by_mptcp, wires=clean)),
        "delays": ("80%", delays),
        **{f"{name}-path": ("97%", partial(bad_path, spec=spec)) for name, spec in _BAD_PATHS.items()},
        **{
            f"cut-{name}": ("under 1 s", partial(cut, link=link))
            for link, name in enumerate(("fast-near", "fast-far", "slow-near", "slow-far"))
        },
        "tree": ("85%; 1.05 times", partial(copies, rate=tree_rate)),
    }


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=" ".join(cases(0)))
    parser.add_argument("--size", type=parse_size, default="128MiB")
    parser.add_argument("--tree-rate", type=parse_rate, default="50mbit", help="of each of the tree's links")


def run(arguments: argparse.Namespace) -> None:
    def with_sample(measure: Callable[[Path], str], folder: Path) -> str:
        return measure(write_noise(folder / "sample", arguments.size))

    known = cases(arguments.tree_rate).items()
    run_cases({name: (aim, partial(with_sample, measure)) for name, (aim, measure) in known}, arguments.names)


def _verified(network: Network, source: Path) -> Measurement:
    with network:
        measured = network.measure(source, "--timeout=15s")
    for receiver in network.topology.receivers:
        if not filecmp.cmp(source, network.folder(receiver) / source.name, shallow=False):
            raise OccnetError(f"the copy at {network.topology.names[receiver]} differs")
    return measured


def _longest_gap(times: Sequence[float]) -> float:
    return max((later - earlier for earlier, later in pairwise(times)), default=0.0)
