"""The way on to a tunnel's exit, by whichever next hop is alive."""

from collections.abc import Sequence

from occnet.datagrams import Datagrams, NextHopId
from occnet.protocol.blame import blaming
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.node import Context
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import RecordSink
from occnet.protocol.stream.side import Side
from occnet.wire.feedback import HopState
from occnet.wire.header import FLAGS_AT, KIND_MASK, PREFIX_SIZE, STREAM_KINDS, Kind, Prefix
from occnet.wire.stream.packets import TunnelTraits

_ROUND_INTERVAL = 1.0


class Downstream:
    """Opens a node's downstream sides, and hands them what comes back from the next hops."""

    def __init__(self, context: Context, paths: Sequence[NextHop]) -> None:
        self.context = context
        self.paths = paths
        self.sides: dict[int, DownstreamSide] = {}  # by tunnel
        self._admission = Admission(context)

    def receive(self, batch: Datagrams, now: float) -> Datagrams | None:
        """Take a tunnel's datagrams out of a next hop's batch, and return the rest."""
        if not self.sides or batch.rows.shape[1] < PREFIX_SIZE:
            return batch
        ours = [flags & KIND_MASK in STREAM_KINDS for flags in batch.rows[:, FLAGS_AT].tolist()]
        if not any(ours):
            return batch
        rest = None if all(ours) else batch._replace(rows=batch.rows[[not each for each in ours]])
        for arrival in self._admission.admit(batch._replace(rows=batch.rows[ours]) if rest else batch, now):
            if side := self.sides.get(arrival.prefix.transfer):
                with blaming(arrival.prefix.transfer):
                    side.receive(arrival, batch.peer, now)
            else:
                self.context.drop("stale_feedback", len(arrival.rows))
        self._admission.take_refusals()  # a next hop is never refused aloud
        return rest

    def awaits_answer(self, next_hop: NextHopId, now: float) -> bool:
        ports = [side.by_next_hop.get(next_hop) for side in self.sides.values()]
        return bool(ports) and all(port and port.is_silent(now) for port in ports)


class DownstreamSide(Side):
    """Keeps to one path while it leads all the way, and then takes the first other that does.

    A tunnel has one exit. So it passes over branches that are silent or refuse it, as a receiver does,
    but once records have come back from one, it stays with that branch's paths.
    """

    def __init__(
        self,
        downstream: Downstream,
        prefix: Prefix,
        traits: TunnelTraits,
        sink: RecordSink,
        most_bytes: int,
        now: float,
    ) -> None:
        super().__init__(downstream.context, traits, most_bytes)
        self._downstream = downstream
        self._tunnel = prefix.transfer
        self._next_round = now
        self._branch: int | None = None
        self.by_next_hop = {
            path.id: Port(self._context, path, prefix, traits, sink, now) for path in downstream.paths
        }
        self.ports += self.by_next_hop.values()
        for path, port in zip(downstream.paths, self.ports, strict=True):
            path.tunnels[self._tunnel] = port.refuse
        downstream.sides[self._tunnel] = self
        self._use(self.ports[0])

    def renumber(self, hop: int) -> None:
        for port in self.ports:
            port.builder.prefix = port.builder.prefix._replace(hop=hop)

    def receive(self, arrival: Arrival, next_hop: NextHopId, now: float) -> None:
        if port := self.by_next_hop.get(next_hop):
            port.receive(arrival, now)
            if self._branch is None and arrival.prefix.kind == Kind.STREAM:
                self._branch = port.link.route.branch

    def step(self, now: float) -> None:
        if len(self.ports) > 1 and self.active and not _leads_on(self.active, now):
            self._fail_over(self.active, now)
        super().step(now)

    def close(self, now: float) -> None:
        super().close(now)
        self._downstream.sides.pop(self._tunnel, None)
        for path in self._downstream.paths:
            path.tunnels.pop(self._tunnel, None)

    def _fail_over(self, failed: Port, now: float) -> None:
        branch = self._branch if failed.outlook(now).state else failed.link.route.branch
        candidates = [port for port in self.ports if branch in (None, port.link.route.branch)]
        if other := next((port for port in candidates if _leads_on(port, now)), None):
            self._use(other)
            self._hand_back(failed)
            failed.ask()
            other.ask()
        elif now >= self._next_round:
            # Word that a path has come back is sent only once, and may have been lost.
            self._next_round = now + _ROUND_INTERVAL
            for port in candidates:
                port.ask()


def _leads_on(port: Port, now: float) -> bool:
    return port.is_confirmed and port.outlook(now).state == HopState.ANSWERING
