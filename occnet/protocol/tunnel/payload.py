"""What a session asks of whatever the tunnel carries, and how frames are gathered into records."""

from abc import ABC, abstractmethod

from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import Arrivals
from occnet.protocol.tunnel.budget import Budget
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Data, Frame, cut_data, pack_frame
from occnet.wire.stream.records import Track

# Less space than this is not worth a frame of data.
_LEAST_SPACE = 64


class RecordWriter:
    """Gathers frames into the bodies of about `most` records. It refuses none, so ask for `room` first."""

    def __init__(self, size: int, most: int) -> None:
        self.size = size
        self._most = most
        self._bodies: list[bytes] = []
        self._body = b""

    @property
    def room(self) -> int:
        return max(0, self._most - len(self._bodies))

    @property
    def is_empty(self) -> bool:
        return not (self._body or self._bodies)

    @property
    def space(self) -> int:
        return self.size - len(self._body)

    def add(self, frame: Frame) -> None:
        packed = pack_frame(frame)
        if len(packed) > self.space:
            self._end_record()
        self._body += packed
        if self.space < _LEAST_SPACE:
            self._end_record()

    def add_data(self, connection: int, offset: int, data: bytearray, is_last: bool, most: int) -> int:
        """Return how much of it went into at most so many records."""
        frames, taken = cut_data(connection, offset, data, self.space, self.size, most)
        if frames:
            self._bodies += [self._body + frames[0], *frames[1:]]
            self._body = b""
        if len(frames) == most:
            return taken
        self.add(Data(connection, offset + taken, bytes(data[taken:]), is_last))
        return len(data)

    def finish(self) -> list[bytes]:
        self._end_record()
        return self._bodies

    def _end_record(self) -> None:
        if self._body:
            self._bodies.append(self._body)
            self._body = b""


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


class LossCounter:
    """Tells which numbers of a series are new, and counts those that stay away."""

    def __init__(self, first: int) -> None:
        self.arrivals = Arrivals(first)
        self._counted = 0
        self._floor, self._due = first, NEVER

    def sweep(self, mending_time: float, now: float) -> int:
        """How many more have been given up."""
        if now >= self._due:
            self.arrivals.give_up_below(self._floor)
            self._due = NEVER
        if self._due == NEVER and self.arrivals.has_gaps:
            self._floor, self._due = self.arrivals.stop, now + mending_time
        return self._count()

    def deadline(self) -> float:
        return self._due

    def finish(self) -> int:
        self.arrivals.give_up_below(self.arrivals.stop)
        return self._count()

    def _count(self) -> int:
        count, self._counted = self.arrivals.given_up - self._counted, self.arrivals.given_up
        return count
