"""One connection through a tunnel, as one end sees it: a stream of bytes each way.

Records are sent again by the session, so a connection forgets bytes once they are in a frame. It takes from
its program no more than the other end's window allows. So all that it has taken can be sent whatever the
reader does, and a stalled connection holds up no other.

Each direction ends in one of two ways. The last frame of data means that all has come. A reset or the end of
the session means that it has not, and the reader is told so once it has read what did come.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum, auto

from occnet.limits import BASE_WINDOW, MAX_WINDOW
from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.payload import RecordWriter
from occnet.wire.stream.frames import Data, Reset, ResetCause, Stop, Window, room_for_data

# A step's worth for a fast chain.
_MOST_UNSENT = 1 << 20
_UNLIMITED = 1 << 62

# A window is this many times what its program reads in a round trip and a little, so it soon stops binding.
_WINDOW_FACTOR = 4
_WINDOW_SPAN = 0.1

# A connection has the prompt lane while it sends no more than this.
_PROMPT_BURST, _PROMPT_RATE, _ALWAYS_PROMPT = 16 << 10, 128 << 10, 512

GAP = "some of its data was lost on the way"
_OVERRUN = "the server reads too slowly, and the buffer is full; lower the entry's --rate"
_CAUSES = {
    ResetCause.ABORTED: "the other end reset the connection",
    ResetCause.UNREACHABLE: "the exit cannot connect to its --connect address",
    ResetCause.TOO_MANY: "the exit has reached its limit of connections",
}


class Direction(Enum):
    """Which way a connection carries bytes, seen from this end."""

    BOTH = auto()
    OUT = auto()  # at a one-way entry
    IN = auto()  # at a one-way exit, where what is written goes nowhere


class SendBuffer:
    """The bytes that this end's program has written, until they are in frames."""

    def __init__(self, budget: Budget, limit: int, retains: bool) -> None:
        self.written = self.sent = 0
        self.limit = limit
        self.is_finished = self.is_last_sent = False
        self._budget = budget
        self._unsent: deque[memoryview] = deque()
        # Until the other end has spoken, for a new session to start again from.
        self.retained: list[bytes] | None = [] if retains else None
        self._tokens, self._counted = float(_PROMPT_BURST), -NEVER

    @property
    def unsent(self) -> int:
        return self.written - self.sent

    @property
    def is_waiting(self) -> bool:
        """Whether it has bytes to send, or their end."""
        return bool(self.unsent) or (self.is_finished and not self.is_last_sent)

    @property
    def room(self) -> int:
        most = _MOST_UNSENT if self._budget.unsent_room > 0 else BASE_WINDOW
        return max(0, min(self.limit - self.written, most - self.unsent))

    def write(self, data: bytes) -> None:
        self._unsent.append(memoryview(data))
        self.written += len(data)
        self._budget.unsent_room -= len(data)
        if self.retained is not None:
            self.retained.append(data)

    def claim_prompt_lane(self, now: float) -> bool:
        self._tokens = min(_PROMPT_BURST, self._tokens + (now - self._counted) * _PROMPT_RATE)
        self._counted = now
        if self.unsent > max(self._tokens, _ALWAYS_PROMPT):
            return False
        self._tokens = max(0.0, self._tokens - self.unsent)
        return True

    def write_frame(self, number: int, writer: RecordWriter) -> None:
        wanted, parts = room_for_data(writer.space, number, self.sent), []
        while wanted and self._unsent:
            part = self._unsent.popleft()
            if len(part) > wanted:
                self._unsent.appendleft(part[wanted:])
            parts.append(part[:wanted])
            wanted -= len(parts[-1])
        data = b"".join(parts)
        self.is_last_sent = self.is_finished and not self._unsent
        writer.add(Data(number, self.sent, data, self.is_last_sent))
        self.sent += len(data)
        self._budget.unsent_room += len(data)

    def discard(self) -> None:
        self._budget.unsent_room += self.unsent
        self._unsent.clear()
        self.sent = self.written

    def rewind(self) -> None:
        self._budget.unsent_room -= self.sent
        self._unsent = deque(memoryview(data) for data in self.retained or ())
        self.sent, self.is_last_sent = 0, False


class ReceiveBuffer:
    """The bytes that have come, until this end's program has read them."""

    def __init__(self, budget: Budget) -> None:
        self.received = self.consumed = 0
        self.size: int | None = None  # once the last frame has come
        self.window = self.limit = BASE_WINDOW
        self._budget = budget
        self._readable = bytearray()
        self._ahead: dict[int, bytes] = {}  # by offset
        self._ahead_size = 0
        self._span_start, self._span_from = -NEVER, 0

    @property
    def is_complete(self) -> bool:
        return self.received == self.size

    @property
    def has_gap(self) -> bool:
        return bool(self._ahead) or (self.size is not None and not self.is_complete)

    @property
    def held_bytes(self) -> int:
        return len(self._readable) + self._ahead_size

    def take(self, frame: Data) -> bool:
        """Return whether it fits. Only frames that overlap can fill the window without passing its limit."""
        end = frame.offset + len(frame.data)
        if end > self.limit or self._ahead_size + len(frame.data) > self.window:
            return False
        if frame.is_last:
            self.size = end
        if frame.data and frame.offset >= self.received and frame.offset not in self._ahead:
            self._ahead[frame.offset] = frame.data
            self._ahead_size += len(frame.data)
        while data := self._ahead.pop(self.received, None):
            self._readable += data
            self.received += len(data)
            self._ahead_size -= len(data)
        return True

    def read(self, most: int) -> bytes:
        data = bytes(memoryview(self._readable)[:most])
        del self._readable[:most]
        self.consumed += len(data)
        return data

    def widen(self, rtt: float, now: float) -> None:
        if now - self._span_start > rtt + _WINDOW_SPAN:
            self._span_start, self._span_from = now, self.limit - self.window
        self.grow_to(_WINDOW_FACTOR * (self.consumed - self._span_from))

    def grow_to(self, window: int) -> None:
        self.window += self._budget.borrow(min(window, MAX_WINDOW) - self.window)
        self.limit = self.consumed + self.window

    def shrink(self) -> None:
        """One-way no window has been promised, so an empty buffer can pay its loan back."""
        if not self.held_bytes:
            self.release()
            self.limit = self.consumed + self.window

    def release(self) -> None:
        self._budget.spare += self.window - BASE_WINDOW
        self.window = BASE_WINDOW
        self._readable, self._ahead, self._ahead_size = bytearray(), {}, 0


class Connection:
    """The program's side is `write`, `finish`, `read`, and at last `close` or `abort`."""

    def __init__(
        self, budget: Budget, direction: Direction, stir: Callable[["Connection"], None], opens: bool
    ):
        self.number = -1  # given with its first frame
        self.direction = direction
        self.on_change: Callable[[], object] = lambda: None  # there may be more to read, or room to write
        self.failure: str | None = None
        self.is_stopped = False  # the other end reads no more
        self.is_closed = False  # by the program
        self.is_silenced = False  # the other end wants nothing more, or is gone
        self.is_in_doubt = False  # a session has ended with some of its bytes, and the program does not know
        self.first_sent, self.last_sent = NEVER, -NEVER  # its first frame, and its latest with data
        is_both = direction == Direction.BOTH
        self.outgoing = SendBuffer(budget, BASE_WINDOW if is_both else _UNLIMITED, retains=opens and is_both)
        self.incoming = ReceiveBuffer(budget)
        self._stir = stir  # says that there are frames to write
        self._reset_size: int | None = None
        self._cause: ResetCause | None = None  # of this end's reset
        self._moved = 0
        self._owes_opening = opens
        self._owes_ending = self._had_ended = False

    @property
    def writable(self) -> int:
        return self.outgoing.room

    @property
    def is_broken(self) -> bool:
        """Whether a reader has had all that it will get, and that is not all that was sent."""
        incoming = self.incoming
        is_due = self._reset_size is not None and incoming.received < self._reset_size
        return bool(self.failure) and not (
            incoming.is_complete or is_due or incoming.received > incoming.consumed
        )

    @property
    def is_readable(self) -> bool:
        """Whether there are bytes to read, or the reader can be told how the stream has ended."""
        return self.incoming.received > self.incoming.consumed or self.incoming.is_complete or self.is_broken

    @property
    def is_done(self) -> bool:
        """Whether nothing is left for the session to do."""
        return self.is_closed and not (self._owes_opening or self._owes_ending or self.outgoing.is_waiting)

    @property
    def has_failed(self) -> bool:
        """A session that ends after both directions have does not count."""
        return bool(self.failure) and not self._had_ended

    def write(self, data: bytes) -> None:
        """No more than is `writable`."""
        if data and self.direction != Direction.IN:
            self.outgoing.write(data)
            self._stir(self)

    def finish(self) -> None:
        if not (
            self.outgoing.is_finished or self.failure or self.is_stopped or self.direction == Direction.IN
        ):
            self.outgoing.is_finished = True
            self._stir(self)

    def read(self, most: int) -> bytes:
        """Call when it `is_readable`. Empty at the end."""
        data = self.incoming.read(most)
        if self.owes_window:
            self._stir(self)
        elif self.direction == Direction.IN:
            self.incoming.shrink()
        return data

    def close(self) -> None:
        """What has been written is still sent."""
        if not self.is_closed:
            self.finish()
            self._end(is_owed=self.direction == Direction.BOTH and not self.incoming.is_complete)

    def abort(self, cause: ResetCause = ResetCause.ABORTED) -> None:
        if not self.is_closed:
            self._cause, self.is_in_doubt = cause, False
            self.outgoing.is_finished = False
            self.failure = self.failure or "the connection was reset at this end"
            self._end(is_owed=self.direction != Direction.IN)

    def take(self, frame: Data | Window | Stop | Reset) -> None:
        self.outgoing.retained = None
        if isinstance(frame, Data):
            self._take_data(frame)
        elif isinstance(frame, Window):
            self.outgoing.limit = max(self.outgoing.limit, frame.limit)
        elif isinstance(frame, Stop):
            self.is_stopped = True
            self._silence()
        elif not self.failure:
            self.fail(_CAUSES[frame.cause])
            self._reset_size = frame.size
        self.on_change()

    def fail(self, reason: str) -> None:
        if not self.failure:
            has_sent_all = self.outgoing.is_last_sent or self.direction == Direction.IN
            self._had_ended = self.incoming.is_complete and has_sent_all
        self.failure, self._reset_size = self.failure or reason, None
        self._silence()
        self.on_change()

    def has_been_light(self, if_new: bool) -> bool:
        """Whether it has moved little since the last call. Acknowledging a download does not count."""
        before, self._moved = self._moved, self.outgoing.written + self.incoming.received
        return (before > 0 or if_new) and self._moved - before <= _PROMPT_BURST

    def start_again(self) -> None:
        """In a new session, at an exit that has seen nothing of it."""
        self.outgoing.rewind()
        self.number, self.first_sent, self._owes_opening = -1, NEVER, True
        self._owes_ending, self.is_in_doubt = self.is_closed, False
        self._stir(self)

    def write_control(self, writer: RecordWriter, rtt: float, now: float) -> None:
        """All the frames that it owes, but for those with data."""
        outgoing = self.outgoing
        self.first_sent = min(self.first_sent, now)
        if (self._owes_opening or outgoing.is_waiting) and not outgoing.unsent:
            self.write_data(writer, now)
        self._owes_opening = False
        if self.owes_window:
            self.incoming.widen(rtt, now)
            writer.add(Window(self.number, self.incoming.limit))
        if self._owes_ending:
            self._owes_ending = False
            writer.add(
                Stop(self.number)
                if self._cause is None
                else Reset(self.number, outgoing.written, self._cause)
            )

    def write_data(self, writer: RecordWriter, now: float) -> None:
        self.last_sent = now
        self.outgoing.write_frame(self.number, writer)
        if self.direction == Direction.OUT and self.outgoing.is_last_sent:
            self.incoming.size = 0  # nothing comes back, and the program may be waiting to hear so

    def _take_data(self, frame: Data) -> None:
        incoming, end = self.incoming, frame.offset + len(frame.data)
        if self.is_closed or (self.failure and self.is_broken):
            return
        if end > incoming.limit and self.direction == Direction.IN:
            incoming.grow_to(end - incoming.consumed)
        if incoming.take(frame):
            return
        if self.direction == Direction.IN:
            self.fail(GAP if frame.offset > incoming.received else _OVERRUN)
        else:
            self.abort()  # the other end has ignored its window

    @property
    def owes_window(self) -> bool:
        incoming = self.incoming
        is_wanted = self.direction == Direction.BOTH and incoming.size is None
        used = incoming.consumed - (incoming.limit - incoming.window)
        return is_wanted and 4 * used >= incoming.window and not (self.is_closed or self.failure)

    def _end(self, is_owed: bool) -> None:
        self.is_closed = True
        self._owes_ending = is_owed and not self.is_silenced
        self.incoming.release()
        self._stir(self)

    def _silence(self) -> None:
        self.is_silenced = True
        self.outgoing.discard()
        self.outgoing.is_last_sent = True
        self._owes_opening = self._owes_ending = False
        self._stir(self)
