"""Tunnels, with keys: round trips, bulk, real programs, several paths, and speed beside other tunnels.

`cases`, `everyday`, `paths` and `speed` have the measurements. `line` starts the daemons, `rivals` what they
are compared with, and `programs` and `real_programs` the clients and servers.
"""

import argparse
from functools import partial
from pathlib import Path

from tools.bench.cases import Case, run_cases
from tools.bench.tunnels import cases, everyday, paths, speed
from tools.releases import RELEASES


def _all_cases(plot: Path | None = None, release: str = RELEASES[-1]) -> dict[str, Case]:
    rivals = cases.CASES["rivals"][0], partial(cases.compare_round_trips, plot=plot)
    return cases.CASES | {"rivals": rivals} | everyday.CASES | paths.CASES | speed.cases(release)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of {', '.join(_all_cases())} (default: all)"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the case `rivals` here")
    parser.add_argument(
        "--release", default=RELEASES[-1], help="a release, or a checkout that is built in place"
    )


def run(arguments: argparse.Namespace) -> None:
    run_cases(_all_cases(arguments.plot, arguments.release), arguments.cases)
