"""Where the processor is the limit: beside an older release and beside kcptun, in turns, as medians."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from tools.bench.cases import Case
from tools.bench.contenders import await_listener
from tools.bench.tunnels.line import Program, ask, tcp_tunnel
from tools.bench.tunnels.real_programs import HOME
from tools.kernel_line import KernelLine, Wire
from tools.releases import checkout

_TURNS = 3
_SIZE = 96 << 20
_WAYS = "upload", "download"
_KCPTUN = "-mode fast3 -crypt aes -nocomp -datashard 0 -parityshard 0 -sndwnd 2048 -rcvwnd 2048"
_KCPTUN_PORTS = 4000, 4001

Measure = Callable[[Path], float]


def _rate(prefix: list[str], port: int) -> float:
    return len(_WAYS) / sum(1e6 / float(ask(prefix, way, HOME, port, _SIZE)) for way in _WAYS)


def _bulk(folder: Path, release: Path | None = None) -> float:
    with tcp_tunnel([""], folder, release=release) as line:
        return _rate([], line.port)


def _kcptun(folder: Path) -> float:
    """On the loopback of a namespace, whose end stops it."""
    far, near = _KCPTUN_PORTS
    with KernelLine([Wire()]) as kernel, Program(kernel.inside(0), "server", HOME, 0) as server:
        kernel.spawn(0, "kcptun-server", f"-l={HOME}:{far}", f"-t={HOME}:{server.answer()}", *_KCPTUN.split())
        kernel.spawn(0, "kcptun-client", f"-l={HOME}:{near}", f"-r={HOME}:{far}", *_KCPTUN.split())
        for port in _KCPTUN_PORTS:
            await_listener(kernel, 0, port)
        return _rate(kernel.inside(0), near)


def _round_trip(loss: float, folder: Path, release: Path | None = None) -> float:
    with KernelLine([Wire(50e6, loss)] * 4) as kernel, tcp_tunnel(kernel, folder, release=release) as line:
        time.sleep(0.5)
        return 1000 * float(median(ask(line.inside(0), "round_trips", HOME, line.port, 1000, 4, 0)))


def _in_turns(ours: Measure, theirs: Measure, unit: str, folder: Path) -> str:
    own, other = map(median, zip(*[(ours(folder), theirs(folder)) for _ in range(_TURNS)], strict=True))
    ratio = other / own if unit == "ms" else own / other
    return f"{own:.1f} {unit} beside {other:.1f}: {ratio:.2f} times as fast"


def cases(release: str) -> dict[str, Case]:
    def beside_release(measure: Callable[..., float], unit: str, folder: Path) -> str:
        return _in_turns(measure, partial(measure, release=checkout(release)), unit, folder)

    return {
        "bulk-release": ("3 times", partial(beside_release, _bulk, "Mbit/s")),
        "bulk-kcptun": ("1.4 times", partial(_in_turns, _bulk, _kcptun, "Mbit/s")),
        "round-trip-release": ("1.8 times", partial(beside_release, partial(_round_trip, 0.0), "ms")),
        "keystrokes-release": ("no slower", partial(beside_release, partial(_round_trip, 0.1), "ms")),
    }
