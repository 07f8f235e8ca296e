"""What is measured of a tunnel. The kernel line has four links of 50mbit that lose 10% each way."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from occnet.units import format_size
from tools.bench.cases import Case
from tools.bench.tunnels.line import Program, TunnelLine, ask, tcp_tunnel
from tools.bench.tunnels.rivals import RIVALS, SERVER_PORT
from tools.kernel_line import KernelLine, Wire

_LINKS = 4
_WIRES = [Wire(50e6, 0.1)] * _LINKS
_FAR = ["loss 10% delay 25ms"] * _LINKS
_BULK_SIZE = 64 << 20
_ENDLESS = 1 << 40
_HOME = "127.0.0.1"


def _percentiles(times: Sequence[float]) -> str:
    median, tail = np.percentile(times, [50, 99]) * 1000
    return f"{median:.1f} and {tail:,.0f} ms (of {len(times):,})"


def _near_round_trips(folder: Path) -> list[float]:
    with KernelLine(_WIRES) as kernel, tcp_tunnel(kernel, folder) as line:
        times: list[float] = ask(line.inside(0), "round_trips", _HOME, line.port, 1000, 10, 0)
    return times


def compare_round_trips(folder: Path, plot: Path | None = None) -> str:
    results = {"occnet": _near_round_trips(folder)}
    for name, start in RIVALS.items():
        with (
            KernelLine(_WIRES) as kernel,
            Program(kernel.inside(_LINKS), "server", "0.0.0.0", SERVER_PORT) as server,
        ):
            server.answer()
            results[name] = ask(kernel.inside(0), "round_trips", *start(kernel), 1000, 10, 0)
    if plot:
        from tools.bench.tunnels.chart import draw

        draw(results, plot)
    return "; ".join(f"{name} {_percentiles(times)}" for name, times in results.items())


def _far_round_trips(beside: str | None, folder: Path) -> str:
    with tcp_tunnel(_FAR, folder) as line, ExitStack() as stack:
        if beside:
            stack.enter_context(Program([], beside, _HOME, line.port, _ENDLESS))
            time.sleep(2)
        clients = [
            stack.enter_context(Program([], "round_trips", _HOME, line.port, 100, 15, 0.01)) for _ in range(3)
        ]
        return _percentiles([each for client in clients for each in client.answer()])


def _bulk(direction: str, folder: Path) -> str:
    with KernelLine(_WIRES) as kernel, tcp_tunnel(kernel, folder) as line:
        goodput = ask(line.inside(0), direction, _HOME, line.port, _BULK_SIZE)
    return f"{goodput / 1e6:.1f} Mbit/s, {goodput / kernel.min_cut:.1%} of the min-cut"


def _one_way(count: int, per_second: float, folder: Path) -> str:
    flags = ["--one-way", "--rate", "20mbit", "--expect-loss", "10%"]
    with (
        KernelLine(_WIRES) as kernel,
        Program(kernel.inside(_LINKS), "time_datagrams", 3) as sink,
        TunnelLine(kernel, folder, f"udp:{_HOME}:{sink.answer()}", entry_flags=flags) as line,
    ):
        ask(line.inside(0), "send_datagrams", line.port, count, per_second, 1000)
        delays = [delay for _, delay in sink.answer()]
    median, most = np.percentile(delays, [50, 100]) * 1000
    return f"{len(delays):,} of {count:,}; median {median:.0f} ms, at most {most:.0f} ms"


def _connections(folder: Path) -> str:
    with tcp_tunnel([""] * 2, folder) as line:
        crowd = ask([], "at_once", _HOME, line.port, 500)
        seconds = ask([], "in_turn", _HOME, line.port, 5_000)
        early = _resident(line)
        seconds += ask([], "in_turn", _HOME, line.port, 45_000)
        growth = max(after - before for before, after in zip(early, _resident(line), strict=True))
    return (
        f"500 at once in {crowd:.1f} s; 50,000 in {seconds:.0f} s; after the first 5,000 no node grew "
        f"by more than {format_size(max(0, growth))}"
    )


def _resident(line: TunnelLine) -> list[int]:
    statuses = (Path(f"/proc/{node.process.pid}/status").read_text() for node in line.nodes.values())
    return [int(status.split("VmRSS:")[1].split()[0]) << 10 for status in statuses]


def _idle(folder: Path) -> str:
    seconds = 30
    with (
        KernelLine(_WIRES) as kernel,
        tcp_tunnel(kernel, folder) as line,
        Program(line.inside(0), "round_trips", _HOME, line.port, 1, 600, 600),
    ):
        time.sleep(4)
        before = [kernel.counters(link) for link in range(_LINKS)]
        time.sleep(seconds)
        after = [kernel.counters(link) for link in range(_LINKS)]
    counts = (
        new[way] - old[way] for old, new in zip(before, after, strict=True) for way in ("offered", "upstream")
    )
    return f"at most {max(counts)} packets in {seconds} s on a link, each way, with a connection open"


CASES: dict[str, Case] = {
    "near": ("10 and 40 ms", lambda folder: _percentiles(_near_round_trips(folder))),
    "rivals": ("the least 99th percentile", compare_round_trips),
    "far": ("99th percentile 250 ms", partial(_far_round_trips, None)),
    "far-upload": ("99th percentile 400 ms", partial(_far_round_trips, "upload")),
    "far-download": ("99th percentile 400 ms", partial(_far_round_trips, "download")),
    "upload": ("85%", partial(_bulk, "upload")),
    "download": ("85%", partial(_bulk, "download")),
    "one-way-busy": ("99.9%, within 100 ms", partial(_one_way, 5_000, 500)),
    "one-way-sparse": ("99.9%, within 100 ms", partial(_one_way, 30, 1)),
    "connections": ("flat memory", _connections),
    "idle": ("a packet every few seconds", _idle),
}
