"""`occnet demo`: one transfer over a lossy chain of real processes on this machine."""

import argparse
import filecmp
import tempfile
from pathlib import Path

from occnet.cli.display.output import print_json, say
from occnet.cli.options import parse_path
from occnet.cli.parsing import checked
from occnet.errors import TransferError
from occnet.lab.testbed.line import Line, end_to_end_limit, min_cut, write_noise
from occnet.units import format_rate, format_size, format_time

_LINKS = 4
_LOSS = 0.2
_RATE = 50e6
_SAMPLE_SIZE = 24 << 20
_BAR_WIDTH = 30


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Start three relays and a receiver on loopback, send a file through them with 20%\n"
        "loss each way on every link, verify it, and show the goodput beside its limits."
    )
    parser.epilog = "examples:\n  occnet demo\n  occnet demo holiday.mp4"
    parser.add_argument(
        "file", nargs="?", type=checked(parse_path), metavar="FILE", help="default: random bytes"
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run(arguments: argparse.Namespace) -> int:
    if arguments.file and not arguments.file.is_file():
        raise TransferError(f"{arguments.file} is not a file")
    with tempfile.TemporaryDirectory(prefix="occnet-demo-") as folder:
        source = arguments.file or write_noise(Path(folder, "sample"), _SAMPLE_SIZE)
        size, lossy = source.stat().st_size, [f"loss {_LOSS:.0%}"] * _LINKS
        if not arguments.json:
            say(
                f"Sending {format_size(size)} over {_LINKS} links of {format_rate(_RATE)} "
                f"that each lose {_LOSS:.0%}:"
            )
            say("sender > relay > relay > relay > receiver")
        with Line(lossy, Path(folder, "out"), back=lossy) as line:
            measured = line.measure("--rate", f"{_RATE:.0f}bit", "--name", "copy", source.absolute())
            kernel = line.statistics()[0]["kernel"]
        if not filecmp.cmp(source, Path(folder, "out", "copy"), shallow=False):
            raise TransferError("the copy differs from the source")
    cut, limit = min_cut(_RATE, _LOSS), end_to_end_limit(_RATE, _LOSS, _LINKS)
    if arguments.json:
        figures = {"goodput_bps": measured.goodput, "min_cut_bps": cut, "end_to_end_limit_bps": limit}
        print_json("result", bytes=size, seconds=measured.seconds, **figures, verified=True, kernel=kernel)
        return 0
    print(f"\nVerified after {format_time(measured.seconds)}, start-up included, on the {kernel} kernel.\n")
    for label, rate in (
        ("min-cut", cut),
        ("occnet's goodput", measured.goodput),
        ("end-to-end limit", limit),
    ):
        print(
            f"  {label:17} {format_rate(rate):>12} {rate / cut:5.0%}  {'#' * round(_BAR_WIDTH * rate / cut)}"
        )
    print("\nNo protocol whose relays only forward, TCP included, can pass the end-to-end limit.")
    return 0
