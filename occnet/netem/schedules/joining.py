"""Makes the schedule of a real line, from what each node has sent and what the next one has heard.

Packets are matched by their numbers, and `clocks` relates the two ends of each link. A relay writes both of
its files by one clock, so each link's times can be carried back, link by link, to the first node's.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from occnet.errors import UsageError
from occnet.netem.schedules.arrivals import Arrivals, read_arrivals
from occnet.netem.schedules.clocks import ClockFit, fit_clocks
from occnet.netem.schedules.record import RECORD
from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.schedules.table import parse_table
from occnet.netem.textfile import error_at, read_file, shown
from occnet.netem.ticks import Floats

_TOO_MANY_FOR_CHANCE = 20  # times that are all whole seconds


class JoinedLink(NamedTuple):
    """One link of the result, and how it was arrived at."""

    number: int
    rows: LinkSchedule
    clocks: ClockFit
    left_out: int  # packets of which the files cannot tell whether they arrived


def join_line(pairs: Iterable[tuple[Path, Path]]) -> list[JoinedLink]:
    """From each link's record and arrivals, in any order of links. Raises only `UsageError`."""
    links: dict[int, JoinedLink] = {}
    for record, arrivals in pairs:
        link = _join(record, read_arrivals(arrivals))
        if link.number in links:
            other = links[link.number].rows.origin
            raise UsageError(
                f"{shown(record)} and {other} are both of link {link.number}; give each link once"
            )
        links[link.number] = link
    joined = []
    for number, link in sorted(links.items()):
        sent, arrived = link.rows.sent, link.rows.arrived
        while (number := number - 1) in links:
            sent, arrived = map(links[number].clocks.to_near, (sent, arrived))
        joined.append(link._replace(rows=LinkSchedule(sent, arrived, link.rows.origin)))
    return joined


def _join(record: Path, heard: Arrivals) -> JoinedLink:
    name = shown(record)
    values, lines = parse_table(read_file(record), name, RECORD)
    if (others := values[:, 0] != values[0, 0]).any():
        raise error_at(name, lines.item(others.argmax()), "a second link; give each node's record by itself")
    _, sent, _, round_trips, packets = values[values[:, 1].argsort(kind="stable")].T
    for file, times in ((name, sent), (heard.name, heard.times)):
        if len(times) >= _TOO_MANY_FOR_CHANCE and not (times % 1).any():
            raise UsageError(f"the times in {file} have lost their fractions; save them with six decimals")

    _, kinds, counts = np.unique(packets, return_inverse=True, return_counts=True)
    is_known = np.isfinite(packets) & (counts[kinds] == 1)
    arrived = np.where(is_known, _arrivals_of(packets, heard), np.nan)
    (came,) = np.isfinite(arrived).nonzero()
    if not len(came):
        raise UsageError(
            f"none of the packets in {name} is in {heard.name}; they must be of one run, and of the two ends "
            "of one link"
        )
    clocks = fit_clocks(sent[came], arrived[came], round_trips[came])
    arrived = np.maximum(clocks.to_near(arrived), sent)

    # A packet is lost only if the far node was listening when it would have come.
    start, stop = clocks.to_near(np.array(heard.listening)).tolist()
    earliest = min(sent.item(came[0]), start - clocks.least_delay)
    latest = max(sent.item(came[-1]), stop - float(np.nanmax(arrived - sent)))
    is_known &= (earliest <= sent) & (sent <= latest)
    # Those that left together with the last arrival may have been cut off with the file's end.
    is_known[came[-1] + 1 :] &= sent[came[-1] + 1 :] > sent[came[-1]]
    rows = LinkSchedule(sent[is_known], arrived[is_known], name)
    return JoinedLink(int(values[0, 0]), rows, clocks, len(sent) - len(rows.sent))


def _arrivals_of(packets: Floats, heard: Arrivals) -> Floats:
    if not len(heard.packets):
        return np.full(len(packets), np.nan)
    places = np.minimum(heard.packets.searchsorted(packets), len(heard.packets) - 1)
    return np.where(heard.packets[places] == packets, heard.times[places], np.nan)
