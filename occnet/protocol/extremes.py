"""The largest value of the recent past."""

from collections import deque


class RecentMaximum:
    """Keeps only the values that may yet become the maximum, so it stays short."""

    def __init__(self) -> None:
        self._candidates: deque[tuple[float, float]] = deque(maxlen=4096)

    def add(self, value: float, now: float, window: float) -> float:
        """Return the maximum of the last `window` seconds."""
        while self._candidates and self._candidates[-1][1] <= value:
            self._candidates.pop()
        self._candidates.append((now, value))
        while self._candidates[0][0] < now - window:
            self._candidates.popleft()
        return self._candidates[0][1]

    def clear(self) -> None:
        self._candidates.clear()
