"""Stands between a node and its links. On a link that carries every packet, it does nothing."""

import math
import secrets
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from occnet.datagrams import Bytes, Datagrams, NextHopId
from occnet.errors import MalformedError
from occnet.limits import MAX_UPSTREAM_LINKS
from occnet.protocol.junk import JunkGuard
from occnet.protocol.path_mtu.parts import Reassembler
from occnet.protocol.path_mtu.search import BASE_SIZE, SizeSearch
from occnet.wire import sizing
from occnet.wire.data import groups_of
from occnet.wire.header import FLAGS_AT, KEYED, NONCE, PREFIX_SIZE, Kind
from occnet.wire.hop_seal import sealed
from occnet.wire.sizing import SMALLEST_PROBE, SizingKind, SizingMessage

_MAX_ANSWERS = 64  # in one step


class SizingLayer:
    """Pass what arrives through `receive` and what the node sends through `transmit`, by the deadline too."""

    def __init__(self, guard: JunkGuard, drop: Callable[[str, int], None]) -> None:
        # A node that only forwards reads no reports, so it takes on the doubts of the node before it.
        self.forwards_to: Sequence[NextHopId] = ()
        self._seal = seal = guard.seal
        self._guard = guard
        self._drop = drop
        self._speaker = secrets.randbits(64)
        self._head = sizing.sizing_head(self._speaker, seal.keyed)
        self._flags = Kind.SIZING | seal.keyed * KEYED
        self._serial = 0
        self._searches: OrderedDict[Any, SizeSearch] = OrderedDict()  # by neighbour
        # Neighbours that cut what they send here, each with the largest size tried on the way back.
        self._tried_back: OrderedDict[Any, int] = OrderedDict()
        self._reassembler = Reassembler()
        self._answers: list[Datagrams] = []

    def doubt(self, peer: Any, size: int, now: float) -> None:
        """Datagrams of this size may not be reaching this neighbour."""
        self._searches.setdefault(peer, SizeSearch()).doubt(size, now)
        _note_use(self._searches, peer)

    def limit_to(self, peer: Any) -> int | None:
        """The largest datagram that reaches this neighbour, if a search has found that there is a limit."""
        return search.found if (search := self._searches.get(peer)) else None

    def receive(self, batch: Datagrams, now: float) -> list[Datagrams]:
        """What is for the node: all but this layer's own datagrams, and what their parts add up to."""
        rows = batch.rows
        if rows.shape[1] <= NONCE.stop + self._seal.size or self._flags not in rows[:, FLAGS_AT].tobytes():
            return [batch]
        ours = rows[:, FLAGS_AT] == self._flags
        places, joined = ours.nonzero()[0], dict[int, list[bytes]]()
        for group in groups_of(rows[places], slice(PREFIX_SIZE)):
            good = self._guard.verify(rows[places[group]], batch.peer, now)
            ours[places[group]] = False if good is None else good
        for row in rows[ours]:
            if datagram := self._take(row, batch.peer, now):
                joined.setdefault(len(datagram), []).append(datagram)
        batches = [] if ours.all() else [batch._replace(rows=rows[~ours])]
        for size, datagrams in joined.items():
            whole = np.frombuffer(bytearray().join(datagrams), np.uint8).reshape(-1, size)
            batches.append(Datagrams(whole, batch.peer))
        return batches

    def transmit(self, batches: list[Datagrams], now: float) -> list[Datagrams]:
        """The node's batches, cut where they must be, and this layer's own."""
        if not (self._searches or self._answers or self._tried_back):
            return batches
        fitted = [self._fit(batch, now) for batch in batches]
        own, self._answers = self._answers, []
        for peer, search in self._searches.items():
            for size in search.turn(self._serial, now):
                probe = sizing.pack_probe(self._head, self._next_serial(), size - self._seal.size)
                own.append(Datagrams(sealed(self._seal, probe), peer))
        return own + fitted  # in this order, a burst of data cannot take the probes' place in a queue

    def deadline(self) -> float:
        return min((search.deadline for search in self._searches.values()), default=math.inf)

    def _take(self, row: Bytes, peer: Any, now: float) -> bytes | None:
        try:
            message = sizing.parse_sizing(row[: -self._seal.size].tobytes())
        except MalformedError:
            self._drop("malformed", 1)
            return None
        if message.purpose == SizingKind.PROBE:
            self._answer(message, len(row), peer, now)
        elif message.purpose == SizingKind.ANSWER:
            if message.speaker == self._speaker and peer in self._searches:
                self._searches[peer].hear(message.serial, now)
        elif datagram := self._reassembler.add(message, peer):
            if len(datagram) > BASE_SIZE:
                self._tried_back.setdefault(peer, BASE_SIZE)
                _note_use(self._tried_back, peer)
            return datagram
        return None

    def _answer(self, probe: SizingMessage, size: int, peer: Any, now: float) -> None:
        if size >= SMALLEST_PROBE and len(self._answers) < _MAX_ANSWERS:
            answer = sizing.pack_answer(self._head, self._next_serial(), probe)
            self._answers.append(Datagrams(sealed(self._seal, answer), peer))
        for next_hop in self.forwards_to:
            self.doubt(next_hop, size, now)

    def _fit(self, batch: Datagrams, now: float) -> Datagrams:
        (count, size), peer = batch.rows.shape, batch.peer
        # Nothing reports on reports, but a link that is narrow one way is most likely narrow both ways.
        if size > self._tried_back.get(peer, size) and not self.limit_to(peer):
            self.doubt(peer, size, now)
            if self._searches[peer].deadline <= now:
                self._tried_back[peer] = size
        if not (search := self._searches.get(peer)):
            return batch
        search.note_use(now)
        if not (count and search.limit and size > search.limit):
            return batch
        parts = sizing.cut_into_parts(
            self._head, self._next_serial(count), batch.rows, search.limit, self._seal.size
        )
        self._seal.seal(parts)
        return batch._replace(rows=parts, spacing=batch.spacing * count / len(parts))

    def _next_serial(self, count: int = 1) -> int:
        self._serial += count
        return self._serial - count


def _note_use(table: OrderedDict[Any, Any], peer: Any) -> None:
    """Keep a table within bounds, by forgetting the neighbour that has been out of use for longest."""
    table.move_to_end(peer)
    if len(table) > MAX_UPSTREAM_LINKS:
        table.popitem(last=False)
