"""The receiving end of one link: what has come, how late, from where, and how much may be said back.

Every datagram on a link carries the next sequence number. From those alone a node drops duplicates and
replays, counts the loss, and learns how long a missing packet may still turn up.
"""

from bisect import bisect_right
from collections import deque
from operator import itemgetter, lt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from occnet.datagrams import FRAME_OVERHEAD_IPV4
from occnet.protocol.link.stragglers import Stragglers
from occnet.wire.data import FEW_ROWS
from occnet.wire.feedback import LinkReport, Straggler

# Packets further behind than this count as replays. It is 0.2 s of a gigabit link.
_WINDOW = 1 << 14

_MAX_REORDER_WINDOW = 1.0
_REORDER_MARGIN = 1.3
_REORDERING_HALF_LIFE = 10.0
_MAX_HISTORY = 2048
_FRAGMENTS_COUNT_FOR = 1.0

# A new address takes over only once the old one has stopped, so a copy of a packet cannot steal the link.
_QUIET_BEFORE_MOVING = 0.25


class IncomingLink:
    """One link on which a neighbour sends, as its datagrams show it."""

    def __init__(self, link: int, identity: int, peer: Any, first: int, now: float) -> None:
        self.link = link
        self.peer = peer
        self.opened = now
        self.last_heard = now
        self.received = 0
        self.reordering = 0.0
        self.report_rate: float | None = None  # what it has asked feedback to keep to, in bits per second
        self._booked_until = now
        self._stragglers = Stragglers()
        self._identity = identity
        self._counter = 0
        self._lowest = first
        self._highest = first - 1
        self._history: deque[tuple[float, int]] = deque([(now, -1)], _MAX_HISTORY)  # when each high came
        self._peer_heard = now
        self._credit = 0
        self._unfragmented, self._fragmented_until = 0, now
        self._seen = np.zeros(_WINDOW, np.bool_)  # a ring of the numbers up to the highest

    @property
    def expected(self) -> int:
        return self._highest + 1 - self._lowest

    @property
    def loss(self) -> float:
        return 1 - self.received / max(1, self.expected)

    @property
    def reorder_window(self) -> float:
        """How long a missing packet is waited for."""
        return min(_MAX_REORDER_WINDOW, _REORDER_MARGIN * self.reordering)

    def admit(
        self, sequences: NDArray[np.int64], size: int, peer: Any, now: float
    ) -> NDArray[np.intp] | None:
        """Record authentic datagrams. Return the positions of the fresh ones, or None if all are."""
        fresh = None
        few: list[int] = sequences.tolist() if len(sequences) <= FEW_ROWS else []
        if few and self._highest < few[0] and few[-1] - few[0] < _WINDOW and all(map(lt, few, few[1:])):
            self._stragglers.note_orderly(len(few))
            self._clear_up_to(highest := few[-1])
            for sequence in few:
                self._seen[sequence % _WINDOW] = True
        elif few or sequences[0] <= self._highest or (sequences[1:] <= sequences[:-1]).any():
            fresh = self._unseen(sequences)
            if not len(fresh):
                return fresh
            # A node reads its socket size by size, so what came in the same step has overtaken nothing.
            self._stragglers.note_disorderly(sequences[np.sort(fresh)], self._highest_before(now), now)
            sequences = sequences[fresh]
            self._note_lateness(int(sequences.min()), now)
            self._mark(sequences, highest := int(sequences.max()))
        else:
            self._stragglers.note_orderly(len(sequences))
            self._mark(sequences, highest := int(sequences[-1]))
        self.received += len(sequences)
        self.reordering *= 0.5 ** ((now - self.last_heard) / _REORDERING_HALF_LIFE)
        self.last_heard = now
        if highest > self._highest:
            self._highest = highest
            if self._history[-1][0] == now:
                self._history.pop()
            self._history.append((now, highest))
            while len(self._history) > 2 and self._history[1][0] < now - _MAX_REORDER_WINDOW:
                self._history.popleft()
            if peer != self.peer and now - self._peer_heard > _QUIET_BEFORE_MOVING:
                self.peer, self._credit = peer, 0
        if peer == self.peer:
            self._peer_heard = now
            self._credit += size * len(sequences)
        return fresh

    def note_fragments(self, unfragmented: int, now: float) -> None:
        """Authentic, fresh datagrams have come in fragments. This payload would not have."""
        self._unfragmented, self._fragmented_until = unfragmented, now + _FRAGMENTS_COUNT_FOR

    def frontier(self, now: float, reorder_window: float) -> int:
        """The highest sequence number as of so long ago."""
        index = bisect_right(self._history, now - reorder_window, key=itemgetter(0))
        return self._history[index - 1][1] if index else -1

    def link_report(self, now: float) -> LinkReport:
        self._counter = (self._counter + 1) & 0xFFFF_FFFF
        came = self._history[-1][0]
        frontier = max(self.frontier(now, self.reorder_window), self._lowest - 1, self._highest - _WINDOW)
        beyond = 0
        if frontier < self._highest:
            beyond = int(np.count_nonzero(self._seen[np.arange(frontier + 1, self._highest + 1) % _WINDOW]))
        straggler = self._stragglers.latest
        return LinkReport(
            self._identity,
            self._counter,
            self._highest,
            frontier,
            self.received - beyond,
            self._unfragmented if now < self._fragmented_until else 0,
            came - self.opened,
            now - came,
            self.reordering,
            straggler and Straggler(straggler[0], straggler[1] - self.opened),
        )

    def afford(self, size: int) -> bool:
        """Pay for an answer out of the bytes that this address has sent. No address is taken on trust."""
        if size > self._credit:
            return False
        self._credit -= size
        return True

    def limit_credit(self, size: int) -> None:
        self._credit = min(self._credit, size)

    def book(self, sizes: list[int], most: float, now: float) -> float:
        """Charge these datagrams to `report_rate` or to `most`, and return when they are paid for.

        Whoever waits until then before sending more takes turns with all other transfers on the link.
        """
        bits = 8 * sum(size + FRAME_OVERHEAD_IPV4 for size in sizes)
        self._booked_until = max(self._booked_until, now) + bits / min(most, self.report_rate or most)
        return self._booked_until

    def _highest_before(self, now: float) -> int:
        history = self._history
        return history[-2][1] if len(history) > 1 and history[-1][0] == now else self._highest

    def _clear_up_to(self, highest: int) -> None:
        if highest > self._highest:
            start = (self._highest + 1) % _WINDOW
            stop = start + min(_WINDOW, highest - self._highest)
            self._seen[start:stop] = False
            if stop > _WINDOW:
                self._seen[: stop - _WINDOW] = False

    def _mark(self, sequences: NDArray[np.int64], highest: int) -> None:
        self._clear_up_to(highest)
        self._seen[sequences[sequences > highest - _WINDOW] % _WINDOW] = True

    def _unseen(self, sequences: NDArray[np.int64]) -> NDArray[np.intp]:
        numbers, firsts = np.unique(sequences, return_index=True)
        seen = self._seen[numbers % _WINDOW]
        return firsts[(numbers > self._highest) | (~seen & (numbers > self._highest - _WINDOW))]

    def _note_lateness(self, sequence: int, now: float) -> None:
        self._lowest = min(self._lowest, sequence)
        overtaken = bisect_right(self._history, sequence, key=itemgetter(1))
        if overtaken < len(self._history):
            self.reordering = max(
                self.reordering, min(_MAX_REORDER_WINDOW, now - self._history[overtaken][0])
            )
