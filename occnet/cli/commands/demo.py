"""`occnet demo`: one transfer over a lossy chain, or over two paths, of real processes on this machine."""

import argparse
import filecmp
import tempfile
from pathlib import Path

from occnet.cli.display.output import print_json, say
from occnet.cli.options import parse_path
from occnet.cli.parsing import checked
from occnet.errors import TransferError
from occnet.lab.testbed.line import Line, end_to_end_limit, min_cut, write_noise
from occnet.lab.testbed.path_cut import PATHS, Interval, PathCut
from occnet.units import format_rate, format_size, format_time

_LINKS = 4
_LOSS = 0.2
_RATE = 50e6
_SAMPLE_SIZE = 24 << 20
_MESH_SAMPLE_SIZE = 56 << 20
# Compression would let the goodput pass the limits that it is shown beside.
_SEND_FLAGS = ("--name=copy", "--compress=off")
_BAR_WIDTH = 30
_PATH_MARKS = "#="


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Start three relays and a receiver on loopback, send a file through them with 20%\n"
        "loss each way on every link, verify it, and show the goodput beside its limits."
    )
    parser.epilog = "examples:\n  occnet demo\n  occnet demo holiday.mp4\n  occnet demo --mesh"
    parser.add_argument(
        "file", nargs="?", type=checked(parse_path), metavar="FILE", help="default: random bytes"
    )
    parser.add_argument("--mesh", action="store_true", help="instead, use two paths, and cut one on the way")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run(arguments: argparse.Namespace) -> int:
    if arguments.file and not arguments.file.is_file():
        raise TransferError(f"{arguments.file} is not a file")
    show, size = (_show_paths, _MESH_SAMPLE_SIZE) if arguments.mesh else (_show_line, _SAMPLE_SIZE)
    with tempfile.TemporaryDirectory(prefix="occnet-demo-") as folder:
        source = arguments.file or write_noise(Path(folder, "sample"), size)
        show(source.absolute(), Path(folder, "out"), arguments.json)
    return 0


def _show_line(source: Path, out: Path, as_json: bool) -> None:
    size, lossy = source.stat().st_size, [f"loss {_LOSS:.0%}"] * _LINKS
    if not as_json:
        say(
            f"Sending {format_size(size)} over {_LINKS} links of {format_rate(_RATE)} that "
            f"each lose {_LOSS:.0%}:"
        )
        say("sender > relay > relay > relay > receiver")
    with Line(lossy, out, back=lossy) as line:
        measured = line.measure("--rate", f"{_RATE:.0f}bit", *_SEND_FLAGS, source)
        kernel = line.statistics()[0]["kernel"]
    _compare(source, out)
    cut, limit = min_cut(_RATE, _LOSS), end_to_end_limit(_RATE, _LOSS, _LINKS)
    start_up, transfer = measured.start_up, measured.seconds - measured.start_up
    goodput = 8 * size / transfer
    if as_json:
        figures = {"goodput_bps": measured.goodput, "min_cut_bps": cut, "end_to_end_limit_bps": limit}
        figures |= {"start_up_seconds": start_up, "transfer_goodput_bps": goodput}
        print_json("result", bytes=size, seconds=measured.seconds, **figures, verified=True, kernel=kernel)
        return
    print(f"\n`send` took {format_time(start_up)} to start, on the {kernel} kernel.")
    print(f"The file was there, verified, {format_time(transfer)} after that:\n")
    for label, rate in (
        ("min-cut", cut),
        ("occnet's goodput", goodput),
        ("end-to-end limit", limit),
    ):
        print(
            f"  {label:17} {format_rate(rate):>12} {rate / cut:5.0%}  {'#' * round(_BAR_WIDTH * rate / cut)}"
        )
    print("\nNo protocol whose relays only forward, TCP included, can pass the end-to-end limit.")


def _show_paths(source: Path, out: Path, as_json: bool) -> None:
    size, cut, intervals = source.stat().st_size, sum(path.rate for path in PATHS), list[Interval]()
    if not as_json:
        _draw_paths(size)
    with PathCut(out) as network:
        for interval in network.transfer(*_SEND_FLAGS, source):
            if not as_json:
                _draw_interval(interval, intervals[-1] if intervals else None, cut)
            intervals.append(interval)
        kernel = network.statistics()[0]["kernel"]
    _compare(source, out)
    seconds = network.done["with_start_up"]
    if as_json:
        figures = {"bytes": size, "seconds": seconds, "goodput_bps": 8 * size / seconds, "min_cut_bps": cut}
        timeline = [
            {"seconds": each.end, "path_goodput_bps": each.goodputs, "cut": each.is_cut} for each in intervals
        ]
        print_json("result", **figures, verified=True, kernel=kernel, intervals=timeline)
        return
    print(f"\nVerified after {format_time(seconds)}, start-up included, on the {kernel} kernel.")
    if any(each.is_cut for each in intervals):
        print("Any path's packets count, so the paths add up, and neither depends on the other.")
    else:
        print("The transfer was over before a path could be cut; try a larger file.")


def _draw_paths(size: int) -> None:
    upper, lower = (
        f"+--> {path.name:8} {format_rate(path.rate)}, {path.loss:3.0%} loss, {1000 * path.delay:2.0f} ms --+"
        for path in PATHS
    )
    print(f"Sending {format_size(size)} over two paths at once:\n")
    print(f"{'':11}{upper}\n  sender --+{'':{len(upper) - 2}}+--> receiver\n{'':11}{lower}\n", flush=True)


def _draw_interval(interval: Interval, earlier: Interval | None, cut: float) -> None:
    if earlier is None:
        names = (f"{mark} {path.name}" for path, mark in zip(PATHS, _PATH_MARKS, strict=True))
        print(f"{'time':>6}{''.join(f'{name:>12}' for name in names)}{'together':>10}  Mbit/s")
    elif interval.is_cut != earlier.is_cut:
        print(f"{'':8}--- the {PATHS[0].name} link is {'cut' if interval.is_cut else 'mended'} ---")
    rates = interval.goodputs
    scale = _BAR_WIDTH / max(cut, sum(rates))
    bar = "".join(mark * round(scale * rate) for mark, rate in zip(_PATH_MARKS, rates, strict=True))
    figures = "".join(f"{rate / 1e6:12.1f}" for rate in rates)
    print(f"{interval.end:4.1f} s{figures}{sum(rates) / 1e6:10.1f}  {bar}".rstrip(), flush=True)


def _compare(source: Path, out: Path) -> None:
    if not filecmp.cmp(source, out / "copy", shallow=False):
        raise TransferError("the copy differs from the source")
