"""Where records wait for a link, and the interface of whatever they are handed to."""

import math
from collections import deque
from typing import Protocol

from occnet.protocol.node import Context, Route
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.status import TunnelOutlook

# Without --latency, no node keeps a perishable record for longer than this, plus its link's time for resends.
SHELF_LIFE = 1.0

MOST_NOTES = 8  # that wait for one link

# All that waits is delay, so a queue holds only enough to keep its link busy: a few of this node's steps,
# and if it is fed over a link, the time that it takes to call for more when a status or two are lost.
_STEPS, _LEAST_RECORDS = 3, 2
_CALL_TIME, _CALL_ROUND_TRIPS, _CALL_BYTES = 0.07, 2, 4 << 10
_SIZE_GAIN = 1 / 4
_LATE_NOTICE_INTERVAL = 60.0

# A queue may drain more slowly than its link runs, if the next node has no room or others share the link.
# That is measured over this long without a break, and then holds for a while, with some headroom.
_DRAIN_SAMPLE, _DRAIN_MEMORY, _DRAIN_HEADROOM = 0.2, 1.0, 1.5


class RecordSink(Protocol):
    """Takes the records that come from one direction."""

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        """Without a lane, they are notes."""

    def room(self, lane: Lane, rtt: float) -> int:
        """How many more it wants from a neighbour that is this far away, or with 0 from this node."""

    def outlook(self, now: float) -> TunnelOutlook:
        """What lies beyond it."""


class RecordQueue:
    """The records of one lane that no link has taken yet, with the times at which they came."""

    def __init__(self) -> None:
        self.entries: deque[tuple[float, bytes]] = deque()
        self.size = 0
        self._usual_size = 1400.0
        self._drain_rate, self._measured = math.inf, -math.inf
        self._drained, self._draining_since = 0, 0.0

    def __bool__(self) -> bool:
        return bool(self.entries)

    def wait(self, now: float) -> float:
        """For how long the first record has waited."""
        return now - self.entries[0][0] if self.entries else 0.0

    def extend(self, records: list[bytes], now: float) -> None:
        size = sum(map(len, records))
        if not self.entries:
            self._drained, self._draining_since = 0, now
        self.entries += [(now, record) for record in records]
        self.size += size
        self._usual_size += (size / len(records) - self._usual_size) * _SIZE_GAIN

    def give_back(self, entries: list[tuple[float, bytes]]) -> None:
        self.entries.extendleft(reversed(entries))
        self.size += sum(len(record) for _, record in entries)

    def pop_alike(self, most: int, now: float) -> list[tuple[float, bytes]]:
        """The first records, as far as they are of one length."""
        entries, taken = self.entries, [self.entries.popleft()]
        size = len(taken[0][1])
        while len(taken) < most and entries and len(entries[0][1]) == size:
            taken.append(entries.popleft())
        self.size -= size * len(taken)
        self._note_draining(size * len(taken), now)
        return taken

    def drop_before(self, time: float) -> int:
        count = 0
        while self.entries and self.entries[0][0] < time:
            self.size -= len(self.entries.popleft()[1])
            count += 1
        return count

    def room(self, rate: float, rtt: float, tick: float, most_bytes: int) -> int:
        """The records that keep a link of this rate busy, if they take a round trip of `rtt` to call for."""
        rate = min(rate, _DRAIN_HEADROOM * self._drain_rate)
        seconds = _STEPS * tick + (rtt and _CALL_TIME + _CALL_ROUND_TRIPS * rtt)
        least = max(_LEAST_RECORDS * self._usual_size, _CALL_BYTES if rtt else 0)
        wanted = max(least, min(most_bytes, rate / 8 * seconds))
        return max(0, math.ceil((wanted - self.size) / self._usual_size))

    def _note_draining(self, size: int, now: float) -> None:
        elapsed = now - self._draining_since
        if elapsed >= _DRAIN_SAMPLE:
            if elapsed < _DRAIN_MEMORY:  # else it was an outage
                self._drain_rate, self._measured = 8 * (self._drained + size) / elapsed, now
            self._drained, self._draining_since = 0, now
        self._drained += size
        if now - self._measured > _DRAIN_MEMORY:
            self._drain_rate = math.inf


def drop_late(context: Context, count: int, shelf_life: float, route: Route | None, now: float) -> None:
    """They have waited for `route`. Without one the way is down, which has its own line in the log."""
    context.drop("late", count)
    if route and count:
        message = (
            f"dropping datagrams that have waited {shelf_life:g} s for the link to {route.name}; "
            "send less, or let them wait longer with the entry's --latency"
        )
        context.notice("late", message, now, _LATE_NOTICE_INTERVAL)
