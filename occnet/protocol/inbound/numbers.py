"""A set of block numbers that stays small because it fills up from the bottom."""

# Past this many numbers above a gap, the gap is given up.
_MAX_SCATTERED = 1 << 16


class NumberSet:
    """A floor, and the few numbers above it."""

    def __init__(self) -> None:
        self.floor = 0  # every number below this is in the set
        self.scattered: set[int] = set()

    def __contains__(self, number: int) -> bool:
        return number < self.floor or number in self.scattered

    def add(self, number: int) -> None:
        if number >= self.floor:
            self.scattered.add(number)
        if len(self.scattered) > _MAX_SCATTERED:
            self.floor = min(self.scattered)
        while self.floor in self.scattered:
            self.scattered.remove(self.floor)
            self.floor += 1
