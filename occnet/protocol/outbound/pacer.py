"""A token bucket that counts whole frames."""

from occnet.protocol.node import TICK

# How much lost time a node with a backlog may make up. Less would let every scheduling hiccup slow a
# one-way relay for good; more would overflow a shallow queue.
_CATCH_UP = 0.035


class Pacer:
    """Turns a rate and the time that has passed into a number of packets."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._tokens = 0.0  # bytes; below zero after a packet that was not yet paid for
        self._updated: float | None = None
        self._idle = True

    def budget(self, now: float, frame: int) -> int:
        """How many frames of this size may go now."""
        earned = self.rate / 8 * (TICK if self._updated is None else now - self._updated)
        self._tokens = min(self._tokens + earned, self.rate / 8 * (TICK if self._idle else _CATCH_UP))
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
