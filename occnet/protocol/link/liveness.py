"""Whether a neighbour is there. This table is the only place that decides it.

An *answer* is an authentic report that names a later packet than the last one did, so it shows that the link
works both ways. A node with another key can only refuse without a seal. Anyone could forge that, and one
damaged packet draws it too, so such refusals count only while they keep coming.
"""

from enum import Enum, auto

from occnet.protocol.congestion.parameters import SMOOTHING
from occnet.protocol.node import NEVER


class State(Enum):
    """What is known of a neighbour."""

    UNKNOWN = auto()  # it has not been asked lately, or has not yet had the time to answer
    ANSWERING = auto()
    LATE = auto()  # an answer is overdue: other paths get the work, and it is probed hard
    SILENT = auto()  # it is taken for down: the user is told, and it is probed ever less often
    REFUSED = auto()  # it keeps saying that it has another key


class Event(Enum):
    """What may change that."""

    ANSWER = auto()
    TIMEOUT = auto()
    REFUSALS = auto()  # too many, over too long, for an accident
    IDLE = auto()  # nobody wants an answer any more


# An event that is not listed leaves the state as it is.
_NEXT = {
    State.UNKNOWN: {
        Event.ANSWER: State.ANSWERING,
        Event.TIMEOUT: State.SILENT,
        Event.REFUSALS: State.REFUSED,
    },
    State.ANSWERING: {Event.TIMEOUT: State.LATE},
    State.LATE: {Event.ANSWER: State.ANSWERING, Event.TIMEOUT: State.SILENT, Event.IDLE: State.UNKNOWN},
    State.SILENT: {Event.ANSWER: State.ANSWERING, Event.REFUSALS: State.REFUSED, Event.IDLE: State.UNKNOWN},
    State.REFUSED: {Event.ANSWER: State.ANSWERING, Event.TIMEOUT: State.SILENT, Event.IDLE: State.UNKNOWN},
}

# An answer is late by this much more than the link explains. A false alarm costs only some second copies.
_LATE_BY = 0.2
_LATE_BY_WAITS = 3  # times the usual wait for an answer
_LONGEST_USUAL_WAIT = 0.5
_SILENT_BY = 2.0

_REFUSALS_TO_BELIEVE = 4
_REFUSALS_SPAN = 1.0
# A run of refusals ends with a gap of this long.
_REFUSAL_LASTS = 2.0

# A late neighbour is more likely behind a run of losses than gone, so it gets some 40 probes.
_LATE_BACKOFF = 0.08
# A link that was down is found again within this share of the time, and waiting costs under 1 kbit/s.
_SILENT_BACKOFF = 1 / 50
_SHORTEST_SILENT_WAIT, _LONGEST_SILENT_WAIT = 0.1, 3.5


class Liveness:
    """Tell it what is asked and answered, and call `advance` by its deadline."""

    def __init__(self) -> None:
        self.state = State.UNKNOWN
        self.asked_since = NEVER  # when the first packet went that no answer has followed
        self._entered = -NEVER  # the present state
        self._usual_wait = 0.0
        self._last_heard = -NEVER
        self._refusals, self._first_refusal, self._last_refusal = 0, NEVER, -NEVER

    @property
    def is_down(self) -> bool:
        return self.state not in (State.UNKNOWN, State.ANSWERING)

    def note_question(self, now: float) -> None:
        self.asked_since = min(self.asked_since, now)

    def note_answer(self, now: float) -> None:
        if self.state in (State.ANSWERING, State.LATE) and self.asked_since < NEVER:
            wait = min(_LONGEST_USUAL_WAIT, now - self.asked_since)
            self._usual_wait += (wait - self._usual_wait) * SMOOTHING
        self.asked_since, self._last_refusal = NEVER, -NEVER
        self._fire(Event.ANSWER, now)

    def note_traffic(self, now: float) -> None:
        """The neighbour is sending, so its answer may only be waiting behind that."""
        self._last_heard = now

    def note_refusal(self, now: float) -> None:
        if now > self._last_refusal + _REFUSAL_LASTS:
            self._refusals, self._first_refusal = 0, now
        self._refusals, self._last_refusal = self._refusals + 1, now
        if self._refusals >= _REFUSALS_TO_BELIEVE and now >= self._first_refusal + _REFUSALS_SPAN:
            self._fire(Event.REFUSALS, now)

    def note_idle(self, now: float) -> None:
        self.asked_since = NEVER
        self._fire(Event.IDLE, now)

    def advance(self, answer_time: float, now: float) -> None:
        """`answer_time` is how long the link should take to bring an answer."""
        if now >= self.deadline(answer_time):
            self._fire(Event.TIMEOUT, now)

    def deadline(self, answer_time: float) -> float:
        match self.state:
            case State.ANSWERING:
                since = max(self.asked_since, min(self._last_heard, self.asked_since + _SILENT_BY))
                return since + answer_time + _LATE_BY + _LATE_BY_WAITS * self._usual_wait
            case State.UNKNOWN | State.LATE:
                return self.asked_since + 2 * answer_time + _SILENT_BY
            case State.REFUSED:
                return self._last_refusal + _REFUSAL_LASTS
            case State.SILENT:
                return NEVER

    def probe_interval(self, last_probe: float) -> float:
        """While it is down, how long after this probe the next one is due."""
        if self.state == State.LATE:
            return _LATE_BACKOFF * (last_probe - self._entered)
        # The first of a run of refusals is a sign of life, whoever has sent it.
        is_refusing = last_probe < self._last_refusal + _REFUSAL_LASTS
        longest = _REFUSAL_LASTS / _REFUSALS_TO_BELIEVE if is_refusing else _LONGEST_SILENT_WAIT
        return max(_SHORTEST_SILENT_WAIT, min(longest, _SILENT_BACKOFF * (last_probe - self.asked_since)))

    def _fire(self, event: Event, now: float) -> None:
        if state := _NEXT[self.state].get(event):
            self.state, self._entered = state, now
