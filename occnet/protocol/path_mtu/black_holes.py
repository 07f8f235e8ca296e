"""Sees from a link's reports when its largest packets may all be getting lost."""

from collections import deque

from occnet.protocol.path_mtu.search import BASE_SIZE
from occnet.wire.feedback import LinkReport

# On a lossy link a few losses in a row are common, so each alarm doubles what the next one takes.
_FIRST_EVIDENCE, _MOST_EVIDENCE = 4, 32
_MAX_BATCHES = 4096


class BlackHoleDetector:
    """Reports only count packets. But if fewer are lost than were of the largest size, one of those came."""

    def __init__(self, first_sequence: int) -> None:
        # Each batch that the reports have not passed: where its sequence numbers start and stop, its size.
        self._batches: deque[tuple[int, int, int]] = deque(maxlen=_MAX_BATCHES)
        self._next = first_sequence
        self._evidence = _FIRST_EVIDENCE
        self._counter: int | None = None  # the next hop's name for its counts
        self._frontier, self._received = first_sequence - 1, 0  # as of the last time that all looked well
        self._largest = self._count = 0  # since then

    def note_sent(self, count: int, size: int) -> None:
        if size > BASE_SIZE:
            self._batches.append((self._next, self._next + count, size))
        self._next += count

    def hear(self, report: LinkReport) -> int | None:
        """The size to doubt, if there is one now."""
        if report.identity != self._counter:
            self._counter, self._received = report.identity, 0
        if report.frontier <= self._frontier:
            return None
        self._count_up_to(report.frontier + 1)
        lost = report.frontier - self._frontier - (report.received - self._received)
        if lost >= self._count > 0 and self._count < self._evidence:
            return None
        doubted = self._largest if lost >= self._count > 0 else None
        if doubted:
            self._evidence = min(_MOST_EVIDENCE, 2 * self._evidence)
        self._frontier, self._received, self._largest, self._count = report.frontier, report.received, 0, 0
        return doubted

    def _count_up_to(self, end: int) -> None:
        while self._batches and self._batches[0][0] < end:
            start, stop, size = self._batches.popleft()
            if stop > end:
                self._batches.appendleft((end, stop, size))
            if size > self._largest:
                self._largest, self._count = size, 0
            if size == self._largest:
                self._count += min(stop, end) - start
