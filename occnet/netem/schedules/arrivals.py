"""The file of `--record-arrivals`: when each data packet really reached a node.

A row has a Unix time and the packet's number. A row without a number says only that the node was listening
then, and there is one for its start and one for its stop. The number comes last, so that a line that was cut
short cannot give a packet a wrong time.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from occnet.datagrams import Bytes
from occnet.netem.schedules.record import ROWS_PER_WRITE, RecordFile, packet_numbers
from occnet.netem.schedules.table import Cell, Format, parse_table
from occnet.netem.textfile import read_file, shown
from occnet.netem.ticks import Floats

ARRIVALS = Format(
    "arrivals",
    1,
    {"arrived": Cell.TIME, "packet": Cell.NUMBER_OR_EMPTY},
    "a file from --record-arrivals",
    may_be_cut_short=True,
    foreign_column="sent",
)


class Arrivals(NamedTuple):
    """What one node has heard, by its own clock."""

    name: str
    packets: Floats  # each once, in order of their numbers
    times: Floats  # of the first copy of each
    listening: tuple[float, float]  # from when and until when the file is complete


class ArrivalRecorder:
    """`clock_offset` turns the node's clock into Unix time."""

    def __init__(self, path: Path, clock_offset: float) -> None:
        self.file = RecordFile(path, ARRIVALS.declaration + ARRIVALS.header)
        self._offset = clock_offset
        self._waiting: list[tuple[Floats, Floats]] = []
        self._count = 0

    def add(self, rows: Bytes, times: Floats) -> None:
        self._waiting.append((times, packet_numbers(rows)))
        self._count += len(rows)
        if self._count >= ROWS_PER_WRITE:
            self.flush()

    def note_listening(self, now: float) -> None:
        self._waiting.append((np.array([now]), np.array([math.nan])))
        self.flush()

    def flush(self) -> None:
        if self._waiting:
            times, packets = map(np.concatenate, zip(*self._waiting, strict=True))
            self._waiting, self._count = [], 0
            self.file.write_rows("%.6f,%.0f\n", np.column_stack([times + self._offset, packets]))


def read_arrivals(path: Path) -> Arrivals:
    times, packets = parse_table(read_file(path), shown(path), ARRIVALS).values.T
    (numbered,) = np.isfinite(packets).nonzero()
    by_time = numbered[times[numbered].argsort(kind="stable")]
    distinct, first = np.unique(packets[by_time], return_index=True)
    return Arrivals(shown(path), distinct, times[by_time[first]], (float(times.min()), float(times.max())))
