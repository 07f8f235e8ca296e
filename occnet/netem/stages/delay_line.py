"""Where packets wait. A `Store` keeps their bytes still, while a `Timeline` orders tickets for them."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from occnet.datagrams import Bytes, Datagrams
from occnet.netem.ticks import Floats, Integers

# Whatever the spec's limit or the schedule says. This is two seconds of a gigabit link.
MAX_HELD_BYTES = 256 << 20

# Merging a run this short costs less than the numpy calls that keeping it apart would add to every pop.
_SHORT_RUN = 256

_ROW_BITS = 32
_ROW_MASK = (1 << _ROW_BITS) - 1
_KIND_IDS = 1 << 30


class _Run(NamedTuple):
    """Tickets that were added together, in order of their times."""

    first: float
    ticks: Floats
    values: Integers


def in_order(ticks: list[Floats], values: list[Integers]) -> tuple[Floats, Integers]:
    """Joins the parts and sorts them by tick. Ties keep their order."""
    all_ticks = np.concatenate(ticks) if len(ticks) > 1 else ticks[0]
    all_values = np.concatenate(values) if len(values) > 1 else values[0]
    order = all_ticks.argsort(kind="stable")
    return all_ticks[order], all_values.take(order, axis=0)


class Timeline:
    """A priority queue that works on arrays. Values with equal ticks leave in the order they came.

    It is a stack of sorted runs, oldest first. A run is merged into the one before it once it is half as
    long, so there are about log n runs and a value is copied about log n times in its whole stay.
    """

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def earliest(self) -> float | None:
        return min((run.first for run in self._runs), default=None)

    def push(self, ticks: Floats, values: Integers) -> None:
        """Adds one value, or one row of values, for each tick."""
        size = len(ticks)
        if not size:
            return
        self._count += size
        all_ticks, all_values = [ticks], [values]
        while self._runs and len(self._runs[-1].ticks) <= max(2 * size, _SHORT_RUN):
            run = self._runs.pop()
            all_ticks.insert(0, run.ticks)
            all_values.insert(0, run.values)
            size += len(run.ticks)
        ticks, values = in_order(all_ticks, all_values)
        self._runs.append(_Run(ticks.item(0), ticks, values))

    def pop(self, now: float) -> tuple[Floats, Integers] | None:
        """Takes out all that is due by `now`, in order."""
        ticks, values, runs = [], [], []
        for run in self._runs:
            if run.first > now:
                runs.append(run)
                continue
            due = int(run.ticks.searchsorted(now, "right"))
            self._count -= due
            ticks.append(run.ticks[:due])
            values.append(run.values[:due])
            if due < len(run.ticks):
                runs.append(_Run(run.ticks.item(due), run.ticks[due:], run.values[due:]))
        self._runs = runs
        if len(ticks) > 1:
            return in_order(ticks, values)
        return (ticks[0], values[0]) if ticks else None


class _Shelf:
    """Rows of one width, with a stack of the free ones."""

    def __init__(self, width: int) -> None:
        self.rows: Bytes = np.empty((0, width), np.uint8)
        self._free: Integers = np.empty(0, np.int64)
        self._free_count = 0

    def claim(self, count: int) -> Integers:
        if count > self._free_count:
            self._grow(max(count, len(self.rows)))
        self._free_count -= count
        return self._free[self._free_count : self._free_count + count]

    def give_back(self, places: Integers) -> None:
        self._free[self._free_count : self._free_count + len(places)] = places
        self._free_count += len(places)

    def _grow(self, extra: int) -> None:
        old_rows, old_free = self.rows, self._free[: self._free_count]
        size = len(old_rows) + extra
        self.rows = np.empty((size, old_rows.shape[1]), np.uint8)
        self.rows[: len(old_rows)] = old_rows
        self._free, self._free_count = np.empty(size, np.int64), 0
        self.give_back(np.arange(len(old_rows), size))
        self.give_back(old_free)


@dataclass
class _Kind:
    """Packets that can share a batch."""

    key: tuple[int, Any, bool]  # length, peer, is_data
    shelf: _Shelf
    held: int = 0


def _width(length: int) -> int:
    """Lengths share a few widths, 96·2^n. One of them, 1536, suits Ethernet."""
    return 96 << (max(length - 1, 0) // 96).bit_length()


class Store:
    """Takes packets in exchange for tickets. A ticket holds its packet's kind and its row on a shelf."""

    def __init__(self) -> None:
        self._shelves: dict[int, _Shelf] = {}
        self._kinds: dict[int, _Kind] = {}
        self._kind_ids: dict[tuple[int, Any, bool], int] = {}
        self._next_id = 0
        self._bytes = 0

    def room(self, length: int) -> int:
        """How many more packets of this length fit."""
        return (MAX_HELD_BYTES - self._bytes) // _width(length)

    def put(self, batch: Datagrams) -> Integers:
        count, length = batch.rows.shape
        if not count:
            return np.empty(0, np.int64)
        kind_id = self._kind_id((length, batch.peer, batch.is_data))
        kind = self._kinds[kind_id]
        places = kind.shelf.claim(count)
        kind.shelf.rows[places, :length] = batch.rows
        kind.held += count
        self._bytes += count * kind.shelf.rows.shape[1]
        return places + (kind_id << _ROW_BITS)

    def take(self, tickets: Integers) -> list[Datagrams]:
        """The packets of one or more tickets, in that order. Neighbours of one kind share a batch."""
        kind_ids, all_places = tickets >> _ROW_BITS, tickets & _ROW_MASK
        changes = (kind_ids[1:] != kind_ids[:-1]).nonzero()[0] + 1 if len(self._kinds) > 1 else ()
        batches = []
        for start, stop in itertools.pairwise((0, *changes, len(tickets))):
            kind, places = self._kinds[kind_ids.item(start)], all_places[start:stop]
            length, peer, is_data = kind.key
            batches.append(Datagrams(kind.shelf.rows[places, :length], peer, is_data))
            kind.shelf.give_back(places)
            kind.held -= len(places)
            self._bytes -= len(places) * kind.shelf.rows.shape[1]
            if not kind.held:
                del self._kinds[self._kind_ids.pop(kind.key)]
        return batches

    def _kind_id(self, key: tuple[int, Any, bool]) -> int:
        if key not in self._kind_ids:
            width = _width(key[0])
            if width not in self._shelves:
                self._shelves[width] = _Shelf(width)
            while self._next_id in self._kinds:
                self._next_id = (self._next_id + 1) % _KIND_IDS
            self._kind_ids[key] = self._next_id
            self._kinds[self._next_id] = _Kind(key, self._shelves[width])
        return self._kind_ids[key]
