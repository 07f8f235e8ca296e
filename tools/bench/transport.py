"""The daemons' speed on loopback, from and to tmpfs, beside bare UDP over as many links."""

import argparse
import os
import shutil
import subprocess
import time
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from statistics import median

from occnet.errors import OccnetError
from occnet.lab.testbed.line import Daemon, Line, Place, write_noise
from occnet.units import format_size, parse_size
from occnet.wire.keys import Key
from tools.bench.bare_udp import bare_socket, bare_udp
from tools.bench.cases import Case, run_cases
from tools.kernel_line import PORT, KernelLine, Wire
from tools.releases import RELEASES, checkout

_CLEAN, _LOSSY = [""], ["loss 10%"] * 4
_IDLE_SECONDS = 3.0

# One-way rates to try in turn, as multiples of the goodput with feedback. Headers and parity take a tenth.
_ONE_WAY_RATES = (1.3, 1.2, 1.1, 1.0, 0.9, 0.8, 0.6)

_RELAYED_BYTES = 24 << 20
_RELAYED = {
    "with feedback": ["--rate=50mbit"],
    "one-way": ["--rate=50mbit", "--one-way", "--expect-loss=20%"],
}


class Trials:
    """Each figure is the median of `repeat` runs, and each memory peak the largest."""

    def __init__(self, size: int, repeat: int) -> None:
        self._size, self._runs = size, range(repeat)
        self._bare = cache(lambda links: median(bare_udp(links) for _ in self._runs))

    def speed(self, folder: Path, netem: list[str], keyed: bool = True, flags: Sequence[str] = ()) -> str:
        source = write_noise(folder / "sample", self._size)
        flags = [*flags, *_keys(folder) * keyed]
        rates, peaks = zip(*(_transfer(folder, source, netem, flags) for _ in self._runs), strict=True)
        rate, bare = median(rates), self._bare(len(netem))
        memory = " / ".join(str(max(node) >> 20) for node in zip(*peaks, strict=True))
        return f"{rate / 1e9:.2f} Gbit/s, {rate / bare:.1%} of bare UDP's {bare / 1e9:.1f}; {memory} MiB"

    def one_way(self, folder: Path, parity: Sequence[str] = ()) -> str:
        """The first rate at which every run delivers."""
        source, flags = write_noise(folder / "sample", self._size), _keys(folder)
        answered = median(_transfer(folder, source, _CLEAN, flags)[0] for _ in self._runs)
        for multiple in _ONE_WAY_RATES:
            stated = "--one-way", "--expect-loss=0%", f"--rate={multiple * answered:.0f}bit", *parity
            try:
                rate = median(_transfer(folder, source, _CLEAN, flags, stated)[0] for _ in self._runs)
            except OccnetError:
                continue
            return (
                f"{rate / 1e9:.2f} Gbit/s at a --rate of {multiple * answered / 1e9:.2f}, "
                f"{rate / answered:.0%} of the {answered / 1e9:.2f} with feedback"
            )
        raise OccnetError("no rate delivered")

    def long(self, folder: Path) -> str:
        results = []
        for size in (self._size, 10 * self._size):
            rate, peaks = _transfer(folder, size, _CLEAN, _keys(folder), ["--compress=off"])
            memory = " / ".join(str(peak >> 20) for peak in peaks)
            results.append(f"{format_size(size)}: {rate / 1e9:.2f} Gbit/s, {memory} MiB")
        return "; ".join(results)

    def processor(self, folder: Path, release: str) -> str:
        """A relay's time between two links of 20% loss, beside that of a release."""
        source, results = write_noise(folder / "sample", _RELAYED_BYTES), []
        older = ["env", f"--chdir={checkout(release)}", f"PYTHONPATH={checkout(release)}"]
        for mode, flags in _RELAYED.items():
            pairs = [[_relay_time(source, prefix, flags) for prefix in ([], older)] for _ in self._runs]
            ours, theirs = map(median, zip(*pairs, strict=True))
            results.append(f"{mode}: {ours:.2f} s, {ours / theirs:.0%} of the release's")
        return "; ".join(results)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="the cases to run (default: all)")
    parser.add_argument("--size", type=parse_size, default="1GiB")
    parser.add_argument("--repeat", type=int, default=3, help="the median of this many runs is shown")
    parser.add_argument(
        "--release", default=RELEASES[-1], help="for `processor`: a release, or a built checkout"
    )


def run(arguments: argparse.Namespace) -> None:
    trials = Trials(arguments.size, arguments.repeat)
    cases: dict[str, Case] = {
        "clean": ("11%", partial(trials.speed, netem=_CLEAN)),
        "lossy": ("16%", partial(trials.speed, netem=_LOSSY)),
        "clean-plain": ("14%", partial(trials.speed, netem=_CLEAN, keyed=False)),
        "lossy-plain": ("19%", partial(trials.speed, netem=_LOSSY, keyed=False)),
        "no-offload": ("1 Gbit/s", partial(trials.speed, netem=_CLEAN, flags=["--no-offload"])),
        "one-way": ("90%", trials.one_way),
        "one-way-parity": ("90%", partial(trials.one_way, parity=["--parity=1%"])),
        "processor": ("100% at most", partial(trials.processor, release=arguments.release)),
        "long": ("the same speed and memory", trials.long),
        "start": ("", _start),
        "idle": ("", _idle),
    }
    run_cases(cases, arguments.names)


def _keys(folder: Path) -> list[str]:
    if not (folder / "key").exists():
        Key.generate().save(folder / "key")
    return [f"--key={folder / 'key'}"]


def _transfer(
    folder: Path, path: Path | int, netem: list[str], flags: Sequence[str], send_flags: Sequence[str] = ()
) -> tuple[float, list[int]]:
    """The goodput and each node's peak memory. A number in place of a path is a pipe of so many bytes."""
    out = folder / "out" if isinstance(path, Path) else None
    try:
        with Line(netem, out, flags=flags, recv_flags=["--state-dir", folder, "--timeout=3s"]) as line:
            if isinstance(path, Path):
                goodput = line.measure(path, *send_flags).goodput
            else:
                with subprocess.Popen(["head", "-c", str(path), "/dev/zero"], stdout=subprocess.PIPE) as head:
                    assert head.stdout
                    goodput = line.measure("-", *send_flags, stdin=head.stdout.fileno()).goodput
            return goodput, [node["peak_memory_bytes"] for node in line.statistics()]
    finally:
        shutil.rmtree(folder / "out", ignore_errors=True)


def _relay_time(source: Path, prefix: Sequence[str], flags: Sequence[str]) -> float:
    """The loss is the kernel's, since a node with a shim does not spread its packets out."""
    with KernelLine([Wire(loss=0.2)] * 2) as kernel:
        places = [Place([*kernel.inside(node), *prefix], f"{kernel.host(node)}:{PORT}") for node in range(3)]
        with Line(["", ""], None, places=places, flags=["--insecure"]) as line:
            before = _processor_time(line.nodes[1])
            line.measure(source, *flags)
            return _processor_time(line.nodes[1]) - before


def _processor_time(node: Daemon) -> float:
    fields = Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _start(folder: Path) -> str:
    source = write_noise(folder / "sample", 1 << 20)
    return (
        f"the first packet leaves {median(_first_packet(source) for _ in range(7)):.2f} s after `send` starts"
    )


def _first_packet(source: Path) -> float:
    with bare_socket() as inbound:
        inbound.settimeout(30)
        sender = Daemon(["send", source, "--to", f"127.0.0.1:{inbound.getsockname()[1]}"])
        try:
            inbound.recv(1 << 16)
            return time.monotonic() - sender.started
        finally:
            sender.kill()


def _idle(_folder: Path) -> str:
    with Line(["", ""], None) as line:
        nodes = line.nodes[1], line.nodes[2]
        time.sleep(0.5)
        before = sum(map(_processor_time, nodes))
        time.sleep(_IDLE_SECONDS)
        share = (sum(map(_processor_time, nodes)) - before) / _IDLE_SECONDS
        peak = max(node["peak_memory_bytes"] for node in line.statistics())
    return f"a relay and a receiver use {share:.1%} of a core together, and up to {peak >> 20} MiB each"
