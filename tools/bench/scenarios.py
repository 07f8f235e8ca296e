"""Named situations, each with what was measured beside what is aimed for."""

import argparse
import subprocess
import sysconfig
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from occnet.lab.testbed.line import Line, write_noise
from tools.bench.cases import Case, run_cases
from tools.bench.cellular import cellular_trace
from tools.bench.contenders import Trial, tcp
from tools.bench.disturbance import flood, junk
from tools.bench.keys import with_new_key
from tools.bench.watching import watched_folder
from tools.kernel_line import KernelLine, Wire

_MIB = 1 << 20
_SECONDS = 20.0
_FRAME_BITS = 8 * 1510

_RATED = ("--rate=50mbit",)
_ONE_WAY = (*_RATED, "--one-way", "--expect-loss=20%")


def on_kernel(
    folder: Path,
    wires: Sequence[Wire],
    flags: Sequence[str] = (),
    size: int | None = None,
    versus_bbr: bool = False,
    keyed: bool = False,
    routers: Sequence[int] = (),
    black_hole: int | None = None,  # an MTU beyond which the last link drops packets without a word
) -> str:
    with KernelLine(wires) as kernel:
        if black_hole:
            kernel.drop_beyond(len(wires) - 1, black_hole)
        source = write_noise(folder / "sample", size or int(kernel.min_cut * 0.9 * _SECONDS / 8))
        with kernel.occnet(folder / "out", routers=routers, **_options(folder, keyed)) as line:
            goodput = line.measure(source, *flags).goodput
            # Before the nodes stop, since the kernel then answers the last packets with ICMP.
            links = [kernel.counters(link) for link in range(len(wires))]
        result = _share(goodput, kernel.min_cut)
        result += (
            f"; offered {max(link['offered'] / link['carried'] for link in links):.2f} times what was carried"
        )
        if "--one-way" in flags:
            result += f"; {sum(link['upstream'] for link in links)} packets upstream"
        if versus_bbr:
            (folder / "tcp").mkdir()
            bbr = tcp(Trial(kernel, source, folder / "tcp", 2 * _SECONDS), "bbr", per_hop=False) or 0.0
            result += f"; {goodput / max(bbr, 1):.0%} of BBR's {bbr / 1e6:.3g}"
    return result


def on_shims(
    folder: Path,
    specs: list[str],
    back: str,
    size: int,
    cut: float,
    flags: Sequence[str] = (),
    keyed: bool = False,
) -> str:
    return _share(_goodput(folder, specs, back, size, flags, keyed), cut)


def reordering(folder: Path, flags: Sequence[str]) -> str:
    specs = "delay 30ms", "delay 30ms 20ms reorder 25% duplicate 5%"
    orderly, shuffled = (_goodput(folder, [spec] * 3, "delay 30ms", 32 * _MIB, flags) for spec in specs)
    return f"{shuffled / 1e6:.1f} Mbit/s, {shuffled / orderly:.1%} of the same line in order"


def on_trace(folder: Path, trace: Path) -> str:
    """The trace begins with the first packet, so its chances are counted from then until the end."""
    chances = [int(word) / 1000 for word in trace.read_text().split()]
    size = int(sum(chance < _SECONDS for chance in chances) * 1500 * 0.85)
    with Line(["loss 5%"], folder / "out") as line:
        measured = line.measure(write_noise(folder / "sample", size), "--trace", trace)
    cut = sum(chance < measured.seconds for chance in chances) * 1500 * 8 * 0.95 / measured.seconds
    return _share(measured.goodput, cut)


def cellular(folder: Path) -> str:
    chances = cellular_trace(1, 2 * _SECONDS, spread=1.0, gaps=0.1)
    (trace := folder / "trace").write_text("".join(f"{round(1000 * chance)}\n" for chance in chances))
    return on_trace(folder, trace)


def steps(folder: Path) -> str:
    """What the link carries in the fourth second after each change."""
    shares = []
    with KernelLine([Wire(loss=0.01)] * 2) as kernel, kernel.occnet(folder / "out") as line:
        line.send(write_noise(folder / "sample", 128 * _MIB))
        time.sleep(3)
        for wire in (Wire(loss=0.2), Wire(loss=0.01), Wire(25e6, 0.01), Wire(loss=0.01)):
            kernel.change(1, wire)
            time.sleep(3)
            before, started = kernel.counters(1), time.monotonic()
            time.sleep(1)
            after, elapsed = kernel.counters(1), time.monotonic() - started
            offered, carried = (after[what] - before[what] for what in ("offered", "carried"))
            shares.append(
                f"{carried * _FRAME_BITS / elapsed / wire.rate:.0%} (offered {offered / carried:.2f})"
            )
    return f"of the link's rate: {', '.join(shares)}"


def beside_cubic(folder: Path, wires: Sequence[Wire] = (Wire(),)) -> str:
    """The nodes between the wires are routers."""
    source, shares = write_noise(folder / "sample", 128 * _MIB), []
    (folder / "tcp").mkdir()
    with KernelLine(wires) as kernel, kernel.occnet(folder / "out", routers=range(1, len(wires))) as line:
        trial = Trial(kernel, source, folder / "tcp", _SECONDS)
        competitor = threading.Thread(target=lambda: shares.append(tcp(trial, "cubic", per_hop=False) or 0.0))
        competitor.start()
        sender = line.send(source)
        competitor.join()
        progress = sender.all("progress")[-1]
    ours = 8 * progress["bytes"] / progress["seconds"]
    return f"cubic gets {shares[0] / 1e6:.1f} Mbit/s and occnet {ours / 1e6:.1f}"


def small_file(folder: Path) -> str:
    specs, source = ["loss 20% delay 25ms"] * 4, write_noise(folder / "sample", 10_000)
    with Line(specs, folder / "out", back=specs) as line:
        seconds = median(line.measure(source, f"--name={run}").seconds for run in range(11))
    return f"{seconds:.2f} s at the median"


def keys(folder: Path) -> str:
    source, goodputs = write_noise(folder / "sample", 64 * _MIB), []
    for keyed in (False, True):
        with (
            KernelLine([Wire(loss=0.2)] * 4) as kernel,
            kernel.occnet(folder / str(keyed), **_options(folder, keyed)) as line,
        ):
            goodputs.append(line.measure(source, *_RATED).goodput)
    return f"{goodputs[1] / 1e6:.1f} Mbit/s, {goodputs[1] / goodputs[0]:.1%} of the goodput without"


def many_files(folder: Path) -> str:
    for number in range(20_000):
        (subfolder := folder / "tree" / str(number // 200)).mkdir(parents=True, exist_ok=True)
        write_noise(subfolder / str(number), 1000)
    with Line(["loss 10%"] * 3, folder / "out") as line:
        seconds = line.measure(folder / "tree").seconds
        with subprocess.Popen(["tar", "c", "-C", folder, "tree"], stdout=subprocess.PIPE) as tar:
            assert tar.stdout
            piped = line.measure("-", stdin=tar.stdout.fileno()).seconds
    return f"{seconds:.1f} s, {seconds / piped:.1f} times a tar pipe into one file"


def standard_library(folder: Path) -> str:
    library = Path(sysconfig.get_path("stdlib"))
    with Line(["loss 10%"] * 3, folder / "out") as line:
        measured = line.measure(library)
    same = (
        subprocess.run(["diff", "-rq", "--no-dereference", library, folder / "out" / library.name]).returncode
        == 0
    )
    found = "nothing" if same else "DIFFERENCES"
    return f"{measured.size >> 20} MiB in {measured.seconds:.1f} s; diff -r finds {found}"


def thin_return(limit: int, links: int = 1, keyed: bool = False) -> Case:
    forward, back = ["loss 1% rate 20mbit delay 20ms"] * links, f"rate 20kbit delay 20ms limit {limit}"
    return "15 Mbit/s", partial(on_shims, specs=forward, back=back, size=64 * _MIB, cut=19.8e6, keyed=keyed)


_SHALLOW = Wire(1e9), Wire(limit=7600, burst=3100)
_BELOW_SHALLOW = "--rate=40mbit", "--one-way", "--expect-loss=0%"
_JITTERY = "loss 10% delay 300ms 76ms"
_DELAYED = "loss 10% delay 80ms"
_BURSTY = "--rate=50mbit", "--one-way", "--expect-loss=10%", "--expect-outage=200ms"

SCENARIOS: dict[str, Case] = {
    "rated": ("34 Mbit/s", partial(on_kernel, wires=[Wire(loss=0.2)] * 4, flags=_RATED, size=64 * _MIB)),
    "one-way": ("32 Mbit/s", partial(on_kernel, wires=[Wire(loss=0.2)] * 8, flags=_ONE_WAY, size=64 * _MIB)),
    **{
        f"{rate}mbit-{loss}%": (
            "80%" if loss == 20 else "93% of BBR",
            partial(on_kernel, wires=[Wire(rate * 1e6, loss / 100)] * 4, versus_bbr=loss < 20),
        )
        for rate in (50, 1, 300)
        for loss in (20, 2, 0)
    },
    "unequal": (
        "80%",
        partial(on_kernel, wires=[Wire(100e6, 0.02), Wire(20e6, 0.2), Wire(50e6, 0.1), Wire(30e6, 0.2)]),
    ),
    "80ms": (
        "70%",
        partial(on_shims, specs=[f"{_DELAYED} rate 50mbit"] * 3, back=_DELAYED, size=96 * _MIB, cut=45e6),
    ),
    "300ms": (
        "60%",
        partial(
            on_shims,
            specs=["loss 10% delay 300ms rate 50mbit"],
            back="loss 10% delay 300ms",
            size=72 * _MIB,
            cut=45e6,
        ),
    ),
    **{
        f"keyed-{links}": (
            "86%",
            partial(on_kernel, wires=[Wire(loss=0.2)] * links, size=32 * _MIB, keyed=True),
        )
        for links in (4, 8)
    },
    "shallow": ("38 Mbit/s", partial(on_kernel, wires=_SHALLOW, routers=[1], size=64 * _MIB)),
    "shallow-one-way": (
        "arrives",
        partial(on_kernel, wires=_SHALLOW, routers=[1], size=16 * _MIB, flags=_BELOW_SHALLOW),
    ),
    "black-hole": ("80%", partial(on_kernel, wires=[Wire(loss=0.02)] * 2, size=32 * _MIB, black_hole=1280)),
    **{f"thin-{limit}": thin_return(limit) for limit in (10, 100, 1000)},
    "thin-relays": thin_return(100, links=3, keyed=True),
    "ordered-jitter": (
        "75%",
        partial(on_shims, specs=[f"{_JITTERY} rate 10mbit"], back=_JITTERY, size=24 * _MIB, cut=10e6),
    ),
    "128kbit": (
        "80%",
        partial(on_shims, specs=["rate 128kbit delay 20ms"], back="", size=300_000, cut=128e3),
    ),
    "cellular": ("85%", cellular),
    "steps": ("followed in 3 s", steps),
    "cubic": ("a third for cubic", beside_cubic),
    "cubic-router": ("a third for cubic", partial(beside_cubic, wires=[Wire(1e9), Wire()])),
    "cubic-shallow": ("a third for cubic", partial(beside_cubic, wires=_SHALLOW)),
    "small-file": ("1 s", small_file),
    "reordering": ("95%", partial(reordering, flags=_RATED)),
    "reordering-one-way": ("95%", partial(reordering, flags=(*_RATED, "--one-way", "--expect-loss=0%"))),
    "jitter": (
        "70%",
        partial(
            on_shims,
            specs=["loss 20% delay 100ms 80ms limit 10000"] * 4,
            back="",
            size=64 * _MIB,
            cut=40e6,
            flags=_ONE_WAY,
        ),
    ),
    "bursts": (
        "65%",
        partial(
            on_shims, specs=["loss gemodel 1.11% 10%"] * 4, back="", size=48 * _MIB, cut=45e6, flags=_BURSTY
        ),
    ),
    "keys": ("98%", keys),
    "junk": ("80%", junk),
    "flood": ("80%", flood),
    "many-files": ("3 times", many_files),
    "stdlib": ("nothing", standard_library),
    "watch": ("all, and 2 s", watched_folder),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=" ".join(SCENARIOS).replace("%", "%%"))
    parser.add_argument(
        "--trace", type=Path, action="append", default=[], help="also run this Mahimahi trace"
    )


def run(arguments: argparse.Namespace) -> None:
    traces = {trace.name: ("85%", partial(on_trace, trace=trace)) for trace in arguments.trace}
    run_cases(SCENARIOS | traces, [*arguments.names, *traces])


def _goodput(
    folder: Path, specs: list[str], back: str, size: int, flags: Sequence[str], keyed: bool = False
) -> float:
    with Line(
        specs, folder / "out", back=[back] * len(specs), **_options(folder, keyed, "--timeout=10s")
    ) as line:
        return line.measure(write_noise(folder / "sample", size), f"--name={time.time_ns()}", *flags).goodput


def _options(folder: Path, keyed: bool, *flags: str) -> dict[str, Any]:
    return with_new_key(folder, *flags) if keyed else {"flags": flags}


def _share(goodput: float, cut: float) -> str:
    return f"{goodput / 1e6:.3g} Mbit/s, {goodput / cut:.0%} of the min-cut"
