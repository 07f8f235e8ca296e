"""Runs one suite of benchmarks. All but `codec` and `transport` need root."""

import argparse
import signal
import sys

from occnet.errors import OccnetError
from tools.bench import codec, diode, mesh, peers, savings, scenarios, transport, tunnels


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    suites = parser.add_subparsers(required=True, metavar="SUITE")
    for suite in (peers, scenarios, savings, diode, mesh, tunnels, transport, codec):
        summary = (suite.__doc__ or "").splitlines()[0]
        options = suites.add_parser(
            suite.__name__.rpartition(".")[2], help=summary, description=suite.__doc__
        )
        suite.configure(options)
        options.set_defaults(run=suite.run)
    arguments = parser.parse_args()
    # So that namespaces and files are removed, as after Ctrl-C.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench: stopped"))
    try:
        arguments.run(arguments)
    except OccnetError as error:
        sys.exit(f"bench: {error}")


if __name__ == "__main__":
    main()
