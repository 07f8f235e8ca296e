"""Tunnels, with keys: round trips beside TCP and kcptun, bulk, one-way datagrams, and many connections.

`cases` has the measurements, `line` starts the daemons, `rivals` starts what they are compared with, and
`programs` has the clients and servers.
"""

import argparse
from functools import partial
from pathlib import Path

from tools.bench.cases import run_cases
from tools.bench.tunnels.cases import CASES, compare_round_trips


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the case `rivals` here")


def run(arguments: argparse.Namespace) -> None:
    rivals = CASES["rivals"][0], partial(compare_round_trips, plot=arguments.plot)
    run_cases(CASES | {"rivals": rivals}, arguments.cases)
