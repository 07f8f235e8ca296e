"""`occnet schedule`: the schedule of a real line, from what its nodes have recorded."""

import argparse
import os

import numpy as np

from occnet.cli.options import parse_path
from occnet.cli.parsing import checked
from occnet.errors import UsageError
from occnet.lab.results import check_writable, write_file
from occnet.netem.schedules.clocks import Basis
from occnet.netem.schedules.joining import JoinedLink, join_line
from occnet.netem.schedules.schedule import format_schedule
from occnet.netem.textfile import shown

_DESCRIPTION = """\
Make a schedule of real links. For each link, give the file from --record at
the node that sends on it, and then the file from --record-arrivals at the next
node. Their clocks may differ and drift: the quickest packets show by how much."""

_EXAMPLES = """\
examples:
  occnet schedule sent.csv arrivals.csv -o field.csv
  occnet schedule station.csv hill-in.csv hill-out.csv base.csv -o field.csv"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SENT ARRIVALS [SENT ARRIVALS ...] -o FILE"
    parser.description, parser.epilog = _DESCRIPTION, _EXAMPLES
    path = checked(parse_path)
    parser.add_argument("files", nargs="+", type=path, metavar="FILE", help="two for each link")
    parser.add_argument("-o", dest="output", type=path, metavar="FILE", required=True, help="the schedule")


def run(arguments: argparse.Namespace) -> int:
    files, output = arguments.files, arguments.output
    if len(files) % 2:
        raise UsageError("give two files for each link: from --record, and then from --record-arrivals")
    check_writable(output)
    links = join_line(zip(files[::2], files[1::2], strict=True))
    if os.path.exists(output) and any(os.path.samefile(output, file) for file in files):
        raise UsageError(f"-o would overwrite the recording {shown(output)}; name another file")
    write_file(output, format_schedule({link.number: link.rows for link in links}).encode())
    for link in links:
        print(*_describe(link), sep="\n  ")
    return 0


def _describe(link: JoinedLink) -> list[str]:
    sent, arrived, clocks = link.rows.sent, link.rows.arrived, link.clocks
    lines = [
        f"link {link.number}: {len(sent)} packets in {np.ptp(sent):.1f} s, "
        f"{np.isnan(arrived).mean():.1%} lost, median delay {1e3 * np.nanmedian(arrived - sent):.1f} ms",
        f"least delay {1e3 * clocks.least_delay:.1f} ms ({clocks.basis.value})",
    ]
    if clocks.basis is not Basis.CLOCKS:
        lines.append(f"the far clock is off by {clocks.offset:+.3f} s")
    if gained := clocks.drift * np.ptp(sent):
        lines.append(
            f"a drift of {1e6 * clocks.drift:+.0f} ppm, {1e3 * gained:+.0f} ms in all, was taken out"
        )
    if link.left_out:
        lines.append(f"left out: {link.left_out} packets, of which the arrivals cannot tell")
    return lines
