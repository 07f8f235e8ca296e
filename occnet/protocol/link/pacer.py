"""A token bucket that counts whole frames.

It decides how many packets a step hands over. Spreading them over the time until the next step is the
driver's work: see daemon/net/send_queue.py.
"""

from occnet.protocol.node import TICK, Route


class Pacer:
    """Turns a rate and the time that has passed into a number of packets."""

    def __init__(self, rate: float, route: Route) -> None:
        self.rate = rate
        self._route = route
        self._tokens = 0.0  # bytes; below zero after a packet that was not yet paid for
        self._updated: float | None = None
        self._idle = True
        self._advance = 0.0  # seconds that have been earned before their time

    def budget(self, now: float, frame: int) -> int:
        """How many frames of this size may go now."""
        route = self._route
        seconds = (TICK if self._updated is None else now - self._updated) + route.ahead - self._advance
        most = min(route.room, max(route.step, route.ahead)) if self._idle else route.room
        self._tokens = min(self._tokens + self.rate / 8 * seconds, self.rate / 8 * most)
        self._advance = route.ahead
        self._updated = now
        self._idle = False
        return int(self._tokens // frame) + 1 if self._tokens >= 0 else 0

    def spend(self, size: int) -> None:
        self._tokens -= size

    def rest(self) -> None:
        """Note that there was nothing to send: time that passes now is not to be made up."""
        self._idle = True

    def ready_at(self, batch: int) -> float:
        """When a tick's worth of bytes may go, or `batch` bytes if that is less."""
        wanted = min(self.rate / 8 * TICK, batch) * 0.9
        return (self._updated or 0.0) + max(0.0, wanted - self._tokens) * 8 / self.rate
