"""The way back to a tunnel's entry. It needs no configuration: it is wherever the packets come from."""

from typing import cast

from occnet.datagrams import Datagrams, NextHopId
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.previous_hop import PreviousHop
from occnet.protocol.node import NEVER, Context, Route
from occnet.protocol.outbound.feedback_link import FeedbackLink
from occnet.protocol.outbound.scheduler import Scheduler
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import RecordSink
from occnet.protocol.stream.side import Side
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import TunnelTraits

# There are several around a restart upstream, and where paths meet.
_MAX_PORTS = 8
_PORT_LINGERS = 10.0


class ReturnHop:
    """A previous hop as somewhere to send to, with the scheduler and the rate control of a next hop."""

    def __init__(self, context: Context, previous_hop: PreviousHop) -> None:
        self.previous_hop = previous_hop
        self.peer = previous_hop.peer
        route = Route(cast(NextHopId, self.peer), name="the previous hop")
        self.scheduler = Scheduler(route, None)
        self.feedback_link = FeedbackLink(context, route, None, None)
        self.users = 0

    def leads_to(self, previous_hop: PreviousHop) -> bool:
        """A neighbour at a new address must show again that it can be reached there."""
        return previous_hop is self.previous_hop and previous_hop.peer == self.peer


class ReturnHops:
    """A node's return hops. All tunnels from one neighbour share one."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._hops: list[ReturnHop] = []

    def acquire(self, previous_hop: PreviousHop) -> ReturnHop:
        hop = next((hop for hop in self._hops if hop.leads_to(previous_hop)), None)
        if hop is None:
            self._hops.append(hop := ReturnHop(self._context, previous_hop))
        hop.users += 1
        return hop

    def release(self, hop: ReturnHop) -> None:
        hop.users -= 1
        if not hop.users:
            self._hops.remove(hop)

    def transmit(self, now: float) -> list[Datagrams]:
        batches = []
        for hop in self._hops:
            hop.feedback_link.route.step = self._context.tick
            batches += hop.scheduler.transmit(now)
        return batches

    def deadline(self) -> float:
        return min([NEVER, *(hop.scheduler.deadline() for hop in self._hops)])


class UpstreamSide(Side):
    """Answers on the confirmed link by which the latest record came."""

    def __init__(self, context: Context, return_hops: ReturnHops, first: Prefix, most_bytes: int) -> None:
        super().__init__(context, TunnelTraits(backward=True), most_bytes)
        self.hop = first.hop  # the highest by which a confirmed neighbour has reached this node
        self._return_hops = return_hops
        self._latest: Port | None = None

    def receive(self, arrival: Arrival, sink: RecordSink, now: float) -> None:
        port = self._port_for(arrival, sink, now)
        port.receive(arrival, now)
        if arrival.prefix.kind == Kind.STREAM:
            self._latest = port
        if not port.is_confirmed:
            return
        self.hop = max(self.hop, arrival.prefix.hop)
        active = self.active
        if port is not active and (port is self._latest or not active or self._has_left(active, port, now)):
            self._use(port)

    @staticmethod
    def _has_left(active: Port, other: Port, now: float) -> bool:
        """Whether a newcomer has taken the active neighbour's place, as after a restart."""
        return active.is_silent(now) or (
            other.inbound is not None and other.inbound.opened > active.last_heard
        )

    def _port_for(self, arrival: Arrival, sink: RecordSink, now: float) -> Port:
        previous_hop = arrival.previous_hop
        for port in self.ports:
            if port.inbound and port.inbound.link == previous_hop.link:
                if cast(ReturnHop, port.neighbour).leads_to(previous_hop):
                    return port
                self._remove(port, now)
                break
        if len(self.ports) >= _MAX_PORTS:
            self._remove(min(self.ports, key=lambda port: (port.is_confirmed, port.last_heard)), now)
        port = Port(
            self._context, self._return_hops.acquire(previous_hop), arrival.prefix, self.traits, sink, now
        )
        port.inbound = previous_hop
        self.ports.append(port)
        return port

    def step(self, now: float) -> None:
        super().step(now)
        for port in [port for port in self.ports if port is not self.active] if len(self.ports) > 1 else ():
            if port.is_silent(now) and now - port.last_heard > _PORT_LINGERS:
                self._remove(port, now)

    def _remove(self, port: Port, now: float) -> None:
        super()._remove(port, now)
        self._return_hops.release(cast(ReturnHop, port.neighbour))
