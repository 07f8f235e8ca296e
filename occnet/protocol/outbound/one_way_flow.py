"""One transfer's traffic to a next hop that never answers: a queue of finished packets."""

from collections import deque
from collections.abc import Callable

import numpy as np

from occnet.datagrams import Bytes, Datagrams
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.link.scheduler import Flow


class OneWayFlow(Flow):
    """It takes a turn in the scheduler only while it holds packets, so a quiet one costs nothing."""

    def __init__(self, next_hop: Neighbour, on_sent: Callable[[float], None] = lambda now: None) -> None:
        self.link = next_hop.one_way_link()
        self.queued_bytes = 0
        self._scheduler = next_hop.scheduler
        self._own_rate = next_hop.own_rate
        self._on_sent = on_sent
        self._queue: deque[Bytes] = deque()

    def follow(self, senders_rate: float) -> float:
        """Go at the sender's rate, unless this node has its own. Return the one that holds."""
        rate = self._own_rate or senders_rate
        self.link.controller.limit_to(rate)
        return rate

    def enqueue(self, parts: list[Bytes]) -> None:
        """Queue packets of several blocks, each block's spread evenly among the others."""
        for size in {part.shape[1] for part in parts if len(part)}:
            alike = [part for part in parts if len(part) and part.shape[1] == size]
            self._queue.append(_interleave(alike) if len(alike) > 1 else alike[0])
            self.queued_bytes += self._queue[-1].nbytes
            self._scheduler.add(self)

    def next_size(self) -> int:
        return int(self._queue[0].shape[1]) if self._queue else 0

    def take(self, most: int, now: float) -> Datagrams:
        rows = self._queue.popleft()
        if most < len(rows):
            self._queue.appendleft(rows[most:])
        elif not self._queue:
            self._scheduler.remove(self)
        self.queued_bytes -= rows[:most].nbytes
        self._on_sent(now)
        return self.link.builder.stamp(rows[:most])

    def close(self, now: float) -> None:
        self._scheduler.remove(self)
        self._queue.clear()
        self.queued_bytes = 0


def _interleave(parts: list[Bytes]) -> Bytes:
    places = np.concatenate(
        [(np.arange(len(part)) + (i + 0.5) / len(parts)) / len(part) for i, part in enumerate(parts)]
    )
    slots = places.argsort(kind="stable").argsort()
    rows = np.empty((len(slots), parts[0].shape[1]), np.uint8)
    at = 0
    for part in parts:
        rows[slots[at : at + len(part)]] = part
        at += len(part)
    return rows
