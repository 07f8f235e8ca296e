"""One connection through a tunnel, as one end sees it: a stream of bytes each way.

Records are sent again by the session, so a connection forgets bytes once they are in a frame. It takes from
its program no more than the other end's window allows. So all that it has taken can be sent whatever the
reader does, and a stalled connection holds up no other.

Each direction ends in one of two ways. The last frame of data means that all has come. A reset or the end of
the session means that it has not, and the reader is told so once it has read what did come.
"""

from collections.abc import Callable
from enum import Enum, auto

from occnet.limits import BASE_WINDOW
from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.buffers import ReceiveBuffer, SendBuffer
from occnet.protocol.tunnel.diagnosis import GAP, OVERRUN, RESET_CAUSES
from occnet.protocol.tunnel.states import SENDING, USE, Sending, Trigger, Use
from occnet.wire.stream.frames import ConnectionFrame, Data, Release, Reset, ResetCause, Stop, Window
from occnet.wire.stream.writer import RecordWriter

_UNLIMITED = 1 << 62

# A connection has the prompt lane while it sends no more than this.
_PROMPT_BURST, _PROMPT_RATE, _ALWAYS_PROMPT = 16 << 10, 128 << 10, 512


class Direction(Enum):
    """Which way a connection carries bytes, seen from this end."""

    BOTH = auto()
    OUT = auto()  # at a one-way entry
    IN = auto()  # at a one-way exit, where what is written goes nowhere


class Connection:
    """The program's side is `write`, `finish`, `read`, and at last `close` or `abort`."""

    def __init__(self, budget: Budget, direction: Direction, wake: Callable[["Connection"], None]) -> None:
        self.number = -1  # given with its first frame
        self.direction = direction
        self.sending, self.use = Sending.OPEN, Use.HELD
        if direction == Direction.IN:
            self.sending, self.use = Sending.FINISHED, Use.ALONE
        self.on_change: Callable[[], object] = lambda: None  # there may be more to read, or room to write
        self.failure: str | None = None
        self.has_failed = False  # a failure after both directions have ended does not count
        self.is_in_doubt = False  # a session has ended with some of its bytes, and the program does not know
        self.outgoing = SendBuffer(budget, BASE_WINDOW if direction == Direction.BOTH else _UNLIMITED)
        self.incoming = ReceiveBuffer(budget)
        self._wake = wake  # says that there may be frames to write
        self._due_before_reset = 0  # the bytes that the other end sent before it
        self._cause = ResetCause.ABORTED  # of this end's reset
        self._moved = 0
        self._prompt_tokens, self._tokens_counted = float(_PROMPT_BURST), -NEVER

    @property
    def writable(self) -> int:
        return self.outgoing.room

    @property
    def is_closed(self) -> bool:
        """By its program."""
        return self.use not in (Use.HELD, Use.ALONE)

    @property
    def is_cut_off(self) -> bool:
        """Whether the other end reads no more, or is gone."""
        return self.sending in (Sending.STOPPED, Sending.FAILED)

    @property
    def is_broken(self) -> bool:
        """Whether a reader has had all that it will get, and that is not all that was sent."""
        incoming = self.incoming
        has_had_all = incoming.consumed >= max(incoming.received, self._due_before_reset)
        return bool(self.failure) and has_had_all and not incoming.is_complete

    @property
    def is_readable(self) -> bool:
        """Whether there are bytes to read, or the reader can be told how the stream has ended."""
        return self.incoming.received > self.incoming.consumed or self.incoming.is_complete or self.is_broken

    @property
    def has_data(self) -> bool:
        """Whether it has bytes to send, or their end."""
        return bool(self.outgoing.unsent) or self.sending == Sending.FINISHING

    @property
    def owes_window(self) -> bool:
        is_reading = self.direction == Direction.BOTH and not (self.is_closed or self.failure)
        return is_reading and self.incoming.wants_wider_window

    @property
    def is_done(self) -> bool:
        """Whether nothing is left for the session to do."""
        return self.use == Use.CLOSED and not self.has_data

    def write(self, data: bytes) -> None:
        """No more than is `writable`."""
        if data and self.sending == Sending.OPEN:
            self.outgoing.write(data)
            self._wake(self)

    def finish(self) -> None:
        self._apply(Trigger.FINISH)
        self._wake(self)

    def read(self, most: int) -> bytes:
        """Call when it `is_readable`. Empty at the end."""
        data = self.incoming.read(most)
        if self.owes_window:
            self._wake(self)
        return data

    def close(self) -> None:
        """What has been written is still sent."""
        self._apply(Trigger.FINISH)
        is_early = self.direction == Direction.BOTH and not self.incoming.is_complete
        self._let_go(Trigger.ABANDON if is_early else Trigger.CLOSE)

    def abort(self, cause: ResetCause = ResetCause.ABORTED) -> None:
        if not self.is_closed:
            if not self.failure:
                self.failure, self.has_failed = "the connection was reset at this end", True
            self._cause, self.is_in_doubt = cause, False
            self._let_go(Trigger.ABORT)

    def take(self, frame: ConnectionFrame) -> None:
        match frame:
            case Data():
                self._take_data(frame)
            case Window(_, limit):
                self.outgoing.limit = max(self.outgoing.limit, limit)
            case Release(_, total) if not self.is_closed:
                self.incoming.take_back(total)
            case Stop():
                self._cut_off(Trigger.STOP)
            case Reset(_, size, cause) if not self.failure:
                self.fail(RESET_CAUSES[cause], size)
        self.on_change()

    def fail(self, reason: str, bytes_due: int = 0) -> None:
        if not self.failure:
            has_ended = self.incoming.is_complete and self.sending in (Sending.FINISHED, Sending.STOPPED)
            self.failure, self.has_failed = reason, not has_ended
        self._due_before_reset = bytes_due
        self._cut_off(Trigger.FAIL)
        self.on_change()

    def claim_prompt_lane(self, now: float) -> bool:
        """Whether all that waits may go in it."""
        tokens = min(_PROMPT_BURST, self._prompt_tokens + (now - self._tokens_counted) * _PROMPT_RATE)
        fits = self.direction == Direction.BOTH and self.outgoing.unsent <= max(tokens, _ALWAYS_PROMPT)
        self._prompt_tokens, self._tokens_counted = max(0.0, tokens - fits * self.outgoing.unsent), now
        return fits

    def has_been_light(self) -> bool:
        """Whether it has moved little, either way, since the last call. The first call cannot tell."""
        before, self._moved = self._moved, self.outgoing.written + self.incoming.received
        return before > 0 and self._moved - before <= _PROMPT_BURST

    def write_control(self, writer: RecordWriter, rtt: float, now: float) -> None:
        """All the frames that it owes, but for those with data."""
        if self.owes_window:
            writer.add(Window(self.number, self.incoming.widen(rtt, now)))
        if self.use == Use.STOPPING:
            writer.add(Stop(self.number))
        elif self.use == Use.RESETTING:
            writer.add(Reset(self.number, self.outgoing.written, self._cause))
        self._apply(Trigger.FAREWELL_SENT)

    def write_data(self, writer: RecordWriter, most_records: int, tick: float, now: float) -> None:
        is_last = self.sending == Sending.FINISHING
        self.outgoing.send(self.number, is_last, writer, most_records, tick, now)
        if is_last and not self.outgoing.unsent:
            self._apply(Trigger.END_SENT)
            if self.direction == Direction.OUT:
                self.incoming.size = 0  # nothing comes back, and the program may be waiting to hear so

    def _take_data(self, frame: Data) -> None:
        incoming = self.incoming
        if self.is_closed or self.is_broken:
            return
        if self.direction == Direction.IN:
            incoming.stretch_to(frame.offset + len(frame.data))
        if incoming.take(frame):
            return
        if self.direction == Direction.IN:
            self.fail(GAP if frame.offset > incoming.received else OVERRUN)
        else:
            self.abort()  # the other end has ignored its window

    def _apply(self, trigger: Trigger) -> None:
        self.sending = SENDING[self.sending].get(trigger, self.sending)
        self.use = USE[self.use].get(trigger, self.use)

    def _let_go(self, trigger: Trigger) -> None:
        self._apply(trigger)
        self.incoming.discard()
        self._wake(self)

    def _cut_off(self, trigger: Trigger) -> None:
        self._apply(trigger)
        self.outgoing.discard()
        self._wake(self)
