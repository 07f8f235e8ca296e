"""Keeps the way between a session's ends known, and says when the other end must be taken for gone.

An idle entry sends a ping in a note, and the exit answers it. Those hold a NAT's mapping and the relays' way
back. If open connections hear nothing for long, either end sends a *firm* ping, which the links protect.
Notes are often lost, so silence alone does not show when an outage began. The timeout therefore runs from the
first protected record that went unanswered.
"""

from enum import Enum, auto

from occnet.protocol.node import NEVER
from occnet.protocol.timers import Timers

KEEPALIVE = 5.0

# When a run of records stops, a relay may have restarted, and only the entry can show it the way back.
_CHECK_AFTER, _CHECK_ROUND_TRIPS = 0.25, 2
_FIRM_PINGS_IN_TIMEOUT = 6
# After an outage, the links take a moment to find that they work again.
_RECOVERY_SHARE, _MOST_RECOVERY = 0.25, 2.0


class Timer(Enum):
    """The pings that can be due."""

    NOTE = auto()
    FIRM = auto()


def longest_silence(timeout: float) -> float:
    """For how long a session with open connections may hear nothing, and still go on."""
    return timeout * (1 + 2 / _FIRM_PINGS_IN_TIMEOUT + _RECOVERY_SHARE)


class Keepalive:
    """`waiting_since` is always when the session made its oldest unacknowledged record."""

    def __init__(self, timeout: float, is_entry: bool, now: float) -> None:
        self.timeout = timeout
        self._is_entry = is_entry
        self._timers: Timers[Timer] = Timers()
        self._last_heard, self._last_traffic = now, -NEVER
        self._first_vain_ping, self._checks_until = NEVER, -NEVER
        self._check_wait = _CHECK_AFTER
        self.hear(False, 0.0, now)

    def hear(self, is_traffic: bool, rtt: float, now: float) -> None:
        self._last_heard, self._first_vain_ping = now, NEVER
        self._timers.stop(Timer.FIRM)
        if self._is_entry:
            self._check_wait = _CHECK_AFTER + _CHECK_ROUND_TRIPS * rtt
            is_in_run = now < self._last_traffic + self._check_wait
            self._checks_until = now + KEEPALIVE if is_in_run else -NEVER
            self._last_traffic = now if is_traffic else self._last_traffic
            self._set_note(now)

    def ping_due(self, is_busy: bool, now: float) -> Timer | None:
        interval = self.timeout / _FIRM_PINGS_IN_TIMEOUT
        if is_busy:
            self._timers.set_by(Timer.FIRM, now + 2 * interval)
        else:
            self._timers.stop(Timer.FIRM)
            self._first_vain_ping = NEVER
        if self._timers.expire(Timer.FIRM, now):
            self._timers.set(Timer.FIRM, now + interval)
            self._first_vain_ping = min(self._first_vain_ping, now)
            return Timer.FIRM
        if self._timers.expire(Timer.NOTE, now):
            self._set_note(now)
            return Timer.NOTE
        return None

    def unanswered_since(self, waiting_since: float) -> float:
        return min(self._first_vain_ping, max(self._last_heard, waiting_since))

    def gives_up_at(self, waiting_since: float) -> float:
        recovery = min(_MOST_RECOVERY, _RECOVERY_SHARE * self.timeout)
        stuck_at = waiting_since + 2 * self.timeout + KEEPALIVE
        return min(self.unanswered_since(waiting_since) + self.timeout + recovery, stuck_at)

    def deadline(self, waiting_since: float) -> float:
        return min(self._timers.deadline(), self.gives_up_at(waiting_since))

    def _set_note(self, now: float) -> None:
        wait = self._check_wait if now < self._checks_until else KEEPALIVE
        self._timers.set(Timer.NOTE, now + min(wait, KEEPALIVE))
