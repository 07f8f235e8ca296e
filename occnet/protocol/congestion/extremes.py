"""The largest or smallest value of the recent past."""

from collections import deque

_MAX_CANDIDATES = 4096


class RecentMaximum:
    """The maximum over a sliding time. It keeps only the values that may yet become that."""

    def __init__(self) -> None:
        self._candidates: deque[tuple[float, float]] = deque()

    def add(self, value: float, now: float, window: float) -> float:
        """Return the maximum of the last `window` seconds."""
        while self._candidates and self._candidates[-1][1] <= value:
            self._candidates.pop()
        if len(self._candidates) < _MAX_CANDIDATES:
            self._candidates.append((now, value))
        while len(self._candidates) > 1 and self._candidates[0][0] < now - window:
            self._candidates.popleft()
        return self._candidates[0][1]

    def clear(self) -> None:
        self._candidates.clear()


class RecentMinimum(RecentMaximum):
    """The same for the minimum."""

    def add(self, value: float, now: float, window: float) -> float:
        return -super().add(-value, now, window)
