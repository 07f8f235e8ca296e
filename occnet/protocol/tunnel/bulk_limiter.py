"""Makes a session's bulk give way while someone is waiting for its prompt lane.

The prompt lane passes the nodes' own queues, but not those in the network, and not the wait for a busy
processor. Bulk fills both. So when an interactive connection comes into use, bulk pauses for as long as its
queues take to drain, which costs it little. From then on the session watches the prompt lane's round trip.
If that is well above the least, bulk is held to a rate, which falls until the excess is gone and then creeps
up again. Delay may have other causes, so bulk always keeps a part of what it had.
"""

import math

from occnet.protocol.node import NEVER

_TOO_MUCH, _LITTLE = 0.055, 0.035  # seconds above the least round trip
_DEEPEST_CUT, _SLIGHTEST_CUT, _GROWTH = 0.4, 0.75, 1.05
_LEAST_SHARE = 0.15
_LEAST_RATE = 32 << 10  # bulk that sends less is left alone
_LONGEST_PAUSE = 1.0
_RATE_MEMORY = 1.0  # long enough to span the bursts in which windows open
_LONGEST_BREAK = 1.5  # after a longer one, bulk begins afresh
_BURST = 0.03


class BulkLimiter:
    """A token bucket for bulk, which is open unless it has been told of a long round trip."""

    def __init__(self) -> None:
        self._least_rtt = self._rate = NEVER  # the rate is in bytes a second
        self._free_rate = 0.0  # the running mean of what bulk sends; it stands still while bulk is held back
        self._averaged = self._paid_until = self._last_change = -NEVER
        self._began = self._last_sent = -NEVER

    def note_round_trip(self, rtt: float, is_hurried: bool, now: float) -> None:
        """Of the prompt lane."""
        self._least_rtt = min(self._least_rtt, rtt)
        excess, is_fresh = rtt - self._least_rtt, now - rtt > self._last_change
        if not (is_hurried and is_fresh):
            return
        if excess > _TOO_MUCH and self._hold(now):
            cut = min(_SLIGHTEST_CUT, max(_DEEPEST_CUT, _TOO_MUCH / excess))
            self._rate, self._last_change = max(cut * self._rate, _LEAST_SHARE * self._free_rate), now
        elif excess < _LITTLE and self._rate < NEVER:
            self._rate, self._last_change = self._rate * _GROWTH, now
            if self._rate > self._free_rate:
                self.release(now)

    def let_drain(self, bulk_rtt: float, now: float) -> None:
        """Someone has begun to wait. What bulk's round trip has above the least is the time in its queues."""
        backlog = bulk_rtt - self._least_rtt
        if backlog > _TOO_MUCH and self._hold(now):
            self._paid_until = now + min(_LONGEST_PAUSE, backlog)

    def release(self, now: float) -> None:
        self._average(now)
        self._rate, self._paid_until = NEVER, -NEVER

    def note_sent(self, size: int, now: float) -> None:
        if now > self._last_sent + _LONGEST_BREAK:
            self._began = now
        self._last_sent = now
        if self._rate < NEVER:
            self._paid_until = max(self._paid_until, now - _BURST) + size / self._rate
        else:
            self._average(now)
            self._free_rate += size / _RATE_MEMORY

    def allowance(self, now: float) -> float:
        """In bytes."""
        return NEVER if self._rate == NEVER else max(0.0, min(_BURST, now - self._paid_until)) * self._rate

    def deadline(self, now: float) -> float:
        return self._paid_until + _BURST / 4 if self._paid_until >= now else NEVER

    def _hold(self, now: float) -> bool:
        """Close the bucket at the rate that bulk has had. While it is new, the mean is far below that."""
        self._average(now)
        is_steady = self._began + _RATE_MEMORY <= now <= self._last_sent + _LONGEST_BREAK
        if is_steady and self._free_rate >= _LEAST_RATE:
            self._rate = min(self._rate, self._free_rate)
        return self._rate < NEVER

    def _average(self, now: float) -> None:
        if self._rate == NEVER:
            self._free_rate *= math.exp((self._averaged - now) / _RATE_MEMORY)
        self._averaged = now
