"""An entry with two links of its own to the exit: sharing them, and keeping one as a backup."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from occnet.lab.testbed.topology import Link, Topology
from tools.bench.cases import Case
from tools.bench.tunnels.line import Program, TunnelLine, ask, tcp_tunnel
from tools.bench.tunnels.real_programs import HOME
from tools.kernel_line import PORT, KernelNetwork, Wire

_WIRE = Wire(20e6, delay=0.01)
_FIRST, _SECOND = (f"10.77.{link}.2:{PORT}" for link in range(2))
_IDLE_SECONDS = 15
_POLL = 0.25


@contextmanager
def _two_links(folder: Path, *flags: str) -> Iterator[tuple[KernelNetwork, TunnelLine]]:
    with (
        KernelNetwork(Topology(("entry", "exit"), (Link(0, 1),) * 2), [_WIRE] * 2) as kernel,
        tcp_tunnel(kernel, folder, entry_flags=flags, exit_flags=[f"--listen=0.0.0.0:{PORT}"]) as line,
    ):
        time.sleep(1)
        yield kernel, line


def _shared(folder: Path) -> str:
    with _two_links(folder, f"--to={_FIRST},{_SECOND}") as (_, line):
        rates = {way: ask(line.inside(0), way, HOME, line.port, 32 << 20) for way in ("upload", "download")}
    return ", ".join(f"{way} {rate / (2 * _WIRE.rate):.0%}" for way, rate in rates.items()) + " of their sum"


def _backup(folder: Path) -> str:
    def bits_on_backup(seconds: float) -> float:
        before = sum(way.offered_bytes for way in kernel.frames(1))
        time.sleep(seconds)
        return 8 * (sum(way.offered_bytes for way in kernel.frames(1)) - before) / seconds

    def seconds_until(is_in_use: bool) -> float:
        start = time.monotonic()
        while (bits_on_backup(_POLL) > _WIRE.rate / 100) != is_in_use and time.monotonic() < start + 20:
            pass
        return time.monotonic() - start

    with (
        _two_links(folder, f"--to={_FIRST}", f"--backup-to={_SECOND}") as (kernel, line),
        Program(line.inside(0), "download", HOME, line.port, 1 << 40),
    ):
        idle = bits_on_backup(_IDLE_SECONDS)
        kernel.cut(0)
        over = seconds_until(is_in_use=True)
        time.sleep(3)
        kernel.mend(0)
        back = seconds_until(is_in_use=False)
    return f"takes over in {over:.1f} s, hands back in {back:.1f} s, and costs {idle:.0f} bit/s while idle"


CASES: dict[str, Case] = {"two-paths": ("80%", _shared), "backup": ("3 s, 5 s, 1,000 bit/s", _backup)}
