"""A tunnel at a relay: what comes from one side is queued on the other."""

from collections.abc import Sequence

from occnet.datagrams import Datagrams
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import Context
from occnet.protocol.stream.downstream import Downstream, DownstreamSide
from occnet.protocol.stream.one_way import OneWayDecoder, OneWayEncoder
from occnet.protocol.stream.table import TunnelState, TunnelTable
from occnet.protocol.stream.upstream import ReturnHops, UpstreamSide
from occnet.wire.header import Prefix
from occnet.wire.stream.packets import TunnelTraits

# Tunnels may hold this much of --memory, on top of what transfers hold.
_MEMORY_SHARE = 4

# A relay keeps its links alive only while its previous hop does, so a tunnel without an entry falls quiet.
_INTEREST_LASTS = 12.0


class RelayedTunnels(TunnelTable[TunnelState]):
    """A relay's tunnels."""

    def __init__(
        self,
        context: Context,
        admission: Admission,
        next_hops: Sequence[Neighbour],
        memory: int,
        timeout: float,
    ) -> None:
        super().__init__(context, admission, self._open_relayed, memory // _MEMORY_SHARE, timeout)
        self.downstream = Downstream(context, next_hops, self.has_room)

    def _open_relayed(self, first: Prefix, now: float) -> TunnelState:
        if first.one_way:
            encoder = OneWayEncoder(self._context, self.downstream.paths, first.onward(), self.queue_limit)
            return _OneWayTunnel(self._context, encoder)
        return _FeedbackTunnel(self.downstream, self.return_hops, first, self.queue_limit, now)


class _FeedbackTunnel:
    """Joins the two sides of a tunnel with feedback."""

    one_way = False

    def __init__(
        self, downstream: Downstream, return_hops: ReturnHops, first: Prefix, most_bytes: int, now: float
    ) -> None:
        self._back = UpstreamSide(downstream.context, return_hops, first, most_bytes)
        self._on = DownstreamSide(downstream, first.onward(), TunnelTraits(), self._back, most_bytes, now)

    @property
    def held_bytes(self) -> int:
        return self._back.held_bytes + self._on.held_bytes

    @property
    def is_sending(self) -> bool:
        return self._on.is_sending or self._back.is_sending

    def receive(self, arrival: Arrival, now: float) -> None:
        hop = self._back.hop
        self._back.receive(arrival, self._on, now)
        self._on.needed_until = now + _INTEREST_LASTS
        if self._back.hop != hop:  # so a chain that runs in a circle counts up to the limit of links
            for port in self._on.ports:
                port.renumber(self._back.hop + 1)

    def step(self, most_bytes: int, now: float) -> None:
        self._back.collect(now)
        self._on.collect(now)
        for side in (self._on, self._back):
            side.most_bytes = most_bytes
            side.step(now)

    def control(self, now: float) -> list[Datagrams]:
        return self._on.control(now) + self._back.control(now)

    def deadline(self) -> float:
        return min(self._on.deadline(), self._back.deadline())

    def forget_history(self) -> None:
        self._on.forget_history()
        self._back.forget_history()

    def close(self, now: float) -> None:
        self._on.close(now)
        self._back.close(now)


class _OneWayTunnel:
    """Decodes a one-way tunnel's records, and codes them afresh for the next hops."""

    one_way = True

    def __init__(self, context: Context, encoder: OneWayEncoder) -> None:
        self._encoder = encoder
        self._decoder = OneWayDecoder(context, encoder.take)

    @property
    def held_bytes(self) -> int:
        return self._decoder.held_bytes + self._encoder.held_bytes

    @property
    def is_sending(self) -> bool:
        return self._encoder.is_sending

    def receive(self, arrival: Arrival, now: float) -> None:
        self._decoder.receive(arrival)

    def step(self, most_bytes: int, now: float) -> None:
        self._encoder.most_bytes = most_bytes
        self._decoder.collect(now)
        self._encoder.step(now)

    def control(self, now: float) -> list[Datagrams]:
        return []

    def deadline(self) -> float:
        return min(self._decoder.deadline(), self._encoder.deadline())

    def forget_history(self) -> None:
        self._decoder.forget_history()

    def close(self, now: float) -> None:
        self._encoder.close(now)
