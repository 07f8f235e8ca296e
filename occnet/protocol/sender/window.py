"""The blocks that a sender with feedback has read and no receipt has confirmed, and how many there may be.

While every link is up, a short window keeps them all busy. Once a link has been down, the transfer is *stored
and forwarded*: what a link carries now may wait at a relay for the next link, so the only limit is the room
that relays report. The sender then holds a block of a file only until its next hops have it, and has it read
again if a relay loses it. A pipe cannot be read again, so its window stays within the sender's memory.
"""

from itertools import takewhile
from typing import NamedTuple

from occnet.protocol.mesh.fanout import Fanout
from occnet.protocol.node import NEVER
from occnet.protocol.sender.base import Request
from occnet.protocol.sender.line import Line

# While every link is up: enough for several rounds of repair on each, and no more.
_SECONDS_AHEAD = 1.5
_ROUND_TRIPS_AHEAD = 10
_MAX_BLOCKS_AHEAD = 256

MAX_HELD_BYTES = 96 << 20
_MAX_HELD_BLOCKS = 1024
# Blocks that were read before an outage must be held to the end, so later ones get this much on top.
_REPEATABLE_SHARE = 1 / 3
# The driver keeps a few KiB for each block that it may have to read again.
_MAX_UNCONFIRMED_BLOCKS = 16_384

_BLOCKS_READ_AHEAD = 3
# These are read just in time, so that each is compressed for the best guess of the line's rate.
_FIRST_BLOCKS = 8

# A link that has been down may go down again, so storing goes on for this many times its outage.
_STORING_PER_OUTAGE = 20


class _Start(NamedTuple):
    """Where a block begins."""

    sealed: int  # the bytes of all blocks before it
    position: int  # in the stream


class Window:
    """Tell it of each block that is read, and call `settle` after each report."""

    def __init__(self, fanout: Fanout, line: Line, can_read_again: bool) -> None:
        self.next_number = 0
        self.with_data = 0  # the blocks from here on are empty, as those of a pipe that has paused
        self.held_bytes = 0
        self.is_storing = False
        self._fanout = fanout
        self._line = line
        self._can_read_again = can_read_again
        self._end = _Start(0, 0)  # of the next block
        self._unconfirmed: dict[int, _Start] = {}
        self._held: dict[int, int] = {}  # their sizes
        self._repeatable: set[int] = set()  # of those held, the ones that can be read again
        self._released: set[int] = set()
        self._down_since = NEVER
        self._stores_until = -NEVER

    @property
    def settled(self) -> int:
        """Every receiver has confirmed the blocks below this."""
        return next(iter(self._unconfirmed), self.next_number)

    @property
    def position(self) -> int:
        """About how far the stream has been read."""
        return self._end.position

    @property
    def settled_position(self) -> int:
        return self._unconfirmed.get(self.settled, self._end).position

    @property
    def sealed_bytes(self) -> int:
        return self._end.sealed

    @property
    def largest_block(self) -> int:
        """The last block that is read may pass the limit, so it is to be a small part of it."""
        return MAX_HELD_BYTES // 8

    @property
    def makes_repeatable(self) -> bool:
        """Whether new blocks are made so that they can be read again, which costs a little compression."""
        return self.is_storing and self._can_read_again

    @property
    def is_full(self) -> bool:
        """Whether the sender's own memory keeps it from reading on."""
        if self.makes_repeatable:
            blocks, size = len(self._repeatable), sum(map(self._held.__getitem__, self._repeatable))
            most = MAX_HELD_BYTES * _REPEATABLE_SHARE
        else:
            blocks, size, most = len(self._held), self.held_bytes, MAX_HELD_BYTES
        is_crowded = blocks >= _MAX_HELD_BLOCKS or len(self._unconfirmed) >= _MAX_UNCONFIRMED_BLOCKS
        return is_crowded or (size >= most and blocks > 1)

    def bytes_from(self, number: int) -> int:
        """In the unconfirmed blocks from this one on."""
        return self._end.sealed - self._unconfirmed.get(max(number, self.settled), self._end).sealed

    @property
    def is_interrupted(self) -> bool:
        return self._down_since < NEVER

    def note_links(self, any_is_down: bool, now: float) -> None:
        self._down_since = min(self._down_since, now) if any_is_down else NEVER
        if any_is_down:
            self._stores_until = max(
                self._stores_until, now + _STORING_PER_OUTAGE * (1 + now - self._down_since)
            )
        self.is_storing = now < self._stores_until

    def has_room(self, furthest: int, least: float) -> bool:
        """For a new block, if a receiver has the blocks below `furthest`. `least` bytes may always go."""
        ahead, line = self.next_number - furthest, self._line
        if self.is_full or ahead < 2:
            return not self.is_full
        read_ahead = _BLOCKS_READ_AHEAD if self.next_number >= _FIRST_BLOCKS else 1
        most = max(least, line.rate / 8 * (_SECONDS_AHEAD + _ROUND_TRIPS_AHEAD * line.rtt))
        return self.next_number - self._fanout.latest_begun() <= read_ahead and (
            self.is_storing or (ahead < _MAX_BLOCKS_AHEAD and self.bytes_from(furthest) < most)
        )

    def wanted_again(self, has_read_all: bool) -> int | None:
        """The earliest block that was let go, and that a next hop lacks and will soon be ready for.

        One that waits on another path is sent again only when there is nothing new to send, since that path
        may never get through.
        """
        fanout, wanted = self._fanout, []
        is_idle = has_read_all and self.next_number - 1 not in self._held
        for queue in fanout.queues_in_use() if self._released else ():
            numbers = range(max(self.settled, queue.report.complete if queue.report else 0), self.next_number)
            missing = (n for n in numbers if n in self._released and not queue.next_hop_has(n))
            lacking = next((n for n in missing if is_idle or not fanout.is_parked(n)), None)
            if lacking is not None and queue.unbegun_before(lacking) < _BLOCKS_READ_AHEAD:
                wanted.append(lacking)
        return min(wanted, default=None)

    def add(self, request: Request, size: int, position: int) -> None:
        """A block has been read up to `position`, for the first time or again."""
        if request.number == self.next_number:
            if position > self.position:
                self.with_data = request.number + 1
            self._unconfirmed[request.number] = self._end
            self._end = _Start(self._end.sealed + size, position)
            self.next_number += 1
        self._held[request.number] = size
        self.held_bytes += size
        self._released.discard(request.number)
        if request.is_repeatable:
            self._repeatable.add(request.number)

    def settle(self, settled: float) -> None:
        """Forget the blocks below `settled`, and let go of those that have passed and can be read again."""
        for number in list(takewhile(lambda number: number < settled, self._unconfirmed)):
            del self._unconfirmed[number]
            self._released.discard(number)
            self._let_go(number)
        for number in [number for number in self._repeatable if self._fanout.has_passed(number)]:
            self._released.add(number)
            self._let_go(number)

    def _let_go(self, number: int) -> None:
        self.held_bytes -= self._held.pop(number, 0)
        self._repeatable.discard(number)
        self._fanout.withdraw(number)
