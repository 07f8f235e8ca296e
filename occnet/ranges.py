"""A set of numbers, such as byte positions or sequence numbers, kept as stretches."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

_BYTES_PER_EDGE = 40


class RangeSet:
    """Adding or removing a stretch costs time for the stretches that it touches, not for all of them."""

    def __init__(self, stretches: Iterable[tuple[int, int]] = ()) -> None:
        self.total = 0  # how many positions it holds
        self._edges: list[int] = []  # start, stop, start, stop, ...
        for stretch in stretches:
            self.add(*stretch)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    @property
    def held_bytes(self) -> int:
        """About what it takes in memory."""
        return _BYTES_PER_EDGE * len(self._edges)

    def add(self, start: int, stop: int) -> None:
        edges = self._edges
        if edges and edges[-1] == start < stop:
            edges[-1] = stop
            self.total += stop - start
        elif start < stop:
            self.total += stop - start - self.count(start, stop)
            self._set(start, stop, outside=0)

    def remove(self, start: int, stop: int) -> None:
        self.total -= self.count(start, stop)
        self._set(start, stop, outside=1)

    def within(self, start: int, stop: int) -> list[tuple[int, int]]:
        first, last = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        edges = [start] * (first % 2) + self._edges[first:last] + [stop] * (last % 2) if start < stop else []
        return list(zip(edges[::2], edges[1::2], strict=True))

    def gaps(self, start: int, stop: int) -> list[tuple[int, int]]:
        edges = [start, *(edge for stretch in self.within(start, stop) for edge in stretch), stop]
        return [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high]

    def count(self, start: int, stop: int) -> int:
        return sum(high - low for low, high in self.within(start, stop))

    def covers(self, start: int, stop: int) -> bool:
        return self.reach(start) >= stop

    def reach(self, start: int) -> int:
        """Where the stretch that holds `start` ends; `start` itself if there is none."""
        index = bisect_right(self._edges, start)
        return self._edges[index] if index % 2 else start

    def _set(self, start: int, stop: int, outside: int) -> None:
        if start < stop:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            self._edges[first:last] = [start] * (first % 2 == outside) + [stop] * (last % 2 == outside)
