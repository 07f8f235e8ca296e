"""The way on to a tunnel's exit, by whichever next hops lead there."""

from collections.abc import Callable, Sequence

from occnet.datagrams import Datagrams, NextHopId
from occnet.protocol.blame import blaming
from occnet.protocol.diagnosis import explain_outlook
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import RecordSink
from occnet.protocol.stream.side import Side, Standing
from occnet.wire.header import FLAGS_AT, KIND_MASK, PREFIX_SIZE, STREAM_KINDS, Kind, Prefix
from occnet.wire.stream.packets import TunnelTraits

# A path that is broken for less time than this is not worth a line in the log.
_TELL_AFTER = 1.0
_PATH_NOTICE_INTERVAL = 10.0


class Downstream:
    """Opens a node's downstream sides, and hands them what comes back from the next hops."""

    def __init__(
        self,
        context: Context,
        paths: Sequence[Neighbour],
        has_room: Callable[[Arrival, float], bool] | None = None,
    ) -> None:
        self._has_room = has_room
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
            if not (side := self.sides.get(arrival.prefix.transfer)):
                self.context.drop("stale_feedback", len(arrival.rows))
            elif not self._has_room or self._has_room(arrival, now):
                with blaming(arrival.prefix.transfer):
                    side.receive(arrival, batch.peer, now)
        self._admission.take_refusals()  # a next hop is never refused aloud
        return rest


class DownstreamSide(Side):
    """Has a port for each next hop.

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
        self.needed_until = NEVER
        self._branch: int | None = None
        self._broken_since: dict[Port, float] = {}  # NEVER once the log has said so
        prefix = prefix._replace(forked=prefix.forked or len(downstream.paths) > 1)
        self.ports += [Port(path, prefix, traits, sink, now) for path in downstream.paths]
        downstream.sides[self._tunnel] = self
        self._choose(self.ports, now)

    def receive(self, arrival: Arrival, next_hop: NextHopId, now: float) -> None:
        port = self.ports[next_hop.index]
        port.receive(arrival, now)
        if self._branch is None and arrival.prefix.kind == Kind.STREAM:
            self._branch = port.link.route.branch

    def step(self, now: float) -> None:
        super().step(now)
        if len(paths := self._candidates()) > 1 and self._branch is not None:
            for port in paths:
                self._tell_of(port, now)

    def close(self, now: float) -> None:
        super().close(now)
        self._downstream.sides.pop(self._tunnel, None)

    def _candidates(self) -> list[Port]:
        return [port for port in self.ports if self._branch in (None, port.link.route.branch)]

    def _is_needed(self, port: Port, now: float) -> bool:
        return now < self.needed_until

    def _tell_of(self, port: Port, now: float) -> None:
        """The entry says so itself if no path at all works."""
        route, message = port.link.route, None
        port.neighbour.leads_nowhere = self._standing(port) == Standing.BROKEN
        if not port.neighbour.leads_nowhere:
            if self._broken_since.pop(port, 0.0) == NEVER:
                message = f"the path through {route.name} works again"
        elif now >= self._broken_since.setdefault(port, now) + _TELL_AFTER and port not in self._in_use:
            self._broken_since[port] = NEVER
            cause = explain_outlook(port.outlook(), route, self._context.seal.keyed, port.prefix.hop)
            is_backup = self.route and self.route.is_backup
            message = f"the path through {route.name} is down: {cause}; using the "
            message += "backup" if is_backup else "other paths"
        if message:
            self._context.notice(message, message, now, _PATH_NOTICE_INTERVAL)
