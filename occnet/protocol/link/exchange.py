"""What a file's flow and a tunnel's port have in common: they send to a neighbour, and want its reports."""

from abc import ABC, abstractmethod

from occnet.datagrams import Datagrams
from occnet.protocol.node import NEVER
from occnet.wire.feedback import HopState
from occnet.wire.header import Prefix

# One that has nothing to send probes after this share of the time that it has been quiet, so soon at first.
_BACKOFF = 0.5
# After data it slows down more gently from one probe a second on. A long wait costs under 1 kbit/s.
_USUAL_WAIT, _SLOW_BACKOFF, LONGEST_WAIT = 1.0, 1 / 20, 5.0


class Exchange(ABC):
    """One transfer's or one tunnel's dealings with one `Neighbour`, which sends the probes for it."""

    def __init__(self, prefix: Prefix, now: float) -> None:
        self.prefix = prefix
        self.refusal: HopState | None = None  # a sealed one
        self._refused_until = -NEVER
        self.has_report = self.has_sent = False
        self.is_standby = False  # on a backup that is not in use, and so to cost next to nothing
        self.quiet_since = now
        self.last_asked = now  # by a probe, or by data, which draws a report too
        self.unanswered_probes = 0

    @property
    @abstractmethod
    def wants_report(self) -> bool: ...

    @abstractmethod
    def least_wait(self) -> float:
        """A probe is of no use sooner than this after the last question."""

    @abstractmethod
    def make_probe(self, now: float) -> list[Datagrams]:
        """It may be left out, if the neighbour's address has not paid for it."""

    @abstractmethod
    def make_train(self, count: int, now: float) -> list[Datagrams]:
        """So many probes of the least size."""

    def take_feedback(self, datagram: bytes, size: int, now: float) -> bool:
        """Take a feedback datagram, which was `size` bytes with its tag. Return whether it was news."""
        return False

    def note_refusal(self, reason: HopState, now: float) -> None:
        """It holds for a while, and then until the next report. Some refusals come beside reports."""
        self.refusal = reason
        self._refused_until = NEVER if reason == HopState.BLOCK_TOO_LARGE else now + _USUAL_WAIT

    def note_report(self, now: float) -> None:
        self.has_report, self.unanswered_probes = True, 0
        if now >= self._refused_until:
            self.refusal = None

    def backoff(self) -> float:
        if self.refusal:
            return _USUAL_WAIT
        quiet = self.last_asked - self.quiet_since
        return min(_BACKOFF * quiet, max(_USUAL_WAIT, _SLOW_BACKOFF * quiet) if self.has_sent else NEVER)

    def probe_due(self, shortest_wait: float) -> float:
        if not self.wants_report:
            return NEVER
        return self.last_asked + min(LONGEST_WAIT, max(shortest_wait, self.least_wait(), self.backoff()))
