"""One transfer's way to a next hop that never answers: a paced queue of finished packets."""

import math
from collections import deque

import numpy as np

from occnet.datagrams import FRAME_OVERHEAD_IPV4, Bytes, Datagrams
from occnet.protocol.node import MAX_BATCH, NEVER, Context
from occnet.protocol.outbound.builder import Link
from occnet.protocol.outbound.pacer import Pacer
from occnet.wire.data import BlockHeader, LinkAssumptions


class OneWayOutlet:
    def __init__(self, context: Context, pacer: Pacer) -> None:
        self._context = context
        self.link = Link(context)
        self.pacer = pacer
        self._queue: deque[Bytes] = deque()
        self.queued_bytes = 0

    def enqueue(self, parts: list[Bytes]) -> None:
        """Queue packets of several blocks, each block's spread evenly among the others."""
        for size in {part.shape[1] for part in parts if len(part)}:
            alike = [part for part in parts if len(part) and part.shape[1] == size]
            self._queue.append(_interleave(alike) if len(alike) > 1 else alike[0])
            self.queued_bytes += self._queue[-1].nbytes

    def clear(self) -> None:
        self._queue.clear()
        self.queued_bytes = 0

    def transmit(self, now: float, allowance: int) -> list[Datagrams]:
        batches = []
        scheduled = self._context.route.scheduled
        while self._queue:
            rows, frame = self._queue[0], self._frame()
            count = min(allowance, len(rows), allowance if scheduled else self.pacer.budget(now, frame))
            if count <= 0:
                break
            self._queue[0] = rows[count:]
            if count == len(rows):
                self._queue.popleft()
            batches.append(self.link.stamp(rows[:count]))
            self.pacer.spend(0 if scheduled else count * frame)
            self.queued_bytes -= count * rows.shape[1]
            allowance -= count
        return batches

    def deadline(self) -> float:
        if not self._queue or self._context.route.scheduled:
            return NEVER
        return self.pacer.ready_at(min(self.queued_bytes, MAX_BATCH * self._frame()))

    def _frame(self) -> int:
        return int(self._queue[0].shape[1]) + self._context.route.frame_overhead


def packets_per_second(assumptions: LinkAssumptions, packet_size: int) -> float:
    return (assumptions.rate or 0.0) / 8 / (packet_size + FRAME_OVERHEAD_IPV4)


def burst_of(header: BlockHeader, packet_size: int) -> int:
    """How many of a block's packets the expected outage takes."""
    return math.ceil(
        header.assumptions.outage * packets_per_second(header.assumptions, packet_size) / header.depth
    )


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
