"""A connection's bytes in each direction, and the window that joins one end's buffer to the other's.

A window is a promise, so its memory stays on loan until the bytes have been read. A sender that has fallen
idle *releases* the part that it has not used. Both the limit and the total released only ever rise, so their
frames may cross or be reordered.
"""

import math

from occnet.limits import BASE_WINDOW, MAX_WINDOW
from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.budget import BOOKKEEPING, Budget
from occnet.wire.stream.frames import Data
from occnet.wire.stream.writer import RecordWriter

# A program may write ahead by about what was sent in a few steps. More would only delay what it writes next.
_WRITE_AHEAD_STEPS, _WRITE_AHEAD_GAIN, _MOST_UNSENT = 3, 1.5, 2 << 20

# A window is some times what its program reads in a round trip and a little: enough to grow quickly and to
# cover a resend, or while memory is short, just enough to keep the rate.
_ROUND_TRIP_MARGIN = 0.03
_AMPLE_FACTOR, _FRUGAL_FACTOR, _SHORT_BELOW = 4.0, 2.0, 0.75
_LOAN_SHARE = 4  # one loan is at most this part of what is left, so that there is always some left


class SendBuffer:
    """The bytes that this end's program has written, until they are in frames."""

    def __init__(self, budget: Budget, limit: int) -> None:
        self.written = self.sent = self.released = 0
        self.limit = limit  # as the other end has announced it; what is released comes off that
        self.write_ahead = BASE_WINDOW
        self.last_sent = -NEVER
        self._budget = budget
        self._unsent = bytearray()
        self._lately_sent = 0.0

    @property
    def unsent(self) -> int:
        return self.written - self.sent

    @property
    def room(self) -> int:
        most = self.write_ahead if self._budget.unsent_room > 0 else BASE_WINDOW
        return max(0, min(self.limit - self.released - self.written, most - self.unsent))

    def write(self, data: bytes) -> None:
        self._unsent += data
        self.written += len(data)
        self._budget.unsent_room -= len(data)

    def send(
        self, number: int, is_last: bool, writer: RecordWriter, most: int, tick: float, now: float
    ) -> None:
        size = writer.add_data(number, self.sent, self._unsent, is_last, most)
        self._remove(size)
        span = _WRITE_AHEAD_STEPS * tick
        self._lately_sent = size + self._lately_sent * math.exp((self.last_sent - now) / span)
        self.write_ahead = min(_MOST_UNSENT, max(BASE_WINDOW, int(_WRITE_AHEAD_GAIN * self._lately_sent)))
        self.last_sent = now

    def release(self) -> bool:
        """Keep only the window that any connection has. Return whether there was more."""
        unused = self.limit - self.released - self.written - BASE_WINDOW
        self.released += max(0, unused)
        return unused > 0

    def discard(self) -> None:
        self._remove(self.unsent)

    def _remove(self, size: int) -> None:
        del self._unsent[:size]
        self.sent += size
        self._budget.unsent_room += size


class ReceiveBuffer:
    """The bytes that have come, until this end's program has read them."""

    def __init__(self, budget: Budget) -> None:
        self.received = self.consumed = 0
        self.size: int | None = None  # once the last frame has come
        self._budget = budget
        self._window = self._limit = BASE_WINDOW
        self._loan = self._released = 0
        self._readable = bytearray()
        self._ahead: dict[int, bytearray] = {}  # the runs of bytes beyond a gap, by where they start
        self._starts: dict[int, int] = {}  # of those runs, by where they end
        self._ahead_size = 0
        self._round_began, self._round_from, self._last_round = -NEVER, 0, 0

    @property
    def is_complete(self) -> bool:
        return self.received == self.size

    @property
    def has_gap(self) -> bool:
        return bool(self._ahead) or (self.size is not None and not self.is_complete)

    @property
    def held_bytes(self) -> int:
        return len(self._readable) + self._ahead_size

    @property
    def wants_wider_window(self) -> bool:
        return self.size is None and 4 * (self._limit - self.consumed) <= 3 * self._window

    def take(self, frame: Data) -> bool:
        """Return whether it fits. Only frames that overlap can fill the window without passing its limit."""
        _, offset, data, is_last = frame
        end = offset + len(data)
        if end > self._limit or self.held_bytes + len(data) > self._limit - self.consumed:
            return False
        if offset == self.received:
            self._append(data)
        elif data and offset > self.received and not self._keep_ahead(offset, data):
            return False
        if is_last:
            self.size = end
            self._set_limit(end)
        return True

    def read(self, most: int) -> bytes:
        data = bytes(memoryview(self._readable)[:most])
        del self._readable[:most]
        self.consumed += len(data)
        self._set_limit(self._limit)
        return data

    def widen(self, rtt: float, now: float) -> int:
        """Return the limit to announce."""
        round_time, budget = rtt + _ROUND_TRIP_MARGIN, self._budget
        if (elapsed := now - self._round_began) > round_time:
            share = round_time / elapsed if self._window > BASE_WINDOW else 1.0  # that one may have been idle
            self._last_round = int(share * (self.consumed - self._round_from))
            self._round_began, self._round_from = now, self.consumed
        factor = _FRUGAL_FACTOR if budget.receive_room < _SHORT_BELOW * budget.receive_pool else _AMPLE_FACTOR
        wanted = int(factor * max(self._last_round, self.consumed - self._round_from))
        affordable = BASE_WINDOW + (budget.receive_room + self._loan) // _LOAN_SHARE
        self._window = max(BASE_WINDOW, min(wanted, affordable, MAX_WINDOW))
        self._set_limit(max(self._limit, self.consumed + self._window))
        return self._limit + self._released

    def take_back(self, released: int) -> None:
        if released > self._released and self.size is None:
            self._set_limit(max(self.received, self._limit - (released - self._released)))
            self._released, self._window, self._round_from = released, BASE_WINDOW, self.consumed

    def stretch_to(self, end: int) -> None:
        """One-way nothing is promised, so the buffer borrows as the bytes come."""
        most = min(MAX_WINDOW, BASE_WINDOW + self._loan + self._budget.receive_room)
        self._set_limit(max(self._limit, min(end, self.consumed + most)))

    def discard(self) -> None:
        self._set_limit(self.consumed)
        self._budget.gap_room += BOOKKEEPING * len(self._ahead)
        self._readable, self._ahead, self._starts, self._ahead_size = bytearray(), {}, {}, 0

    def _set_limit(self, limit: int) -> None:
        loan = max(0, limit - self.consumed - BASE_WINDOW)
        self._budget.receive_room += self._loan - loan
        self._limit, self._loan = limit, loan

    def _append(self, data: bytes) -> None:
        self._readable += data
        self.received += len(data)
        while run := self._ahead.pop(self.received, None):
            self._readable += run
            self.received += len(run)
            self._starts.pop(self.received, None)
            self._ahead_size -= len(run)
            self._budget.gap_room += BOOKKEEPING

    def _keep_ahead(self, offset: int, data: bytes) -> bool:
        start = self._starts.pop(offset, offset)
        if start == offset:
            if offset in self._ahead or (self._ahead and self._budget.gap_room <= 0):
                return False
            self._ahead[start] = bytearray()
            self._budget.gap_room -= BOOKKEEPING
        self._ahead[start] += data
        self._starts[offset + len(data)] = start
        self._ahead_size += len(data)
        return True
