"""Both ends of an acknowledgement: which numbers have come, and what that settles for their sender."""

from bisect import bisect_left
from itertools import compress, islice
from typing import TypeVar

from occnet.ranges import RangeSet
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.packets import MAX_SPAN

T = TypeVar("T")

_FEW_GAPS = 16


class Arrivals:
    """The numbers of a series that have come. One that is a whole span behind the highest is given up."""

    def __init__(self, first: int = 0) -> None:
        self.stop = first
        self.given_up = 0
        self._missing = RangeSet()

    def add(self, number: int) -> bool:
        """Whether it is new."""
        if number < self.stop:
            if is_new := number in self._missing:
                self._missing.remove(number, number + 1)
            return is_new
        if number > self.stop:
            self.expect(number)
        self.stop = number + 1
        return True

    def sift(self, numbers: list[int], items: list[T]) -> list[T]:
        """Add the numbers, and return the items of those that are new."""
        if numbers == list(range(self.stop, self.stop + len(numbers))):
            self.stop += len(numbers)
            return items
        return list(compress(items, map(self.add, numbers)))

    def lacks(self, number: int) -> bool:
        """Whether it is in a gap, and has not been given up."""
        return number in self._missing

    def expect(self, stop: int) -> None:
        """All numbers below this have been sent."""
        self.give_up_below(stop - MAX_SPAN)
        if stop > self.stop:
            self._missing.add(self.stop, stop)
            self.stop = stop

    def give_up_below(self, floor: int) -> None:
        if self._missing and (count := self._missing.count(0, floor)):
            self._missing.remove(0, floor)
            self.given_up += count
        if floor > self.stop:
            self.given_up += floor - self.stop
            self.stop = floor

    @property
    def has_gaps(self) -> bool:
        return bool(self._missing)

    @property
    def held_bytes(self) -> int:
        """The first few gaps are part of the fixed cost."""
        return self._missing.held_bytes if len(self._missing) > _FEW_GAPS else 0

    def ack(self, most_gaps: int) -> Ack:
        return ack_of(self._missing, self.stop, most_gaps)


def ack_of(missing: RangeSet, stop: int, most_gaps: int) -> Ack:
    gaps = [range(*gap) for gap in islice(missing, most_gaps + 1)]
    return Ack(stop, tuple(gaps[:most_gaps]), gaps[-1].start if len(gaps) > most_gaps else stop)


def settle(unacknowledged: dict[int, T], ack: Ack) -> tuple[list[T], list[int]]:
    """Take out and return what has come, and list the numbers in the gaps. The keys must ascend."""
    # Bisecting a list of the keys costs less than comparing each in turn.
    numbers, come, lacking, at = list(unacknowledged), [], [], 0
    for gap in (*ack.gaps, range(ack.described, ack.described)):
        start, stop = bisect_left(numbers, gap.start, at), bisect_left(numbers, gap.stop, at)
        come += numbers[at:start]
        lacking += numbers[start:stop]
        at = stop
    return list(map(unacknowledged.pop, come)), lacking
