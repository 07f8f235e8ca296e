"""What a session asks of whatever the tunnel carries, and how frames are gathered into records."""

from typing import Protocol

from occnet.protocol.node import NEVER
from occnet.protocol.stream.numbers import Arrivals
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Frame, pack_frame
from occnet.wire.stream.records import Track, Transport

# Less space than this is not worth a frame of data.
_LEAST_SPACE = 64


class RecordWriter:
    """Gathers frames into the bodies of about `most` records. It refuses none, so ask `is_full` first."""

    def __init__(self, size: int, most: int) -> None:
        self.size = size
        self._most = most
        self._bodies: list[bytes] = []
        self._body = b""

    @property
    def is_full(self) -> bool:
        return len(self._bodies) >= self._most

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

    def finish(self) -> list[bytes]:
        self._end_record()
        return self._bodies

    def _end_record(self) -> None:
        if self._body:
            self._bodies.append(self._body)
            self._body = b""


class Payload(Protocol):
    """Connections or datagrams, at one end."""

    transport: Transport
    rtt: float  # from end to end, as the session has measured it
    last_interactive: float  # when it last sent a datagram, or a few bytes of a quiet connection
    patience: float  # one-way: how long a gap may still be mended

    @property
    def is_busy(self) -> bool:
        """Whether anything would be lost with the session."""

    @property
    def held_bytes(self) -> int: ...

    def waits_for(self, track: Track) -> bool:
        """Whether it has frames for this track."""

    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None: ...

    def take(self, frame: Frame, now: float) -> None:
        """A frame that is not the session's own."""

    def census(self) -> Ack: ...

    def sweep(self, now: float) -> None:
        """Give up what has been missing for too long."""

    def deadline(self) -> float:
        """When `sweep` is next due."""

    def end(self, reason: str, keep_from: float = NEVER) -> None:
        """The session is over. What was not sent before `keep_from` can wait for the next."""


class LossCounter:
    """Tells which numbers of a series are new, and counts those that stay away."""

    def __init__(self, first: int) -> None:
        self.arrivals = Arrivals(first)
        self._counted = 0
        self._floor, self._due = first, NEVER

    def sweep(self, patience: float, now: float) -> int:
        """How many more have been given up."""
        if now >= self._due:
            self.arrivals.give_up_below(self._floor)
            self._due = NEVER
        if self._due == NEVER and self.arrivals.has_gaps:
            self._floor, self._due = self.arrivals.stop, now + patience
        return self._count()

    def deadline(self) -> float:
        return self._due

    def finish(self) -> int:
        self.arrivals.give_up_below(self.arrivals.stop)
        return self._count()

    def _count(self) -> int:
        count, self._counted = self.arrivals.given_up - self._counted, self.arrivals.given_up
        return count
