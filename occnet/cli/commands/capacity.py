"""`occnet capacity`: the most that any code could have carried over a schedule."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from occnet.cli.display.output import print_json
from occnet.lab.extra import require
from occnet.lab.results import check_picture
from occnet.netem.schedules.capacity import flow_arrivals
from occnet.netem.schedules.schedule import LinkSchedule, read_line

_DESCRIPTION = """\
Give the exact capacity of a schedule: the most packets that any code could
carry from the source to the receiver, with these losses, delays and
reorderings.

A schedule is CSV with the header link,sent,arrived and one row per packet.
Links count from 1 at the source, times are seconds, and an empty `arrived` is
a packet that was erased. `occnet schedule` makes one from real links."""

_EXAMPLES = """\
examples:
  occnet capacity schedule.csv --plot schedule.png
  occnet capacity sender.csv relay1.csv relay2.csv --json"""

_HEADINGS = ("link", "sent", "arrived", "erased", "overtaken", "capacity so far")


class _LinkSummary(NamedTuple):
    """One row of the table."""

    link: int
    sent: int
    arrived: int
    overtaken: int  # arrived after a packet that was sent later
    capacity: int  # of the line from the source to this link's far end


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a schedule, or the records of a line in any order",
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw it, as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        check_picture(arguments.plot)
        require("matplotlib", "--plot")
    links = read_line(arguments.files)
    flows = flow_arrivals(links)
    summaries = [
        _summarise(number, link, len(flow))
        for number, (link, flow) in enumerate(zip(links, flows, strict=True), 1)
    ]
    if arguments.json:
        print_json("result", capacity=summaries[-1].capacity, links=[row._asdict() for row in summaries])
    else:
        _print_table(summaries)
    if arguments.plot:
        from occnet.lab.plots.charts import save
        from occnet.lab.plots.schedule_chart import schedule_chart

        save(schedule_chart(links, flows), arguments.plot)
    return 0


def _summarise(number: int, link: LinkSchedule, capacity: int) -> _LinkSummary:
    arrivals = link.arrived[~np.isnan(link.arrived)]
    earliest_from_here_on = np.minimum.accumulate(arrivals[::-1])[::-1]
    overtaken = int(np.count_nonzero(arrivals > earliest_from_here_on))
    return _LinkSummary(number, len(link.sent), len(arrivals), overtaken, capacity)


def _print_table(summaries: list[_LinkSummary]) -> None:
    table: list[tuple[str, ...]] = [_HEADINGS]
    for link, sent, arrived, overtaken, capacity in summaries:
        erased = f"{1 - arrived / sent:.1%}"
        table.append((str(link), str(sent), str(arrived), erased, str(overtaken), str(capacity)))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    capacity = summaries[-1].capacity
    print(f"\ncapacity: {capacity} packet{'' if capacity == 1 else 's'}")
