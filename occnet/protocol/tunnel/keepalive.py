"""Keeps the way between a session's ends known, and says when the other end must be taken for gone.

An idle entry sends a ping in a note, and the exit answers it. Those hold a NAT's mapping and the relays' way
back. Notes are often lost, so silence alone does not show when an outage began. If open connections hear
nothing for long, either end therefore sends a ping that must be acknowledged, and the timeout runs from the
first record that was not.
"""

from enum import IntEnum, auto

from occnet.protocol.timers import Timers

KEEPALIVE = 5.0

# When a run of records stops, a relay may have restarted, and only the entry can show it the way back.
_CHECK_AFTER, _CHECK_ROUND_TRIPS = 0.25, 2
_ASK_AFTER = 1 / 3  # of the timeout
# After an outage, the links take a moment to find that they work again.
_RECOVERY_SHARE, _MOST_RECOVERY = 0.25, 2.0


class Timer(IntEnum):
    """The pings that can be due."""

    NOTE = auto()
    RECORD = auto()


def longest_silence(timeout: float) -> float:
    """For how long a session with open connections may hear nothing, and still go on."""
    return timeout * (1 + _ASK_AFTER + _RECOVERY_SHARE)


class Keepalive:
    """`waiting_since` is always when the session made its oldest unacknowledged record."""

    def __init__(self, timeout: float, is_entry: bool, now: float) -> None:
        self.timeout = timeout
        self._is_entry = is_entry
        self._timers: Timers[Timer] = Timers()
        self._last_traffic = now - KEEPALIVE
        self.hear(False, 0.0, now)

    def hear(self, is_traffic: bool, rtt: float, now: float) -> None:
        check_after = min(KEEPALIVE, _CHECK_AFTER + _CHECK_ROUND_TRIPS * rtt)
        self._note_wait = check_after if now < self._last_traffic + check_after else KEEPALIVE
        self.last_heard, self._last_traffic = now, now if is_traffic else self._last_traffic
        self._timers.stop(Timer.RECORD)
        if self._is_entry:
            self._timers.set(Timer.NOTE, now + self._note_wait)

    def ping_due(self, has_idle_connections: bool, now: float) -> Timer | None:
        if has_idle_connections:
            self._timers.set_by(Timer.RECORD, now + _ASK_AFTER * self.timeout)
        else:
            self._timers.stop(Timer.RECORD)
        if self._timers.expire(Timer.NOTE, now):
            is_checking = now < self.last_heard + KEEPALIVE
            self._timers.set(Timer.NOTE, now + (self._note_wait if is_checking else KEEPALIVE))
            return Timer.NOTE
        return Timer.RECORD if self._timers.expire(Timer.RECORD, now) else None

    def gives_up_at(self, waiting_since: float) -> float:
        recovery = min(_MOST_RECOVERY, _RECOVERY_SHARE * self.timeout)
        stuck_at = waiting_since + 2 * self.timeout + KEEPALIVE
        return min(max(self.last_heard, waiting_since) + self.timeout + recovery, stuck_at)

    def deadline(self, waiting_since: float) -> float:
        return min(self._timers.deadline(), self.gives_up_at(waiting_since))
