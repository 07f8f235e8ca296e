"""Runs one suite of benchmarks. All but `codec` and `transport` need root."""

import argparse
import signal
import sys

from occnet.errors import OccnetError
from tools.bench import (
    codec,
    diode,
    links,
    mesh,
    peers,
    races,
    savings,
    scenarios,
    schedules,
    transport,
    tunnels,
)
from tools.bench.cases import COMPARISON
from tools.releases import checkout


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    parser.add_argument(
        "--against",
        metavar="RELEASE",
        help="run each case in turns with a release such as a945bd3, or a checkout that is built in place",
    )
    parser.add_argument("--pairs", type=int, default=COMPARISON.pairs, metavar="N", help="of such turns")
    suites = parser.add_subparsers(required=True, metavar="SUITE")
    for suite in (peers, links, schedules, scenarios, savings, diode, mesh, tunnels, transport, races, codec):
        summary = (suite.__doc__ or "").splitlines()[0]
        options = suites.add_parser(
            suite.__name__.rpartition(".")[2], help=summary, description=suite.__doc__
        )
        suite.configure(options)
        options.set_defaults(run=suite.run)
    arguments = parser.parse_args()
    if arguments.against and arguments.run in (peers.run, codec.run):
        parser.error("--against is for the suites that have named cases")
    # So that namespaces and files are removed, as after Ctrl-C.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench: stopped"))
    try:
        COMPARISON.against, COMPARISON.pairs = (
            arguments.against and checkout(arguments.against),
            arguments.pairs,
        )
        arguments.run(arguments)
    except OccnetError as error:
        sys.exit(f"bench: {error}")


if __name__ == "__main__":
    main()
