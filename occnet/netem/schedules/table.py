"""The CSV tables that schedules, records and arrivals are, read however people's tools have saved them.

The header tells how the file was saved: whatever stands above it is a title, and what separates its names
separates the cells. Anything that could be read in two ways is refused, with its line number. A file may
declare its format in a line like `# occnet schedule version 2`, and one that is not known here is refused
too.
"""

import csv
import io
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from occnet.errors import UsageError
from occnet.netem.textfile import error_at, lines_of
from occnet.netem.ticks import Floats, Integers
from occnet.units import quoted

MAX_LINK = 1_000_000
# Up to here, which is the year 2223, a float tells microseconds apart.
MAX_SECONDS = 8e9

_MAX_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
_DECLARED_VERSION = re.compile(r"\W*occnet (\w+)\W+(?:format )?(?:version |v)?(\d+)\W*", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,15})(?:[.,]0{1,2})?", re.ASCII)
# What R, pandas and databases write for an empty cell.
_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none"}


class Cell(Enum):
    """What a column holds. The value matches such a cell as occnet itself writes it."""

    LINK = rb"[1-9]\d{0,2}"
    TIME = rb"\d+(?:\.\d+)?"
    TIME_OR_EMPTY = rb"(?:\d+(?:\.\d+)?)?"
    NUMBER_OR_EMPTY = rb"\d{0,15}"


class Format(NamedTuple):
    """A kind of table. A file may have further columns, and in any order."""

    name: str
    version: int
    columns: dict[str, Cell]
    description: str  # what a file without these columns is not
    may_be_cut_short: bool = False  # then a last line that is neither ended nor whole is left out
    foreign_column: str | None = None  # it marks a table of another kind, which has these columns too

    @property
    def header(self) -> str:
        return ",".join(self.columns) + "\n"

    @property
    def declaration(self) -> str:
        return f"# occnet {self.name} version {self.version}\n"


class Table(NamedTuple):
    """The format's columns side by side, with NaN for an empty cell, and the line that each row stands on."""

    values: Floats
    lines: Integers


class _Header(NamedTuple):
    """Where a file names its columns, and how it parts them."""

    line: int
    delimiter: str
    names: list[str]


class _BadRowError(Exception):
    """Says what is wrong with a row. Whoever catches it adds the file and the line."""


def format_rows(line: str, values: Floats) -> str:
    """`line` has a % field for each column. What is not finite becomes an empty cell."""
    return ((line * len(values)) % tuple(values.ravel().tolist())).replace("nan", "").replace("inf", "")


def parse_table(data: bytes, name: str, form: Format) -> Table:
    """It has at least one row. Raises only `UsageError`."""
    if form.may_be_cut_short and not data.endswith((b"\n", b"\n\0")):
        try:
            return _parse_by_row(data, name, form)
        except UsageError:
            if data.rfind(b"\n") < 0:
                raise
            data = data[: data.rfind(b"\n") + 1]
    return _parse_plain(data, form) or _parse_by_row(data, name, form)


def _parse_plain(data: bytes, form: Format) -> Table | None:
    """Several times faster, for a faultless file as occnet writes them. None for any other."""
    data, declaration = data.replace(b"\r\n", b"\n"), form.declaration.encode()
    first_line = 2 + data.startswith(declaration)
    data = data.removeprefix(declaration)
    if not (header := re.match(rb"([a-z_,]{1,200})\n\d", data)):
        return None
    names = header[1].decode().split(",")
    if any(names.count(column) != 1 for column in form.columns) or form.foreign_column in names:
        return None
    cells = [form.columns.get(name, Cell.TIME_OR_EMPTY) for name in names]
    if re.search(rb"\n(?!(?=\d)%s\n|\Z)" % b",".join(cell.value for cell in cells), data):
        return None
    filled = data.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
    wanted = [names.index(column) for column in form.columns]
    values = np.loadtxt(io.BytesIO(filled), delimiter=",", skiprows=1, usecols=wanted, ndmin=2)
    times = [cell is not Cell.NUMBER_OR_EMPTY for cell in form.columns.values()]
    if (values[:, times] > MAX_SECONDS).any():
        return None
    return Table(values, np.arange(first_line, first_line + len(values)))


def _parse_by_row(data: bytes, name: str, form: Format) -> Table:
    lines = lines_of(data, name)
    header = _find_header(lines, name, form)
    columns = [(header.names.index(column), column, cell) for column, cell in form.columns.items()]
    width = len(header.names)
    rows = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    cells, values, numbers = _Cells(), array("d"), array("q")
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
                values.extend([cells.read(row[at], column, cell) for at, column, cell in columns])
                numbers.append(header.line + count)
            except _BadRowError:
                if not _is_filler(row, header):
                    raise
                _check_version(" ".join(row), name, header.line + count, form)
    except (_BadRowError, csv.Error) as problem:
        raise error_at(name, header.line + rows.line_num, str(problem)) from None
    if not numbers:
        raise error_at(name, header.line, "there are no rows under the header")
    return Table(np.frombuffer(values).reshape(len(numbers), -1), np.frombuffer(numbers, np.int64))


def _names(cells: Iterable[str]) -> list[str]:
    return [cell.strip().lower().replace(" ", "_") for cell in cells]


def _is_filler(row: list[str], header: _Header) -> bool:
    """A blank row, a comment, or the header again where two files were joined."""
    names = _names(row)
    return not any(names) or names[0].startswith("#") or names == header.names


def _check_version(text: str, name: str, line: int, form: Format) -> None:
    declared = _DECLARED_VERSION.fullmatch(text[:200])
    if declared and declared[1].lower() == form.name and (version := int(declared[2])) != form.version:
        problem = f"this is {form.name} format {version}, and this occnet reads only format {form.version}"
        raise error_at(name, line, f"{problem}; upgrade occnet")


def _find_header(lines: Iterator[str], name: str, form: Format) -> _Header:
    nearly = None
    for number, line in zip(range(1, _MAX_TITLE_LINES + 1), lines, strict=False):
        _check_version(line, name, number, form)
        for delimiter in _DELIMITERS:
            names = _names(next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True)))
            missing = [column for column in form.columns if column not in names]
            # A title may well mention all the names, with spaces between.
            if not missing and (delimiter != " " or len(line.split()) == len(form.columns)):
                if form.foreign_column in names:
                    raise UsageError(
                        f"{name} is not {form.description}: it has a column {form.foreign_column}"
                    )
                if any(names.count(column) > 1 for column in form.columns):
                    raise error_at(name, number, "the header names a column twice")
                return _Header(number, delimiter, names)
            if len(missing) == 1 and len(form.columns) > 2:
                nearly = error_at(name, number, f"the header has no column {missing[0]!r}")
    raise nearly or UsageError(f"{name} is not {form.description}: it has no header {form.header.strip()}")


class _Cells:
    """Reads the cells of one file, which may use a decimal point or a decimal comma, but not both."""

    def __init__(self) -> None:
        self._mark, self._other_mark = "", ""

    def read(self, text: str, column: str, cell: Cell) -> float:
        text = text.strip()
        if cell is Cell.LINK:
            return self._link(text)
        if cell is not Cell.TIME and text.lower() in _EMPTY:
            return math.nan
        if cell is not Cell.NUMBER_OR_EMPTY:
            return self._seconds(text, column)
        if not (whole := _WHOLE_NUMBER.fullmatch(text)):
            raise _BadRowError(f"{column} {quoted(text)} is not a whole number; save it with all its digits")
        return int(whole[1])

    def _link(self, text: str) -> int:
        whole = _WHOLE_NUMBER.fullmatch(text)
        if whole and 1 <= int(whole[1]) <= MAX_LINK:
            return int(whole[1])
        problem = f"{quoted(text)} is not a link" if text else "the link is missing"
        raise _BadRowError(f"{problem}; links count from 1 at the source")

    def _seconds(self, text: str, column: str) -> float:
        if not self._mark and ("." in text) != ("," in text):
            self._mark, self._other_mark = ".," if "." in text else ",."
        try:
            value = math.nan if "_" in text else float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if -MAX_SECONDS <= value <= MAX_SECONDS:
            if self._mark and self._other_mark in text:
                problem = f"has {self._other_mark!r} where earlier times have the decimal mark {self._mark!r}"
                raise _BadRowError(f"{column} {quoted(text)} {problem}")
            return value
        if not text:
            raise _BadRowError(f"the time of {'sending' if column == 'sent' else 'arrival'} is missing")
        if math.isfinite(value):
            raise _BadRowError(f"{column} {quoted(text)} is too large; times are in seconds")
        raise _BadRowError(f"{column} {quoted(text)} is not a time; write plain seconds, like 1250.5")
