"""Holds one-way packets back, to hand them on in order and in batches worth the work.

A one-way relay repairs what it has just passed on. If packets overtake each other by more than a chunk,
those repairs cover rows that have not come yet and are wasted. So the relay trails its inlet by the
reordering that it has seen, which on most links is none.
"""

import numpy as np

from occnet.datagrams import Bytes
from occnet.errors import MalformedError
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.node import NEVER, TICK
from occnet.wire import data

# Interleaving leaves each block a fraction of a batch, so batches grow with the depth, up to a limit.
_MAX_GATHERING = 0.05

# At first, packets that are only late look lost. Far more loss than the sender expects is that sign.
_WARY_PERIOD = 0.6
_SURPRISING_LOSS = 0.3

_MAX_HELD_BYTES = 16 << 20


class ReorderBuffer:
    """Holds packets of one link, transfer and size."""

    def __init__(self, first: Arrival, in_order: bool) -> None:
        self._like = first._replace(rows=first.rows[:0].copy())
        self._in_order = in_order
        self._held: list[Bytes] = []
        self.held_bytes = 0
        self._gathering = 0.0
        self._expected_loss = 0.0
        self._due = NEVER

    def fits(self, arrival: Arrival) -> bool:
        like = self._like
        return (arrival.prefix, arrival.rows.shape[1]) == (like.prefix, like.rows.shape[1])

    def push(self, arrival: Arrival, now: float) -> Arrival | None:
        """Return whatever is ready, which is `arrival` itself when there is no reason to wait."""
        try:
            header = data.parse_block_header(
                arrival.rows[0, data.BLOCK_HEADER].tobytes(),
                arrival.prefix.random_order,
                arrival.prefix.outer,
            )
        except MalformedError:
            return arrival
        self._gathering = min(_MAX_GATHERING, TICK * (header.depth - 1))
        self._expected_loss = header.assumptions.loss or 0.0
        if not (self._held or self._gathering or self._window(now)):
            return arrival
        self._held.append(arrival.rows.copy())
        self.held_bytes += arrival.rows.nbytes
        self._due = min(self._due, now + self._period(now))
        return self.release(now, everything=True) if self.held_bytes > _MAX_HELD_BYTES else None

    def deadline(self) -> float:
        return self._due

    def release(self, now: float, everything: bool = False) -> Arrival | None:
        if not self._held or (now < self._due and not everything):
            return None
        rows = np.concatenate(self._held)
        sequences = data.sequences_of(rows)
        order = sequences.argsort()
        frontier = self._like.incoming.frontier(now, self._window(now))
        ready = len(rows) if everything else int(np.count_nonzero(sequences <= frontier))
        self._held = [rows[order[ready:]]] if ready < len(rows) else []
        self.held_bytes = (len(rows) - ready) * rows.shape[1]
        self._due = now + self._period(now) if self._held else NEVER
        return self._like._replace(rows=rows[order[:ready]]) if ready else None

    def _period(self, now: float) -> float:
        return max(TICK, self._gathering, min(_MAX_GATHERING, self._window(now) / 10))

    def _window(self, now: float) -> float:
        incoming = self._like.incoming
        if not self._in_order:
            return 0.0
        if now - incoming.opened < _WARY_PERIOD and incoming.loss > self._expected_loss + _SURPRISING_LOSS:
            return _WARY_PERIOD
        return incoming.reorder_window
