"""What a session asks of whatever the tunnel carries."""

from abc import ABC, abstractmethod

from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import Arrivals
from occnet.protocol.tunnel.budget import Budget
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Frame
from occnet.wire.stream.records import Track
from occnet.wire.stream.writer import RecordWriter


class Payload(ABC):
    """Connections or datagrams, at one end."""

    def __init__(self, context: Context, budget: Budget) -> None:
        self.rtt = 0.0  # from end to end, as the session has measured it
        self.mending_time = 3.0  # for how long the links may still mend a gap
        self.latency: float | None = None  # the entry's --latency
        self.may_release = False  # the other end knows the frame that releases a window
        self.last_interactive = -NEVER  # when it last sent a datagram, or a few bytes of a quiet connection
        self._context = context
        self._budget = budget

    @property
    def is_busy(self) -> bool:
        """Whether anything would be lost with the session."""
        return False

    @property
    @abstractmethod
    def held_bytes(self) -> int: ...

    @abstractmethod
    def waits_for(self, track: Track) -> bool:
        """Whether it has frames for this track."""

    @abstractmethod
    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None: ...

    @abstractmethod
    def take(self, frame: Frame, now: float) -> None:
        """A frame that is not the session's own."""

    @abstractmethod
    def census(self) -> Ack: ...

    @abstractmethod
    def sweep(self, now: float) -> None:
        """Call after each step's frames, and at the `deadline`."""

    @abstractmethod
    def deadline(self) -> float: ...

    @abstractmethod
    def end(self, reason: str, keeps_unsent: bool = False) -> None:
        """The session is over. With `keeps_unsent`, what has never been in a frame waits for the next."""


class LossCounter(Arrivals):
    """Tells which numbers of a series are new, and gives up those that stay away."""

    def __init__(self, first: int) -> None:
        super().__init__(first)
        self.due, self._floor = NEVER, first

    def sweep(self, mending_time: float, now: float) -> int:
        """How many more have been given up."""
        if now >= self.due:
            self.give_up_below(self._floor)
            self.due = NEVER
        if self.due == NEVER and self.has_gaps:
            self._floor, self.due = self.stop, now + mending_time
        count, self.given_up = self.given_up, 0
        return count

    def finish(self) -> int:
        self.give_up_below(self.stop)
        return self.sweep(0.0, NEVER)
