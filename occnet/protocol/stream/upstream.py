"""The way back to a tunnel's entry. It needs no configuration: it is wherever the packets come from."""

from typing import Any

from occnet.datagrams import Datagrams
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import RecordSink
from occnet.protocol.stream.side import Side, Standing
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import TunnelTraits
from occnet.wire.stream.status import TunnelOutlook

# There are several around a restart upstream, and where paths meet.
_MAX_PORTS = 8
_PORT_LINGERS = 10.0


class ReturnHops:
    """A node's previous hops, as neighbours to send to. All tunnels from one share it.

    `rate` is the node's own option for the links to them.
    """

    def __init__(self, context: Context, rate: float | None = None) -> None:
        self._context = context
        self._rate = rate
        self._neighbours: dict[tuple[IncomingLink, Any], Neighbour] = {}

    def towards(self, incoming: IncomingLink) -> Neighbour:
        """One at a new address is a new neighbour, which must show again that it can be reached there."""
        key = incoming, incoming.peer
        if key not in self._neighbours:
            route = self._context.route_back(incoming.peer)
            self._neighbours[key] = Neighbour(self._context, route, self._rate)
        return self._neighbours[key]

    def transmit(self, now: float) -> list[Datagrams]:
        self._neighbours = {key: each for key, each in self._neighbours.items() if each.exchanges}
        for neighbour in self._neighbours.values():
            neighbour.route.step = self._context.tick
        return [batch for neighbour in self._neighbours.values() for batch in neighbour.transmit(now)]

    def deadline(self) -> float:
        return min([NEVER, *(neighbour.deadline() for neighbour in self._neighbours.values())])


class UpstreamSide(Side):
    """Has a port for each link by which the tunnel's packets come, and uses those that are confirmed."""

    def __init__(self, context: Context, return_hops: ReturnHops, first: Prefix, most_bytes: int) -> None:
        super().__init__(context, TunnelTraits(backward=True), most_bytes)
        self.hop = first.hop  # the highest by which a confirmed neighbour has reached this node
        self._return_hops = return_hops
        self._latest: Port | None = None  # by which the latest record came

    def receive(self, arrival: Arrival, sink: RecordSink, now: float) -> None:
        port = self._port_for(arrival, sink, now)
        port.receive(arrival, now)
        if arrival.prefix.kind == Kind.STREAM:
            self._latest = port
        if port.is_confirmed:
            self.hop = max(self.hop, arrival.prefix.hop)

    def outlook(self, now: float) -> TunnelOutlook:
        if not self.active:
            return self.ports[-1].outlook() if self.ports else TunnelOutlook()
        outlook = super().outlook(now)
        is_standby = self._standing(self.active) == Standing.STANDBY
        return outlook._replace(state=HopState.CLOSED) if is_standby else outlook

    def step(self, now: float) -> None:
        super().step(now)
        for port in [port for port in self.ports if port not in self._in_use] if len(self.ports) > 1 else ():
            if port.neighbour.is_silent and now - port.receiver.last_heard > _PORT_LINGERS:
                self._remove(port, now)

    def _candidates(self) -> list[Port]:
        return [port for port in self.ports if port.is_confirmed]

    def _is_needed(self, port: Port, now: float) -> bool:
        return port.prefix.forked and port.beyond.state in (HopState.ANSWERING, HopState.CLOSED)

    def _standing(self, port: Port) -> Standing:
        # A neighbour that tells no round trip is too old to say whether its path is in use. Its records do.
        is_unused = port.beyond.rtt is None and port is not self._latest
        return max(super()._standing(port), Standing.STANDBY if is_unused else Standing.WORKING)

    def _port_for(self, arrival: Arrival, sink: RecordSink, now: float) -> Port:
        incoming = arrival.incoming
        neighbour = self._return_hops.towards(incoming)
        for port in list(self.ports):
            if port.neighbour is neighbour:
                return port
            if port.receiver.link and port.receiver.link.link == incoming.link:
                self._remove(port, now)
        if len(self.ports) >= _MAX_PORTS:
            self._remove(min(self.ports, key=lambda port: (port.is_confirmed, port.receiver.last_heard)), now)
        for port in self.ports:
            port.ask(now)  # the newcomer may have taken its place, after a restart
        port = Port(neighbour, arrival.prefix, self.traits, sink, now)
        port.receiver.link = incoming
        self.ports.append(port)
        return port
