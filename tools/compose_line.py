"""Writes the compose file for a topology file, or for a line with one link for each argument.

A link is a netem spec ('' for a clean link), trace=FILE[,SPEC] or schedule=FILE. A spec applies in both
directions. With no links, this writes docker-compose.yml as it is committed. It needs only the standard
library.

    python3 -m tools.compose_line 'loss 5%' 'delay 40ms loss 20%' 'trace=lte.down,loss 2%' -o line.yml
    python3 -m tools.compose_line --topology examples/diamond.toml -o diamond.yml
"""

import argparse
import os
import sys
from pathlib import Path

from occnet.errors import UsageError
from occnet.lab.testbed.compose_file import DEFAULT_LINKS, compose_file, line_of, parse_link
from occnet.lab.testbed.topology_file import read_topology

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("links", nargs="*", metavar="LINK")
    parser.add_argument("--topology", type=Path, metavar="FILE", help="instead of a line")
    parser.add_argument("--times", type=int, default=1, metavar="N", help="repeat the links N times")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="instead of stdout")
    arguments = parser.parse_args()
    if arguments.topology and (arguments.links or arguments.times != 1):
        parser.error("--topology takes no LINK and no --times")
    context = os.path.relpath(ROOT, arguments.output.resolve().parent if arguments.output else None)
    try:
        links = [parse_link(link) for link in arguments.links or DEFAULT_LINKS] * min(arguments.times, 1000)
        text = compose_file(
            read_topology(arguments.topology) if arguments.topology else line_of(links), context
        )
        arguments.output.write_text(text) if arguments.output else sys.stdout.write(text)
    except (UsageError, OSError) as error:
        parser.exit(2, f"compose_line: {error}\n")


if __name__ == "__main__":
    main()
