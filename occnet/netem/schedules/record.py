"""The file of `--record`: a schedule of what a node has sent, and of what its shim did to that.

There is one row for each data packet, in the order of sending. Two columns follow a schedule's own, for
joining it with the next node's arrivals: now and then the link's round trip, and the packet's number. That
comes last, so that a line which was cut short matches no arrival. Rows are written in whole lines, and a node
that is killed leaves a valid file that lacks only its end.
"""

import math
import os
import stat
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from occnet.datagrams import Bytes
from occnet.errors import TransferError, UsageError
from occnet.netem.schedules.schedule import SCHEDULE
from occnet.netem.schedules.table import Cell, format_rows
from occnet.netem.textfile import shown
from occnet.netem.ticks import TICKS_PER_SECOND, Floats, Integers, to_tick
from occnet.wire.data import HEADER_SIZE, sequences_of
from occnet.wire.header import FLAGS_AT, KIND_MASK, Kind

RECORD = SCHEDULE._replace(
    columns=SCHEDULE.columns | {"round_trip": Cell.TIME_OR_EMPTY, "packet": Cell.NUMBER_OR_EMPTY},
    description="a file from --record, with packet numbers",
    may_be_cut_short=True,
)

# In place of an arrival: the packet will arrive, and `settle` will say when.
UNSETTLED = math.inf

# Formatting this many rows holds the node up for about a millisecond.
ROWS_PER_WRITE = 1024
# Rows wait behind an unsettled one. Past this many, that one is written as erased.
_MAX_WAITING_ROWS = 1 << 21
# Eleven digits, which is the most that a spreadsheet saves without rounding.
_NUMBER_MASK = (1 << 36) - 1
_SENT, _ARRIVED, _ROUND_TRIP, _PACKET = range(4)


def packet_numbers(rows: Bytes) -> Floats:
    """The ends of the sequence numbers of some packets. NaN for the parts of packets that have been cut."""
    if rows.shape[1] < HEADER_SIZE or rows.item(0, FLAGS_AT) & KIND_MASK == Kind.SIZING:
        return np.full(len(rows), np.nan)
    return (sequences_of(rows) & _NUMBER_MASK).astype(np.float64)


class RecordFile:
    """It keeps what it held until `start`, since the node may yet refuse its other options."""

    def __init__(self, path: Path, heading: str) -> None:
        self._path = path
        self._heading = heading
        self._is_started = False
        try:
            self._file = path.open("ab", buffering=0)
        except (OSError, ValueError) as error:
            raise UsageError(self._cannot_write(error)) from None

    @property
    def is_closed(self) -> bool:
        return self._file.closed

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), path.stat())
        except (OSError, ValueError):
            return False

    def start(self) -> None:
        if not self._is_started:
            self._is_started = True
            self._write(self._heading, replace=True)

    def write_rows(self, line: str, values: Floats) -> None:
        self.start()
        self._write(format_rows(line, values))

    def close(self) -> None:
        with self._file:
            if not os.fstat(self._file.fileno()).st_size:
                self.start()

    def _write(self, text: str, *, replace: bool = False) -> None:
        try:
            if replace and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                self._file.truncate(0)
            data = memoryview(text.encode())
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise TransferError(self._cannot_write(error)) from None

    def _cannot_write(self, error: Exception) -> str:
        return f"cannot write the record {shown(self._path)}: {getattr(error, 'strerror', None) or error}"


class Recorder:
    """`clock_offset` turns the node's clock into Unix time, so that the records of a line can be joined.

    `link` may be set later, but before the first rows are written.
    """

    def __init__(self, path: Path, link: int | None, clock_offset: float) -> None:
        self.link = link
        self.file = RecordFile(path, RECORD.header)
        self._offset = to_tick(clock_offset)
        self._rows: Floats = np.empty((2 * ROWS_PER_WRITE, 4))
        self._waiting = 0
        self._written = 0
        self._write_at_rows = ROWS_PER_WRITE
        self._before_close: Callable[[], None] | None = None

    def start(self, before_close: Callable[[], None] | None = None) -> None:
        """Replaces what the file held with the header."""
        self._before_close = before_close
        self.file.start()

    def add(self, sent: Floats, arrived: Floats, packets: Floats) -> None:
        """Adds one or more rows. Times are ticks, and NaN is an erasure."""
        start, self._waiting = self._waiting, self._waiting + len(sent)
        if self._waiting > len(self._rows):
            self._rows = np.resize(self._rows, (2 * self._waiting, 4))
        rows = self._rows[start : self._waiting]
        rows[:, _SENT], rows[:, _ARRIVED], rows[:, _PACKET] = sent, arrived, packets
        rows[:, _ROUND_TRIP] = np.nan
        if self._waiting >= self._write_at_rows:
            self._flush(at_least=self._waiting - _MAX_WAITING_ROWS)

    def note_round_trip(self, seconds: float) -> None:
        """It goes with the latest row, if that has not been written yet."""
        if self._waiting:
            self._rows[self._waiting - 1, _ROUND_TRIP] = seconds

    def settle(self, numbers: Integers, arrived: Floats) -> None:
        """Gives unsettled rows their arrivals. Rows are numbered from 0, as they were added."""
        waiting = numbers >= self._written
        self._rows[numbers[waiting] - self._written, _ARRIVED] = arrived[waiting]

    def flush(self) -> None:
        if self.link is not None:
            self._flush(at_least=0)

    def close(self) -> None:
        if not self.file.is_closed:
            with closing(self.file):
                if self._before_close:
                    self._before_close()
                self._flush(at_least=self._waiting)

    def _flush(self, at_least: int) -> None:
        rows = self._rows[: self._waiting]
        (unsettled,) = (rows[:, _ARRIVED] == UNSETTLED).nonzero()
        count = max(int(unsettled[0]) if len(unsettled) else len(rows), at_least)
        if count:
            if self.link is None:
                raise UsageError("--record cannot tell which link this node sends on; give --link N")
            values = rows[:count].copy()
            values[:, :_ROUND_TRIP] = (values[:, :_ROUND_TRIP] + self._offset) / TICKS_PER_SECOND
            self._written += count
            self._waiting -= count
            rows[: self._waiting] = rows[count:]
            self.file.write_rows(f"{self.link},%.6f,%.6f,%.6f,%.0f\n", values)
        # Rows that had to stay are not looked through again until as many more have come.
        self._write_at_rows = self._waiting + max(ROWS_PER_WRITE, self._waiting // 8)
