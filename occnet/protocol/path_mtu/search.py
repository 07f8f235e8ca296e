"""Finds the largest datagram that reaches one neighbour, however lossy the link is.

A size passes as soon as one probe of it is answered. Silence alone proves nothing on a lossy link, so each
probe is sent beside a tiny one, and a size fails only when so many of those have been answered first that
chance is no explanation. The doubted size is tried first. If it fails, bisection finds the limit.
"""

import math

from occnet.wire.sizing import SMALLEST_PROBE

# Taken to cross any link: it is within the 576 bytes that every IPv4 host must take.
BASE_SIZE = 512
_GRAIN = 4

# A size that is as good as the tiny one fails once in 2^n trials.
_ANSWERS_TO_FAIL_FIRST, _ANSWERS_TO_FAIL = 12, 7

# Until a neighbour has answered, it is sent no more than one datagram of BASE_SIZE would have paid for.
_GREETINGS = BASE_SIZE // SMALLEST_PROBE
_MOST_UNANSWERED = 64

_TURNS_PER_ROUND_TRIP = 6
_SHORTEST_TURN = 0.002
_FIRST_ROUND_TRIP = 0.3
_ROUND_TRIP_GAIN = 0.25

_PAUSE = 1.0  # after a search, before the next
_RAISE_AFTER = 60.0


class SizeSearch:
    """What is known of one neighbour. Send the probes that `turn` names, and hand `hear` their answers."""

    def __init__(self) -> None:
        self.limit: int | None = None  # datagrams that are larger must be cut
        self.found: int | None = None  # the limit, as of the last search that came to an end
        self.deadline = math.inf
        self._ended = -math.inf
        self._doubted = self._trying = self._passing = self._failing = 0
        self._sent: dict[int, tuple[int, float]] = {}  # this trial's probes by serial: size and time
        self._tiny_answers = self._unanswered = 0
        self._round_trip = 0.0  # 0 until the neighbour has answered

    def doubt(self, size: int, now: float) -> None:
        if self.deadline == math.inf and now >= self._ended + _PAUSE and size > BASE_SIZE:
            self._doubted, self._passing, self._failing, self._unanswered = size, BASE_SIZE, size, 0
            self._try(size, now)

    def note_use(self, now: float) -> None:
        """A limit is tried again from time to time, since the route may have changed for the better."""
        if self.limit and now >= self._ended + _RAISE_AFTER:
            self.doubt(max(self._doubted, self.limit + _GRAIN), now)

    def turn(self, first_serial: int, now: float) -> list[int]:
        """The sizes of the probes to send now, under the serials from this one on."""
        if now < self.deadline:
            return []
        if self._unanswered >= (_MOST_UNANSWERED if self._round_trip else _GREETINGS):
            # It is out of reach, or too old to know probes, and then it does not know parts either.
            self._round_trip = 0.0
            self._end(None, now)
            return []
        self._unanswered += 1
        sizes = [self._trying, SMALLEST_PROBE] if self._round_trip else [SMALLEST_PROBE]
        self._sent |= {first_serial + at: (size, now) for at, size in enumerate(sizes)}
        turn = self._round_trip / _TURNS_PER_ROUND_TRIP or _FIRST_ROUND_TRIP * self._unanswered / 4
        self.deadline = now + max(_SHORTEST_TURN, turn)
        return sizes

    def hear(self, serial: int, now: float) -> None:
        if not (probe := self._sent.pop(serial, None)):
            return
        size, round_trip, self._unanswered = probe[0], max(_SHORTEST_TURN, now - probe[1]), 0
        if not self._round_trip:
            self._round_trip = round_trip
            self._try(self._trying, now)
            return
        self._round_trip += (round_trip - self._round_trip) * _ROUND_TRIP_GAIN
        self._tiny_answers += size == SMALLEST_PROBE
        if size == self._doubted:
            self._end(self.limit if self.limit and self.limit >= size else None, now)
        elif size == self._trying:
            self._passing, self.limit = size, max(size, self.limit or 0)
            self._bisect(now)
        elif self._tiny_answers >= (
            _ANSWERS_TO_FAIL if self._trying < self._doubted else _ANSWERS_TO_FAIL_FIRST
        ):
            self._failing = self._trying
            if not self.limit or self.limit >= self._failing:
                self.limit = self._passing
            self._bisect(now)

    def _bisect(self, now: float) -> None:
        middle = max(self._passing + _GRAIN, (self._passing + self._failing) // (2 * _GRAIN) * _GRAIN)
        if self.found and self._passing <= self.found < self._failing:  # most likely nothing has changed
            middle = self.found + _GRAIN * (self._passing == self.found)
        if middle < self._failing:
            self._try(middle, now)
        else:
            self._end(self._passing, now)

    def _try(self, size: int, now: float) -> None:
        self._trying, self._tiny_answers, self.deadline = size, 0, now
        self._sent.clear()

    def _end(self, limit: int | None, now: float) -> None:
        self.limit = self.found = limit
        self.deadline, self._ended = math.inf, now
        self._sent.clear()
