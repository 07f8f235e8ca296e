"""Schedule files: every transmission on a line, with when it was sent and when, if ever, it arrived.

The header `link,sent,arrived` is format version 1. A later format will declare itself above its header.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from occnet.errors import UsageError
from occnet.netem.schedules.table import Cell, Format, format_rows, parse_table
from occnet.netem.textfile import error_at, read_file, shown
from occnet.netem.ticks import Floats

SCHEDULE = Format(
    "schedule", 1, {"link": Cell.LINK, "sent": Cell.TIME, "arrived": Cell.TIME_OR_EMPTY}, "a schedule"
)

# A pause between rows that arrive is an outage if it is longer than this many of their usual pauses, and than
# these seconds. Usual is what nine in ten stay within, since rows often come in batches.
_OUTAGE_PAUSES, _SHORTEST_OUTAGE = 4, 0.1
_DELAY_SAMPLES = 15


@dataclass(frozen=True, eq=False)
class LinkSchedule:
    """One link's transmissions in order of sending, ties in the file's order. Seconds; NaN is an erasure."""

    sent: Floats
    arrived: Floats
    origin: str = ""  # the file and line of its first row, for messages

    def passes(self) -> tuple[Floats, Floats]:
        """When the link comes up, and when it goes down again, each time."""
        arriving = ~np.isnan(self.arrived)
        sent, delays = self.sent[arriving], (self.arrived - self.sent)[arriving]
        if not len(sent):
            return sent, sent
        pauses = np.diff(sent)
        usual = float(np.quantile(pauses, 0.9, method="lower")) if len(pauses) else 0.0
        (outages,) = (pauses > max(_SHORTEST_OUTAGE, _OUTAGE_PAUSES * usual)).nonzero()
        return sent[np.append(0, outages + 1)], sent[np.append(outages, -1)] + np.median(delays)


def usual_delay(delays: Floats, around: int) -> float:
    """The median near an index, so that one straggler does not hold up the control packets."""
    start = max(min(around - _DELAY_SAMPLES // 2, len(delays) - _DELAY_SAMPLES), 0)
    near = sorted(delays[start : start + _DELAY_SAMPLES].tolist())
    return float(near[(len(near) - 1) // 2]) if near else 0.0


def parse_schedule(data: bytes, name: str = "the schedule") -> dict[int, LinkSchedule]:
    """The links of one file, by number. Raises only `UsageError`."""
    values, lines = parse_table(data, name, SCHEDULE)
    links, sent, arrived = values.T
    if (early := arrived < sent).any():
        row = int(early.argmax())
        problem = f"the packet arrives at '{arrived.item(row)}', before it is sent at '{sent.item(row)}'"
        raise error_at(name, lines.item(row), problem)
    order = np.lexsort((sent, links))
    numbers, starts = np.unique(links[order], return_index=True)
    return {
        int(number): LinkSchedule(sent[rows], arrived[rows], f"{name}, line {lines[rows].min()}")
        for number, rows in zip(numbers, np.split(order, starts[1:]), strict=True)
    }


def format_schedule(links: Mapping[int, LinkSchedule]) -> str:
    return SCHEDULE.header + "".join(
        format_rows(f"{number},%.6f,%.6f\n", np.column_stack([link.sent, link.arrived]))
        for number, link in links.items()
    )


def join_links(parts: Iterable[Mapping[int, LinkSchedule]]) -> list[LinkSchedule]:
    """The whole line, from the source down. Each link must be in exactly one of the parts."""
    links: dict[int, LinkSchedule] = {}
    for part in parts:
        for number, link in part.items():
            if number in links:
                problem = f"link {number} is also in {links[number].origin}; give each link's rows once"
                raise UsageError(f"{link.origin}: {problem}")
            links[number] = link
    for expected, number in enumerate(sorted(links), 1):
        if number != expected:
            problem = f"link {number} has rows, but link {expected} is missing; give every node's record"
            raise UsageError(f"{links[number].origin}: {problem}")
    return [links[number] for number in sorted(links)]


def read_line(paths: Iterable[Path]) -> list[LinkSchedule]:
    """The line that a schedule file, or the records of its nodes, describe."""
    return join_links(parse_schedule(read_file(path), shown(path)) for path in paths)


def read_link(path: Path, number: int | None, *, from_start: bool = False) -> LinkSchedule:
    """One link of a file. The number may be left out if the file has only one.

    With `from_start`, its times count from the file's earliest row, of any link.
    """
    links = parse_schedule(read_file(path), shown(path))
    if number is None and len(links) == 1:
        (number,) = links
    if number in links:
        link, start = links[number], from_start * min(each.sent.item(0) for each in links.values())
        return LinkSchedule(link.sent - start, link.arrived - start, link.origin)
    listed = ", ".join(map(str, list(links)[:10])) + (", ..." if len(links) > 10 else "")
    if number is None:
        raise UsageError(f"{shown(path)} has links {listed}; say which this node sends on with --link N")
    first = next(iter(links.values()))
    raise UsageError(f"{first.origin} onwards: link {number} is missing; there are rows only for {listed}")
