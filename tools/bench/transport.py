"""The daemons on loopback, from and to tmpfs, beside bare UDP over as many links."""

import argparse
import multiprocessing
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median

from occnet.lab.testbed.line import Daemon, Line, write_noise
from occnet.units import format_size, parse_size
from occnet.wire.keys import Key
from tools.kernel_line import scratch_folder

_UDP_SEGMENT, _UDP_GRO = 103, 104
_SEGMENT, _SEGMENTS = 1472, 44
_BARE_SECONDS = 2.0
_IDLE_SECONDS = 3.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=parse_size, default="1GiB")
    parser.add_argument("--repeat", type=int, default=3, help="the median of this many runs is shown")
    parser.add_argument(
        "--long", action="store_true", help="also ten times the size, from a sparse file and a pipe"
    )


def run(arguments: argparse.Namespace) -> None:
    bare = {links: median(bare_udp(links) for _ in range(arguments.repeat)) for links in (1, 4)}
    print("| case | Gbit/s | of bare UDP | peak memory, MiB |\n|---|---|---|---|")
    for links, rate in bare.items():
        print(f"| bare UDP, {links} link{'s' * (links > 1)} | {rate / 1e9:.2f} | | |", flush=True)
    with scratch_folder() as name:
        folder = Path(name)
        source = write_noise(folder / "sample", arguments.size)
        Key.generate().save(folder / "key")

        def show(
            case: str, netem: list[str], flags: Sequence[object] = (), path: Path | int = source
        ) -> None:
            rates, peaks = zip(
                *(_transfer(folder, path, netem, flags) for _ in range(arguments.repeat)), strict=True
            )
            rate = median(rates)
            memory = " / ".join(str(max(node) >> 20) for node in zip(*peaks, strict=True))
            print(f"| {case} | {rate / 1e9:.2f} | {rate / bare[len(netem)]:.1%} | {memory} |", flush=True)

        show("1 clean link", [""])
        show("with keys", [""], ["--key", folder / "key"])
        show("with --no-offload", [""], ["--no-offload"])
        show("4 links of `loss 10%`", ["loss 10%"] * 4)
        for size in (arguments.size, 10 * arguments.size) if arguments.long else ():
            with (folder / "sparse").open("wb") as sparse:
                sparse.truncate(size)
            show(f"a sparse file of {format_size(size)}", [""], path=folder / "sparse")
            show(f"a pipe of {format_size(size)}, discarded", [""], path=size)
        print(
            f"\nfirst packet: {median(_first_packet(source) for _ in range(7)):.2f} s after starting `send`"
        )
    _show_idle()


def bare_udp(links: int) -> float:
    """GSO batches, forwarded uncoded on blocking sockets by one process to a node."""
    with ExitStack() as stack:
        inlets = [stack.enter_context(_bare_socket()) for _ in range(links)]
        nodes = [
            multiprocessing.get_context("fork").Process(target=_forward, args=(inlet, onward.getsockname()))
            for inlet, onward in zip([None, *inlets], inlets, strict=False)
        ]
        for node in nodes:
            node.start()
        buffer, received = bytearray(1 << 16), 0
        inlets[-1].recv_into(buffer)
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < _BARE_SECONDS:
            received += inlets[-1].recv_into(buffer)
        for node in nodes:
            node.kill()
            node.join()
    return 8 * received / elapsed


def _bare_socket() -> socket.socket:
    bare = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bare.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
    bare.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    bare.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _SEGMENT)
    bare.bind(("127.0.0.1", 0))
    return bare


def _forward(inlet: socket.socket | None, to: tuple[str, int]) -> None:
    batch, deadline = memoryview(bytearray(_SEGMENT * _SEGMENTS)), time.monotonic() + 3 * _BARE_SECONDS
    with _bare_socket() as outlet, suppress(OSError):
        outlet.connect(to)
        while time.monotonic() < deadline:
            outlet.send(batch[: inlet.recv_into(batch)] if inlet else batch)


def _transfer(
    folder: Path, path: Path | int, netem: list[str], flags: Sequence[object]
) -> tuple[float, list[int]]:
    """A number in place of a path is a pipe of so many bytes."""
    out = folder / "out" if isinstance(path, Path) else None
    with Line(netem, out, flags=flags, recv_flags=["--state-dir", folder]) as line:
        if isinstance(path, Path):
            goodput = line.measure(path).goodput
        else:
            with subprocess.Popen(["head", "-c", str(path), "/dev/zero"], stdout=subprocess.PIPE) as feeder:
                assert feeder.stdout
                goodput = line.measure("-", stdin=feeder.stdout.fileno()).goodput
        peaks = [node["peak_memory_bytes"] for node in line.statistics()]
    shutil.rmtree(folder / "out", ignore_errors=True)
    return goodput, peaks


def _first_packet(source: Path) -> float:
    with _bare_socket() as inlet:
        inlet.settimeout(30)
        sender = Daemon(["send", source, "--to", f"127.0.0.1:{inlet.getsockname()[1]}"])
        try:
            inlet.recv(1 << 16)
            return time.monotonic() - sender.started
        finally:
            sender.kill()


def _show_idle() -> None:
    def ticks(node: Daemon) -> int:
        fields = Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[11]) + int(fields[12])

    with Line(["", ""], None) as line:
        time.sleep(0.5)
        before = [ticks(line.nodes[index]) for index in (1, 2)]
        time.sleep(_IDLE_SECONDS)
        spent = [ticks(line.nodes[index]) - earlier for index, earlier in zip((1, 2), before, strict=True)]
        for node, used in zip(line.statistics(), spent, strict=True):
            share = used / os.sysconf("SC_CLK_TCK") / _IDLE_SECONDS
            print(f"idle {node['role']}: {share:.1%} of a core, {node['peak_memory_bytes'] >> 20} MiB")
