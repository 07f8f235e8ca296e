"""A tunnel's way towards one of its ends: the records that wait to go, and the ports that lead there."""

from occnet.datagrams import Datagrams
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import SHELF_LIFE, RecordQueue
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.status import TunnelOutlook

_RESENDS_IN_SHELF_LIFE = 3


class Side:
    """A sink that sends on through one port at a time. Subclasses find the ports, and choose among them.

    No queue asks for more than `most_bytes`, which its owner lowers when memory is short.
    """

    def __init__(self, context: Context, traits: TunnelTraits, most_bytes: int) -> None:
        self.ports: list[Port] = []
        self.active: Port | None = None
        self.queues = [RecordQueue(lane) for lane in Lane]
        self.traits = traits
        self.most_bytes = self._hard_limit = most_bytes
        self._context = context

    @property
    def held_bytes(self) -> int:
        return self.queues[0].size + self.queues[1].size + sum([port.held_bytes for port in self.ports])

    @property
    def is_sending(self) -> bool:
        return any(port.is_sending for port in self.ports)

    def take(self, traits: TunnelTraits, lane: Lane | None, records: list[bytes], now: float) -> None:
        if traits != self.traits:
            self.traits = traits
            for port in self.ports:
                port.builder.traits = traits
        if lane is None:
            if self.active:
                self.active.send_notes(records)
        elif self.queues[lane].size > self._hard_limit + self.most_bytes:
            self._context.drop("queue_full", len(records))
        else:
            self.queues[lane].extend(records, now)

    def room(self, lane: Lane, rtt: float) -> int:
        rate = self.active.link.pacer.rate if self.active else 0.0
        return self.queues[lane].room(rate, rtt, self.most_bytes)

    def outlook(self, now: float) -> TunnelOutlook:
        return self.active.outlook(now) if self.active else TunnelOutlook()

    def collect(self, now: float) -> None:
        """Hand the sink what has come. A step is `collect`, `step`, the scheduler's, and then `control`."""
        for port in self.ports:
            port.collect(now)

    def step(self, now: float) -> None:
        for port in self.ports:
            if port is not self.active and port.is_silent(now):
                self._hand_back(port)
            if self.traits.perishable:
                before = now - SHELF_LIFE - _RESENDS_IN_SHELF_LIFE * port.link.measurements.least_rtt
                if late := sum(lane.drop_before(before) for lane in port.lanes):
                    self._context.drop("late", late)
                    port.ask()  # or it would count as silent until the next record came
            port.step(now)
        if self.traits.perishable:
            self._context.drop("late", sum(queue.drop_before(now - SHELF_LIFE) for queue in self.queues))

    def control(self, now: float) -> list[Datagrams]:
        return [datagram for port in self.ports for datagram in port.control(now)]

    def deadline(self) -> float:
        return min(map(Port.deadline, self.ports), default=NEVER)

    def close(self, now: float) -> None:
        for port in list(self.ports):
            self._remove(port, now)

    def _use(self, chosen: Port | None) -> None:
        for port in self.ports:
            for lane, queue in zip(port.lanes, self.queues, strict=True):
                lane.queue = queue if port is chosen else None
        self.active = chosen

    def _hand_back(self, port: Port) -> None:
        for lane, queue in zip(port.lanes, self.queues, strict=True):
            lane.hand_back(queue)

    def _remove(self, port: Port, now: float) -> None:
        self._hand_back(port)
        port.close(now)
        self.ports.remove(port)
        if port is self.active:
            self.active = None
