"""Makes a session's bulk give way while someone is waiting for its prompt lane.

The prompt lane passes the nodes' own queues, but not those in the network, and not the wait for a busy
processor. Bulk fills both. So while an interactive connection is in use, the session watches that lane's
round trip. If it is well above the least, bulk is held to a rate, which falls until the excess is gone and
then creeps up again. Delay may have other causes, so bulk always keeps a part of what it had.
"""

from occnet.protocol.node import NEVER

_TOO_MUCH, _LITTLE = 0.07, 0.045  # seconds above the least round trip
_FIRST_CUT, _CUT, _GROWTH = 0.4, 0.75, 1.05
_LEAST_SHARE = 0.15
_SAMPLE_TIME = 0.5
_BURST = 0.03


class BulkLimiter:
    """A token bucket for bulk, which is open unless it has been told of a long round trip."""

    def __init__(self) -> None:
        self._least_rtt = self._rate = NEVER  # the rate is in bytes a second
        self._free_rate = 0.0  # what bulk sent before it was held back
        self._sent, self._sample_start = 0, -NEVER
        self._paid_until = self._last_change = -NEVER

    def note_round_trip(self, rtt: float, is_hurried: bool, now: float) -> None:
        self._least_rtt = min(self._least_rtt, rtt)
        excess, is_fresh = rtt - self._least_rtt, now - rtt > self._last_change
        if not (is_hurried and is_fresh and self._free_rate):
            return
        if excess > _TOO_MUCH:
            cut = self._free_rate * _FIRST_CUT if self._rate == NEVER else self._rate * _CUT
            self._rate, self._last_change = max(cut, self._free_rate * _LEAST_SHARE), now
        elif excess < _LITTLE and self._rate < NEVER:
            self._rate, self._last_change = self._rate * _GROWTH, now
            if self._rate > self._free_rate:
                self.release()

    def release(self) -> None:
        self._rate, self._paid_until = NEVER, -NEVER

    def note_sent(self, size: int, now: float) -> None:
        if self._rate < NEVER:
            self._paid_until = max(self._paid_until, now - _BURST) + size / self._rate
            self._sent, self._sample_start = 0, now
            return
        self._sent += size
        if (elapsed := now - self._sample_start) >= _SAMPLE_TIME:
            # A sample with a pause in it says nothing of the rate.
            self._free_rate = self._sent / elapsed if elapsed < 2 * _SAMPLE_TIME else 0.0
            self._sent, self._sample_start = 0, now

    def allowance(self, now: float) -> float:
        """In bytes."""
        return NEVER if self._rate == NEVER else max(0.0, min(_BURST, now - self._paid_until)) * self._rate

    def deadline(self, now: float) -> float:
        return self._paid_until + _BURST / 4 if self._paid_until >= now else NEVER
