"""Schedule files: every transmission on a line, with when it was sent and when, if ever, it arrived.

The header `link,sent,arrived` is format version 1. A later format will declare itself above its header, as
`# occnet schedule version 2`, and this reader refuses that rather than misread it.

The header also tells how the file was saved: whatever stands above it is a title, and what separates its
names separates the cells. Anything that could be read in two ways is refused, with its line number.
"""

import csv
import io
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from occnet.errors import UsageError
from occnet.netem.textfile import error_at, lines_of, read_file, shown
from occnet.netem.ticks import Floats
from occnet.units import quoted

VERSION = 1
COLUMNS = ("link", "sent", "arrived")
MAX_LINK = 1_000_000
# Up to here, which is the year 2223, a float tells microseconds apart.
MAX_SECONDS = 8e9

_HEADER = ",".join(COLUMNS).encode()
_LINE_THAT_IS_NOT_PLAIN = re.compile(rb"\n(?![1-9]\d{0,2},\d+(?:\.\d+)?,(?:\d+(?:\.\d+)?)?\n|\Z)")
_MAX_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
_DECLARED_VERSION = re.compile(r"\W*occnet schedule\W+(?:format )?(?:version |v)?(\d+)\W*", re.IGNORECASE)
# What R, pandas and databases write for an empty cell.
_ERASED = {"", "na", "n/a", "#n/a", "nan", "null", "none"}


@dataclass(frozen=True, eq=False)
class LinkSchedule:
    """One link's transmissions in order of sending, ties in the file's order. Seconds; NaN is an erasure."""

    sent: Floats
    arrived: Floats
    origin: str = ""  # the file and line of its first row, for messages


class _Header(NamedTuple):
    """Where a file names its columns, and how it parts them."""

    line: int
    delimiter: str
    names: list[str]


class _BadRowError(Exception):
    """Says what is wrong with a row. Whoever catches it adds the file and the line."""


def _names(cells: Iterable[str]) -> list[str]:
    return [cell.strip().lower() for cell in cells]


def _check_version(text: str, name: str, line: int) -> None:
    declared = _DECLARED_VERSION.fullmatch(text[:200])
    if declared and int(declared[1]) != VERSION:
        problem = f"this is schedule format {int(declared[1])}, and this occnet reads only format {VERSION}"
        raise error_at(name, line, f"{problem}; upgrade occnet")


def _find_header(lines: Iterator[str], name: str) -> _Header:
    nearly = None
    for number, line in zip(range(1, _MAX_TITLE_LINES + 1), lines, strict=False):
        _check_version(line, name, number)
        for delimiter in _DELIMITERS:
            names = _names(next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True)))
            missing = [column for column in COLUMNS if column not in names]
            # A title may well mention all three words, with spaces between.
            if not missing and (delimiter != " " or len(line.split()) == len(COLUMNS)):
                if any(names.count(column) > 1 for column in COLUMNS):
                    raise error_at(name, number, "the header names a column twice")
                return _Header(number, delimiter, names)
            if len(missing) == 1:
                nearly = error_at(name, number, f"the header has no column {missing[0]!r}")
    raise nearly or UsageError(f"{name} is not a schedule: it has no header {','.join(COLUMNS)}")


class _Cells:
    """Reads the cells of one file, which may use a decimal point or a decimal comma, but not both."""

    def __init__(self) -> None:
        self._mark, self._other_mark = "", ""
        self._links: dict[str, int] = {}

    def link(self, cell: str) -> int:
        if cell not in self._links:
            if not cell.strip():
                raise _BadRowError("the link is missing; links count from 1 at the source")
            match = re.fullmatch(r"\+?(\d{1,9})(?:[.,]0{1,2})?", cell.strip(), re.ASCII)
            if not match or not 1 <= int(match[1]) <= MAX_LINK:
                raise _BadRowError(f"{quoted(cell)} is not a link; links count from 1 at the source")
            self._links[cell] = int(match[1])
        return self._links[cell]

    def seconds(self, cell: str, column: str) -> float:
        if not self._mark and ("." in cell) != ("," in cell):
            self._mark, self._other_mark = ".," if "." in cell else ",."
        try:
            value = math.nan if "_" in cell else float(cell.replace(",", "."))
        except ValueError:
            value = math.nan
        if -MAX_SECONDS <= value <= MAX_SECONDS:
            if self._mark and self._other_mark in cell:
                problem = f"has {self._other_mark!r} where earlier times have the decimal mark {self._mark!r}"
                raise _BadRowError(f"{column} {quoted(cell)} {problem}")
            return value
        if column == "arrived" and cell.strip().lower() in _ERASED:
            return math.nan
        if not cell.strip():
            raise _BadRowError("the time of sending is missing")
        if math.isfinite(value):
            raise _BadRowError(f"{column} {quoted(cell)} is too large; times are in seconds")
        raise _BadRowError(f"{column} {quoted(cell)} is not a time; write plain seconds, like 1250.5")


def _is_filler(row: list[str], header: _Header) -> bool:
    """A blank row, a comment, or the header again where two records were joined."""
    names = _names(row)
    return not any(names) or names[0].startswith("#") or names == header.names


def parse_schedule(data: bytes, name: str = "the schedule") -> dict[int, LinkSchedule]:
    """The links of one file, by number. Raises only `UsageError`."""
    return _parse_plain(data, name) or _parse_by_row(data, name)


def _parse_plain(data: bytes, name: str) -> dict[int, LinkSchedule] | None:
    """Several times faster, for a faultless file laid out as records are. None for any other."""
    data = data.replace(b"\r\n", b"\n")
    if not re.match(_HEADER + rb"\n\d", data) or _LINE_THAT_IS_NOT_PLAIN.search(data):
        return None
    rows = np.loadtxt(io.BytesIO(data.replace(b",\n", b",nan\n")), delimiter=",", skiprows=1, ndmin=2)
    links, times = rows[:, 0], rows[:, 1:]
    if (times > MAX_SECONDS).any() or (times[:, 1] < times[:, 0]).any():
        return None
    return {
        int(link): _sorted(times[links == link], f"{name}, line {first + 2}")
        for link, first in zip(*np.unique(links, return_index=True), strict=True)
    }


def _parse_by_row(data: bytes, name: str) -> dict[int, LinkSchedule]:
    lines = lines_of(data, name)
    header = _find_header(lines, name)
    link_at, sent_at, arrived_at = map(header.names.index, COLUMNS)
    width = len(header.names)
    rows = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    cells = _Cells()
    found: dict[int, tuple[int, array[float]]] = {}
    try:
        for count, row in enumerate(rows, 1):
            if rows.line_num != count:
                # Else a stray quote in a comment or a spare column would swallow the rows after it.
                raise error_at(name, header.line + count, "a quote is not closed on this line")
            row += [""] * (width - len(row))
            try:
                if row[0].startswith("#") or (len(row) > width and "".join(row[width:]).strip()):
                    raise _BadRowError(
                        f"{len(row)} cells under a header of {width}; is a comma a decimal mark?"
                    )
                link = cells.link(row[link_at])
                sent = cells.seconds(row[sent_at], "sent")
                arrived = cells.seconds(row[arrived_at], "arrived")
            except _BadRowError:
                if not _is_filler(row, header):
                    raise
                _check_version(" ".join(row), name, header.line + rows.line_num)
                continue
            if arrived < sent:
                sent_text, arrived_text = (quoted(row[at].strip()) for at in (sent_at, arrived_at))
                raise _BadRowError(f"the packet arrives at {arrived_text}, before it is sent at {sent_text}")
            if link not in found:
                found[link] = (header.line + rows.line_num, array("d"))
            found[link][1].extend((sent, arrived))
    except (_BadRowError, csv.Error) as problem:
        raise error_at(name, header.line + rows.line_num, str(problem)) from None
    if not found:
        raise error_at(name, header.line, "there are no rows under the header")
    return {
        link: _sorted(np.frombuffer(times).reshape(-1, 2), f"{name}, line {line}")
        for link, (line, times) in sorted(found.items())
    }


def _sorted(times: Floats, origin: str) -> LinkSchedule:
    sent, arrived = times.T
    order = sent.argsort(kind="stable")
    return LinkSchedule(sent[order], arrived[order], origin)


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


def read_link(path: Path, number: int | None) -> LinkSchedule:
    """One link of a file. The number may be left out if the file has only one."""
    links = parse_schedule(read_file(path), shown(path))
    if number is None and len(links) == 1:
        (number,) = links
    if number in links:
        return links[number]
    listed = ", ".join(map(str, list(links)[:10])) + (", ..." if len(links) > 10 else "")
    if number is None:
        raise UsageError(f"{shown(path)} has links {listed}; say which this node sends on with --link N")
    first = next(iter(links.values()))
    raise UsageError(f"{first.origin} onwards: link {number} is missing; there are rows only for {listed}")
