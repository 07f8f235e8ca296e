"""The gate of a listening node. Only what is whole, authentic, fresh and within limits gets past it."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

from occnet.coding.code import Layout
from occnet.coding.packets import Packets
from occnet.datagrams import Bytes, Datagrams, NextHopId
from occnet.errors import MalformedError
from occnet.limits import MAX_APERTURE, MAX_BLOCK_SYMBOLS, MAX_HOPS, MAX_UPSTREAM_LINKS
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.node import NEVER, Context
from occnet.wire import data
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import HopState, pack_refusal
from occnet.wire.header import (
    FLAGS_AT,
    KEYED,
    MAGIC,
    NONCE_SIZE,
    PREFIX_SIZE,
    STREAM_KINDS,
    Kind,
    Prefix,
    parse_prefix,
)
from occnet.wire.hop_seal import Checksum, HopSeal, sealed
from occnet.wire.versions import VERSIONS

_REFUSAL_INTERVAL = 0.02
_ADMITTED = (Kind.DATA, Kind.PROBE, Kind.END, *STREAM_KINDS)

# So many datagrams in a row under another key are no accident of the line.
_STRANGERS_BEFORE_NOTICE = 8
_QUIET_BEFORE_NOTICE = 5.0


class Arrival(NamedTuple):
    """Fresh datagrams of one kind, link and transfer."""

    prefix: Prefix
    incoming: IncomingLink
    rows: Bytes


class Admission:
    """Checks seals and sequence numbers, keeps the previous hops, and refuses aloud where it may."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._links: OrderedDict[int, IncomingLink] = OrderedDict()
        self._refusals: list[Datagrams] = []
        self._last_refusal = -NEVER
        self._last_accepted = -NEVER
        self._strangers = 0
        self.loss = 0.0  # of the link last heard from

    def admit(self, batch: Datagrams, now: float) -> Iterator[Arrival]:
        rows = batch.rows
        if rows.shape[1] < data.SHORTEST_DATAGRAM:
            self._context.drop("short", len(rows))
            return
        if rows[:, 0].tobytes().count(MAGIC) < len(rows):
            ours = rows[:, 0] == MAGIC
            self._context.drop("foreign", len(rows) - int(ours.sum()))
            rows = rows[ours]
        for group in data.groups_of(rows, slice(PREFIX_SIZE)) if len(rows) else ():
            if arrival := self._admit_alike(rows[group], batch.peer, now):
                if batch.unfragmented:
                    arrival.incoming.note_fragments(batch.unfragmented, now)
                yield arrival

    def blocks_in(self, arrival: Arrival, now: float) -> Iterator[tuple[BlockHeader, Packets]]:
        """The packets of a data arrival, block by block."""
        for group in data.groups_of(arrival.rows, data.BLOCK_HEADER):
            rows = arrival.rows[group]
            try:
                header = data.parse_block_header(
                    rows[0, data.BLOCK_HEADER].tobytes(), arrival.prefix.random_order, arrival.prefix.outer
                )
                packets = data.parse_packets(rows, header.layout, self._context.seal.size)
            except MalformedError:
                self._context.drop("malformed", len(rows))
                continue
            self._context.drop("malformed", len(rows) - len(packets))
            if not _within_limits(header.layout):
                self.refuse(arrival._replace(rows=rows), HopState.BLOCK_TOO_LARGE, now)
            elif len(packets):
                yield header, packets

    def body_of(self, arrival: Arrival) -> bytes | None:
        """The body of an end or a probe."""
        try:
            return data.parse_control(arrival.rows[0, : -self._context.seal.size].tobytes())
        except MalformedError:
            self._context.drop("malformed", len(arrival.rows))
            return None

    def refuse(self, arrival: Arrival, reason: HopState, now: float) -> None:
        self._context.drop_at_limit(reason.name.lower(), len(arrival.rows), now, arrival.prefix.one_way)
        self._answer_no(arrival.prefix, arrival.incoming.peer, reason, self._context.seal, now)

    def incoming_on(self, link: int) -> IncomingLink | None:
        return self._links.get(link)

    def take_refusals(self) -> list[Datagrams]:
        refusals, self._refusals = self._refusals, []
        return refusals

    def _admit_alike(self, rows: Bytes, peer: Any, now: float) -> Arrival | None:
        context = self._context
        head = rows[0, :PREFIX_SIZE].tobytes()
        if (good := context.guard.verify(rows, peer, now)) is None:
            context.drop("unchecked", len(rows))
            return None
        try:
            prefix = parse_prefix(head)
        except MalformedError:
            context.drop("other_version" if head[1] not in VERSIONS else "foreign", len(rows))
            return None
        if 0 in good.tobytes():
            may_be_other_key = context.seal.keyed or head[FLAGS_AT] & KEYED
            context.drop("other_key" if may_be_other_key else "corrupt", len(rows) - int(good.sum()))
            if not good.any():
                if may_be_other_key:
                    self._meet_strangers(prefix, len(rows), peer, now)
                return None
            rows = rows[good]
        self._strangers, self._last_accepted = 0, now
        if prefix.kind not in _ADMITTED:
            context.drop("misdirected", len(rows))
            return None

        sequences = data.sequences_of(rows)
        incoming = self._link_for(prefix.link, peer, int(sequences[0]), now)
        fresh = incoming.admit(sequences, rows.shape[1], peer, now)
        if fresh is not None:
            context.drop("duplicate", len(rows) - len(fresh))
            rows = rows[fresh]
        if not len(rows):
            return None
        self.loss = incoming.loss
        if not isinstance(peer, NextHopId):
            context.route_back(peer)
        arrival = Arrival(prefix, incoming, rows)
        if prefix.hop > MAX_HOPS:
            self.refuse(arrival, HopState.TOO_MANY_HOPS, now)
            return None
        if prefix.kind == Kind.DATA:
            context.counters.packets_received += len(rows)
        return arrival

    def _link_for(self, link: int, peer: Any, first: int, now: float) -> IncomingLink:
        if link in self._links:
            self._links.move_to_end(link)
        else:
            if len(self._links) >= MAX_UPSTREAM_LINKS:
                self._links.popitem(last=False)
            self._links[link] = IncomingLink(link, self._context.draw(64), peer, first, now)
        return self._links[link]

    def _meet_strangers(self, prefix: Prefix, count: int, peer: Any, now: float) -> None:
        if prefix.link in self._links:
            return  # a known link: the line has damaged these
        self._strangers += count
        if self._strangers >= _STRANGERS_BEFORE_NOTICE and now - self._last_accepted > _QUIET_BEFORE_NOTICE:
            held = "another key, or none" if self._context.key else "a key, and this node has no --key"
            self._context.notice("key", f"dropping packets that were sent with {held}", now, NEVER)
        if prefix.kind in _ADMITTED:
            self._answer_no(prefix, peer, HopState.OTHER_KEY, Checksum(), now)

    def _answer_no(self, prefix: Prefix, peer: Any, reason: HopState, seal: HopSeal, now: float) -> None:
        if prefix.one_way or now - self._last_refusal < _REFUSAL_INTERVAL:
            return
        self._last_refusal = now
        head = prefix.answer(Kind.REFUSAL).pack(seal.keyed)
        body = pack_refusal(self._context.random_bytes(NONCE_SIZE), reason)
        self._refusals.append(Datagrams(sealed(seal, head + body), peer))


def _within_limits(layout: Layout) -> bool:
    return layout.k <= MAX_BLOCK_SYMBOLS and layout.aperture <= MAX_APERTURE
