"""Writes what a shim did to a link as a schedule file.

There is one row for each data packet, in the order of sending. Rows are written in whole lines, when enough
have gathered or a second has passed, so a node that is killed leaves a valid file that lacks only its end.
"""

import math
import os
import stat
from collections.abc import Callable
from pathlib import Path

import numpy as np

from occnet.errors import TransferError, UsageError
from occnet.netem.schedules.schedule import COLUMNS
from occnet.netem.textfile import shown
from occnet.netem.ticks import TICKS_PER_SECOND, Floats, Integers, to_tick

# In place of an arrival: the packet will arrive, and `settle` will say when.
UNSETTLED = math.inf

# Formatting this many rows holds the node up for about a millisecond.
_ROWS_PER_WRITE = 1024
_WRITE_INTERVAL = 1 * TICKS_PER_SECOND
# Rows wait behind an unsettled one. Past this many, that one is written as erased.
_MAX_WAITING_ROWS = 1 << 21


class Recorder:
    """`clock_offset` turns the shim's `now` into Unix time, so that the records of a line can be joined.

    `link` may be set later, but before the first rows are written.
    """

    def __init__(self, path: Path, link: int | None, clock_offset: float) -> None:
        self.link = link
        self._path = path
        self._offset = to_tick(clock_offset)
        self._rows: Floats = np.empty((2 * _ROWS_PER_WRITE, 2))
        self._waiting = 0
        self._written = 0
        self._write_at_rows = _ROWS_PER_WRITE
        self._write_at_tick = -math.inf
        self._started = False
        self._before_close: Callable[[], None] | None = None
        try:
            # Not emptied yet: the node may still refuse its other options.
            self._file = path.open("ab", buffering=0)
        except (OSError, ValueError) as error:
            raise UsageError(self._cannot_write(error)) from None

    def writes_to(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), path.stat())
        except (OSError, ValueError):
            return False

    def start(self, before_close: Callable[[], None] | None = None) -> None:
        """Replaces what the file held with the header. The shim calls this."""
        self._before_close = before_close
        self._started = True
        self._write(",".join(COLUMNS) + "\n", replace=True)

    def add(self, sent: Floats, arrived: Floats) -> None:
        """Adds one or more rows, in ticks. NaN is an erasure."""
        start, self._waiting = self._waiting, self._waiting + len(sent)
        if self._waiting > len(self._rows):
            self._rows = np.resize(self._rows, (2 * self._waiting, 2))
        self._rows[start : self._waiting, 0] = sent
        self._rows[start : self._waiting, 1] = arrived
        now = sent.item(0)
        if self._waiting >= self._write_at_rows or (now >= self._write_at_tick and self.link is not None):
            self._write_at_tick = now + _WRITE_INTERVAL
            self._flush(at_least=self._waiting - _MAX_WAITING_ROWS)

    def settle(self, numbers: Integers, arrived: Floats) -> None:
        """Gives unsettled rows their arrivals. Rows are numbered from 0, as they were added."""
        waiting = numbers >= self._written
        self._rows[numbers[waiting] - self._written, 1] = arrived[waiting]

    def close(self) -> None:
        if self._file.closed:
            return
        with self._file:
            if self._before_close:
                self._before_close()
            if not self._started and not os.fstat(self._file.fileno()).st_size:
                self.start()
            self._flush(at_least=self._waiting)

    def _flush(self, at_least: int) -> None:
        rows = self._rows[: self._waiting]
        (unsettled,) = (rows[:, 1] == UNSETTLED).nonzero()
        count = max(int(unsettled[0]) if len(unsettled) else len(rows), at_least)
        if count:
            if self.link is None:
                raise UsageError("--record cannot tell which link this node sends on; give --link N")
            if not self._started:
                self.start()
            seconds = (rows[:count] + self._offset) / TICKS_PER_SECOND
            text = (f"{self.link},%.6f,%.6f\n" * count) % tuple(seconds.ravel().tolist())
            self._written += count
            self._waiting -= count
            rows[: self._waiting] = rows[count:]
            self._write(text.replace("nan", "").replace("inf", ""))
        # Rows that had to stay are not looked through again until as many more have come.
        self._write_at_rows = self._waiting + max(_ROWS_PER_WRITE, self._waiting // 8)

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
