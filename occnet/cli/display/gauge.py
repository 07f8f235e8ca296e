"""A transfer's rate and time left, in words.

Bytes are confirmed a block at a time, so the rate is taken between the moments at which the count moved.
Its first move is only a starting point, since on a resumed transfer it includes all that was there before.
"""

import time
from collections import deque

from occnet.events import Progress
from occnet.units import format_rate, format_size, format_time

_WINDOW = 8.0
_STALLED_AFTER = 5.0


class Gauge:
    """Follows one transfer's progress events."""

    def __init__(self, progress: Progress) -> None:
        self.latest = progress
        self.began = self.heard = time.monotonic()
        self.shown_at = 0.0  # like every time below, in seconds since the transfer began
        self._moves: deque[tuple[float, int]] = deque()

    def update(self, progress: Progress) -> None:
        self.latest, self.heard = progress, time.monotonic()
        if progress.bytes > (self._moves[-1][1] if self._moves else 0):
            self._moves.append((progress.seconds, progress.bytes))
        while len(self._moves) > 2 and self._moves[1][0] < progress.seconds - _WINDOW:
            self._moves.popleft()

    @property
    def moved_at(self) -> float:
        return self._moves[-1][0] if self._moves else 0.0

    @property
    def bytes_per_second(self) -> float | None:
        if len(self._moves) < 2:
            return None
        (start, first), (end, last) = self._moves[0], self._moves[-1]
        usual_gap = (end - start) / (len(self._moves) - 1)
        seconds = max(end, self.latest.seconds - usual_gap) - start
        return (last - first) / seconds if seconds > 0 else None

    @property
    def share(self) -> float | None:
        total = self.latest.total_bytes
        return min(1.0, self.latest.bytes / total) if total else None

    @property
    def name(self) -> str:
        return self.latest.name or "a transfer"

    @property
    def amount(self) -> str:
        done, total = self.latest.bytes, self.latest.total_bytes
        return format_size(done) if total is None else f"{format_size(done)} of {format_size(total)}"

    @property
    def speed(self) -> str:
        rate = self.bytes_per_second
        return "" if rate is None or self._is_stalled else format_rate(8 * rate)

    @property
    def outlook(self) -> str:
        progress, rate = self.latest, self.bytes_per_second
        if silent := next((hop for hop in progress.hops if hop.silent and not hop.to), None):
            return f"link {silent.link} silent"
        if progress.total_bytes is None:
            return ""
        if progress.bytes >= progress.total_bytes:
            return "finishing"
        if not rate or self._is_stalled:
            if done := sum(each.state == "done" for each in progress.receivers):
                return f"{done} of {len(progress.receivers)} done"
            silent_links = sum(hop.silent for hop in progress.hops)
            return f"{silent_links} silent" if silent_links else "waiting"
        return f"{format_time(max(1, round((progress.total_bytes - progress.bytes) / rate)))} left"

    @property
    def waiting(self) -> list[str]:
        """What each relay holds, while a link is silent."""
        hops = self.latest.hops
        return [
            f"{format_size(hop.waiting_bytes)} waits at {hop.start or f'relay {hop.link - 1}'} "
            f"for {f'the link to {hop.to}' if hop.to else f'link {hop.link}'}"
            for hop in (hops if any(hop.silent for hop in hops) else ())
            if hop.waiting_bytes
        ]

    @property
    def _is_stalled(self) -> bool:
        last_gap = self.moved_at - self._moves[-2][0] if len(self._moves) > 1 else 0.0
        return self.latest.seconds - self.moved_at > max(_STALLED_AFTER, 3 * last_gap)
