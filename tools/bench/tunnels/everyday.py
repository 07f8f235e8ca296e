"""What people run through a tunnel: video, calls, ssh, WireGuard, syslog and a browser's connections."""

import json
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from occnet.errors import OccnetError
from tools.bench.cases import Case
from tools.bench.contenders import await_listener
from tools.bench.tunnels.line import Program, TunnelLine, ask, tcp_tunnel
from tools.bench.tunnels.real_programs import (
    HOME,
    SSH_PORT,
    VIDEO_PORT,
    WIREGUARD_PORT,
    WIREGUARD_SERVER,
    damaged_frames,
    run,
    start_sshd,
    wireguard,
)
from tools.kernel_line import KernelLine, Wire

_CHAIN = [Wire(50e6, 0.1, delay=0.025)] * 4
_FAR = [Wire(50e6, delay=0.05)]
_VIDEO = 7_600, 760, 1316  # ten seconds of 8 Mbit/s: the count, so many a second, and the size
_CALL = 750, 50, 172
_FRAME_HEADERS = 42
_SETTLE = 2.0
_SRT_PORT = 7000


def _time_stream(kernel: KernelLine, port: int, sink: Program, stream: tuple[int, int, int]) -> str:
    """The cost is the first link's frames towards the exit, over those of plain UDP."""
    time.sleep(_SETTLE)
    before = kernel.frames(0)[0].offered_bytes
    ask(kernel.inside(0), "send_datagrams", port, *stream)
    (count, _, size), arrivals = stream, sink.answer()
    cost = (kernel.frames(0)[0].offered_bytes - before) / (count * (size + _FRAME_HEADERS))
    numbers, delays = np.array(arrivals).T
    disorder = np.sum(numbers < np.maximum.accumulate(numbers))
    middle, tail, most = np.percentile(delays, [50, 99, 100]) * 1000
    return (
        f"{len(set(numbers)) / count:.2%} arrived, {disorder} out of order; median {middle:.0f} ms, "
        f"99th percentile {tail:.0f}, at most {most:.0f}; cost {cost:.2f}"
    )


def _stream(wires: list[Wire], stream: tuple[int, int, int], flags: Sequence[str], folder: Path) -> str:
    with (
        KernelLine(wires) as kernel,
        Program(kernel.inside(len(wires)), "time_datagrams", 3) as sink,
        TunnelLine(kernel, folder, f"udp:{HOME}:{sink.answer()}", entry_flags=flags) as line,
    ):
        return _time_stream(kernel, line.port, sink, stream)


def _srt_on_each_hop(folder: Path) -> str:
    with KernelLine(_CHAIN) as kernel, Program(kernel.inside(len(_CHAIN)), "time_datagrams", 3) as sink:
        target = f"udp://{HOME}:{sink.answer()}"
        for node in range(len(_CHAIN), -1, -1):
            source = f"srt://:{_SRT_PORT}?latency=250" if node else f"udp://{HOME}:{_SRT_PORT}"
            kernel.spawn(node, "srt-live-transmit", "-q", source, target)
            await_listener(kernel, node, _SRT_PORT)
            target = f"srt://{kernel.host(node)}:{_SRT_PORT}?latency=250"
        time.sleep(_SETTLE)
        return _time_stream(kernel, _SRT_PORT, sink, _VIDEO)


def _clip(folder: Path) -> str:
    with (
        KernelLine([Wire(20e6, 0.02, delay=0.02)]) as kernel,
        TunnelLine(kernel, folder, f"udp:{HOME}:{VIDEO_PORT}", entry_flags=["--latency=500ms"]) as line,
    ):
        return "{} of {} frames damaged".format(*damaged_frames(kernel, line.port, folder, 10))


@contextmanager
def _ssh_line(wires: list[Wire], folder: Path) -> Iterator[tuple[KernelLine, list[str], TunnelLine]]:
    with KernelLine(wires) as kernel, TunnelLine(kernel, folder, f"tcp:{HOME}:{SSH_PORT}") as line:
        yield kernel, start_sshd(kernel, len(wires), folder), line


def _login(rate: float, folder: Path) -> str:
    with _ssh_line([Wire(rate, 0.05, delay=0.01, limit=30_000)], folder) as (kernel, options, line):
        time.sleep(_SETTLE + 30_000 / rate)
        times: dict[str, list[float]] = {kernel.host(1): [], HOME: []}
        for _ in range(3):
            for host, port in ((kernel.host(1), SSH_PORT), (HOME, line.port)):
                start = time.monotonic()
                run(*kernel.inside(0), "ssh", *options, f"-p{port}", host, "true")
                times[host].append(time.monotonic() - start)
                time.sleep(15_000 / rate)
    plain, through = map(median, times.values())
    return f"{through:.1f} s, {through / plain:.2f} times the {plain:.1f} s without the tunnel"


def _shell_beside_copy(folder: Path) -> str:
    with open(large := folder / "large", "wb") as file:
        file.truncate(1 << 30)
    with _ssh_line([Wire(50e6, delay=0.0065)], folder) as (kernel, options, line):
        options += [f"-oPort={line.port}", "-oControlMaster=auto", f"-oControlPath={folder}/shared"]
        command, pipe, times = [*kernel.inside(0), "ssh", *options, HOME, "cat"], subprocess.PIPE, []
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, bufsize=0
        ) as shell:
            assert shell.stdin
            assert shell.stdout
            for key in range(30):
                start = time.monotonic()
                shell.stdin.write(b"x")
                shell.stdout.read(1)
                times.append(time.monotonic() - start)
                if not key:
                    kernel.spawn(0, "scp", *options, large, f"{HOME}:{folder}/copy")
                time.sleep(0.1 if key else _SETTLE)
            shell.kill()
    return f"median {1000 * median(times[1:]):.0f} ms"


def _wireguard(folder: Path) -> str:
    with (
        KernelLine([Wire(20e6, 0.05, delay=0.02, limit=200 * 1514)]) as kernel,
        TunnelLine(kernel, folder, f"udp:{HOME}:{WIREGUARD_PORT}") as line,
        wireguard(kernel, f"{HOME}:{line.port}", folder),
    ):
        results = []
        for port, control in enumerate(
            ("cubic", "bbr"), 5201
        ):  # a server stays busy for a moment after a run
            kernel.spawn(1, "iperf3", "-s", "-p", port)
            await_listener(kernel, 1, port)
            ping = [*kernel.inside(0), "ping", "-i0.1", "-w10", WIREGUARD_SERVER]
            with subprocess.Popen(ping, stdout=subprocess.PIPE, text=True) as pinging:
                report = run(
                    *kernel.inside(0),
                    "iperf3",
                    "-Jc",
                    WIREGUARD_SERVER,
                    f"-p{port}",
                    "-t8",
                    "-O2",
                    "-C",
                    control,
                )
                times = [float(each) for each in re.findall(r"time=([\d.]+)", pinging.communicate()[0])]
            if error := json.loads(report).get("error"):
                raise OccnetError(f"iperf3: {error}")
            rate = json.loads(report)["end"]["sum_received"]["bits_per_second"]
            results.append(f"{control} {rate / 20e6:.0%} of the link, round trip {median(times):.0f} ms")
    return "; ".join(results)


def _syslog(folder: Path) -> str:
    lines = [f"line {number} {'x' * 60}" for number in range(10_000)]
    (folder / "lines").write_text("\n".join(lines))
    flags = ["--one-way", "--rate=10mbit", "--expect-loss=5%", "--latency=5s"]
    with (
        Program([], "last_words", 3) as sink,
        TunnelLine(["loss 5%"], folder, f"udp:{HOME}:{sink.answer()}", entry_flags=flags) as line,
    ):
        run("logger", "--udp", "--server", HOME, "--port", line.port, "-f", folder / "lines")
        numbers = [int(words[0]) for words in sink.answer()]
    return f"{len(numbers):,} of {len(lines):,}, {'in' if numbers == sorted(numbers) else 'out of'} order"


def _beside_idle(folder: Path) -> str:
    with KernelLine(_FAR) as kernel, tcp_tunnel(kernel, folder) as line:
        download = partial(ask, line.inside(0), "download", HOME, line.port)
        download(4 << 20)
        alone = download(24 << 20)
        with Program(line.inside(0), "fetch_and_stay", HOME, line.port, 100, 1 << 20) as browser:
            browser.answer()
            beside = download(24 << 20)
    return f"{beside / 1e6:.1f} Mbit/s, {beside / alone:.0%} of its rate alone"


def _page(folder: Path) -> str:
    def page() -> float:
        size = 512 << 10
        return float(
            median(8 * size / ask(line.inside(0), "download", HOME, line.port, size) for _ in range(5))
        )

    with KernelLine(_FAR) as kernel, tcp_tunnel(kernel, folder) as line:
        alone = page()
        with Program(line.inside(0), "download", HOME, line.port, 1 << 40):
            time.sleep(_SETTLE)
            beside = page()
    return f"{beside:.2f} s, {beside / alone:.1f} times the {alone:.2f} s alone"


_SATELLITE = [Wire(50e6, 0.01, delay=0.3, queue=0.1)]

CASES: dict[str, Case] = {
    "video": ("cost 1.6", partial(_stream, _CHAIN, _VIDEO, [])),
    "video-latency": (
        "99.9%, in order, 650 ms, cost 1.35",
        partial(_stream, _CHAIN, _VIDEO, ["--latency=500ms"]),
    ),
    "video-srt": ("for comparison", _srt_on_each_hop),
    "video-satellite": ("100%", partial(_stream, _SATELLITE, _VIDEO, ["--latency=1s"])),
    "clip": ("none", _clip),
    "call": ("cost 2", partial(_stream, [Wire(10e6, 0.01, delay=0.02)], _CALL, [])),
    "ssh-9600": ("1.5 times", partial(_login, 9600)),
    "ssh-64k": ("1.5 times", partial(_login, 64e3)),
    "shell-beside-scp": ("near the line's 13 ms", _shell_beside_copy),
    "wireguard": ("70%, 120 ms", _wireguard),
    "syslog": ("all, in order", _syslog),
    "beside-idle": ("90%", _beside_idle),
    "page": ("2.5 times", _page),
}
