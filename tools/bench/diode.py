"""One-way transfers on a kernel line with 20 ms of queue, through bursts, stalls and understated loss."""

import argparse
import random
import signal
import sys
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from occnet.errors import OccnetError
from occnet.lab.testbed.line import write_noise
from occnet.lab.testbed.network import Network
from occnet.units import format_size, parse_size
from tools.bench.cases import Case, run_cases
from tools.kernel_line import KernelLine, Wire

_MIB = 1 << 20
_QUEUE = 0.02
_LOSSY = Wire(loss=0.2, queue=_QUEUE)
_STATED = "--one-way", "--rate=50mbit", "--expect-loss=20%"
_PATIENCE = ["--timeout=3s"]

_STALL = 0.08
_TRANSFER_SECONDS = 14.0
_NEVER_AGAIN = 1 << 30

Burst = tuple[int, int]  # its first packet, and how many


def quiet(folder: Path) -> str:
    return _transfer(folder, [_LOSSY] * 8, _STATED)


def disturbed(folder: Path, runs: int) -> str:
    """Two processes that never rest share the cores, and each relay is stopped once in each transfer."""
    source = write_noise(folder / "sample", 64 * _MIB)
    with KernelLine([_LOSSY] * 8) as kernel, kernel.occnet(folder / "out", recv_flags=_PATIENCE) as line:
        for _ in range(2):
            kernel.spawn(0, sys.executable, "-c", "while True: pass")
        for run in range(runs):
            stalls = threading.Thread(target=_stall_each_relay, args=(line, random.Random(run)))
            stalls.start()
            try:
                line.measure(source, f"--name={run}", *_STATED)
                (folder / "out" / str(run)).unlink()
            except OccnetError as error:
                print(f"run {run + 1}: {error}", file=sys.stderr)
            stalls.join()
        used = [done["parity_used"] / done["parity_symbols"] for done in line.receiver.all("done")]
    return f"{len(used)} of {runs} arrived, with at most {max(used, default=0):.0%} of the parity"


def bursts(folder: Path) -> str:
    """The packets are lost before the link's random loss, so the count is of packets sent."""
    rng, source = random.Random(0), write_noise(folder / "sample", 64 * _MIB)
    results: list[str] = []
    with KernelLine([_LOSSY] * 4) as kernel, kernel.occnet(folder / "out", recv_flags=_PATIENCE) as line:

        def attempt(case: str, link: int, pattern: Sequence[Burst]) -> int:
            before = kernel.counters(link)["carried"]
            _lose(kernel, link, pattern)
            line.measure(source, f"--name={len(results)}", *_STATED)
            results.append(f"{case}: {_margin(line)}")
            _lose(kernel, link, [])
            return kernel.counters(link)["carried"] - before

        packets = attempt("the first 800", 0, [(0, 800)])
        attempt("the last 800", 0, [(packets - 800, 800)])
        attempt("800 on link 3", 2, [(rng.randrange(packets - 800), 800)])
        attempt("12 times 80 on link 2", 1, [(start, 80) for start in rng.sample(range(0, packets, 80), 12)])
    return "; ".join(results)


def understated(folder: Path) -> str:
    return _transfer(folder, [_LOSSY._replace(loss=0.25)] * 4, [*_STATED, "--parity=11%"])


def clean(folder: Path) -> str:
    flags = "--one-way", "--rate=50mbit", "--expect-loss=0%", "--parity=1%"
    return _transfer(folder, [Wire(queue=_QUEUE)], flags, 32 * _MIB)


def long(folder: Path, size: int) -> str:
    """Two links of 400mbit and 2% loss. The first also loses 400 packets in a row out of every 25,000."""
    source, wires = write_noise(folder / "sample", size), [Wire(400e6, 0.02, queue=_QUEUE)] * 2
    with KernelLine(wires) as kernel, kernel.occnet(None, recv_flags=_PATIENCE) as line:
        _lose(kernel, 0, [(10_000, 400)], period=25_000)
        line.measure(source, "--one-way", "--rate=400mbit", "--expect-loss=2%")
        margin, (*_, receiver) = _margin(line), (nodes := line.statistics())
    peaks = " / ".join(str(node["peak_memory_bytes"] // 10**6) for node in nodes)
    return (
        f"{format_size(size)} with {margin}; peaks of {peaks} MB; the receiver mended "
        f"{receiver['symbols_recovered']} symbols, and its socket dropped {receiver['kernel_drops']} packets"
    )


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="the cases to run (default: all)")
    parser.add_argument("--runs", type=int, default=20, help="of `disturbed`")
    parser.add_argument("--size", type=parse_size, default="10GiB", help="of `long`")


def run(arguments: argparse.Namespace) -> None:
    cases: dict[str, Case] = {
        "quiet": ("34 Mbit/s", quiet),
        "disturbed": ("all", partial(disturbed, runs=arguments.runs)),
        "bursts": ("all arrive", bursts),
        "understated": ("arrives", understated),
        "clean": ("43.5 Mbit/s", clean),
        "long": ("300 MB, and no packet dropped", partial(long, size=arguments.size)),
    }
    run_cases(cases, arguments.names)


def _transfer(folder: Path, wires: Sequence[Wire], flags: Sequence[str], size: int = 64 * _MIB) -> str:
    with KernelLine(wires) as kernel, kernel.occnet(folder / "out", recv_flags=_PATIENCE) as line:
        goodput = line.measure(write_noise(folder / "sample", size), *flags).goodput
        counters = [kernel.counters(link) for link in range(len(wires))]
        overflow = sum(link["offered"] - link["carried"] for link in counters)
        return f"{goodput / 1e6:.1f} Mbit/s with {_margin(line)}; the queues dropped {overflow} packets"


def _margin(line: Network) -> str:
    done = line.receiver.all("done")[-1]
    return f"{done['parity_used']} of {done['parity_symbols']} parity symbols"


def _stall_each_relay(line: Network, rng: random.Random) -> None:
    relays = [line.nodes[node] for node in line.topology.nodes[1:-1]]
    started = time.monotonic()
    moments = sorted(rng.uniform(1, _TRANSFER_SECONDS) for _ in relays)
    for moment, relay in zip(moments, rng.sample(relays, len(relays)), strict=True):
        time.sleep(max(0, started + moment - time.monotonic()))
        relay.process.send_signal(signal.SIGSTOP)
        time.sleep(_STALL)
        relay.process.send_signal(signal.SIGCONT)


def _lose(kernel: KernelLine, link: int, pattern: Sequence[Burst], period: int = _NEVER_AGAIN) -> None:
    """Drop these packets as they come off a link, counting from now."""
    node, device = kernel.ends(link)[1]
    ranges = ", ".join(f"{start}-{start + length - 1}" for start, length in pattern)
    rule = f"add rule netdev bursts loss numgen inc mod {period} {{ {ranges} }} drop" if pattern else ""
    kernel.shell(
        node,
        f"""nft 'add table netdev bursts; flush table netdev bursts
            add chain netdev bursts loss {{ type filter hook ingress device {device} priority -1; }}
            {rule}'""",
    )
