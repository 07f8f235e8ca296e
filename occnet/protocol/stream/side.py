"""A tunnel's way towards one of its ends: the records that wait to go, and the ports that lead there.

All ports of the best standing are in use. Each takes bulk from the one queue whenever its link and its
neighbour have room, so a path gets as much as it really carries. Prompt records go by the quickest, and by
another only once they have waited for as long as that one would take more.
"""

from abc import ABC, abstractmethod
from enum import IntEnum

from occnet.datagrams import Datagrams
from occnet.protocol.node import NEVER, Context, Route
from occnet.protocol.stream.port import Port
from occnet.protocol.stream.queue import SHELF_LIFE, RecordQueue, drop_late
from occnet.wire.feedback import HopState
from occnet.wire.stream.packets import Lane, TunnelTraits
from occnet.wire.stream.status import TunnelOutlook

_RESENDS_IN_SHELF_LIFE = 3


class Standing(IntEnum):
    """How good a way a port is. The best comes first."""

    WORKING = 0
    UNTRIED = 1  # some link on the way has yet to answer
    STANDBY = 2  # a backup
    BROKEN = 3


class Side(ABC):
    """A sink that sends on through ports. Subclasses find the ports.

    No queue asks for more than `most_bytes`, which its owner lowers when memory is short.
    """

    def __init__(self, context: Context, traits: TunnelTraits, most_bytes: int) -> None:
        self.ports: list[Port] = []
        self.queues = [RecordQueue() for _ in Lane]
        self.traits = traits
        self.most_bytes = self._hard_limit = most_bytes
        self._context = context
        self._in_use: list[Port] = []  # the quickest first

    @property
    def active(self) -> Port | None:
        return self._in_use[0] if self._in_use else None

    @property
    def route(self) -> Route | None:
        return self.active.link.route if self.active else None

    @property
    def held_bytes(self) -> int:
        return self.queues[0].size + self.queues[1].size + sum([port.held_bytes for port in self.ports])

    @property
    def is_sending(self) -> bool:
        return any(port.is_sending for port in self.ports)

    @property
    def is_flushed(self) -> bool:
        """Whether no record waits for a neighbour that is there to take it."""
        return not any(
            port.is_waiting and port.is_confirmed and not port.neighbour.is_silent for port in self.ports
        )

    def is_drained(self, lane: Lane) -> bool:
        """Whether the neighbours have acknowledged all of this lane."""
        return not (self.queues[lane] or any(port.lanes[lane].is_waiting for port in self._in_use))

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
        rate = sum([port.link.pacer.rate for port in self._in_use])
        return self.queues[lane].room(rate, rtt, self._context.tick, self.most_bytes)

    def outlook(self, now: float) -> TunnelOutlook:
        if len(self._in_use) < 2:
            return self.active.outlook() if self.active else TunnelOutlook()
        outlooks = [port.outlook() for port in self._in_use]
        return outlooks[0]._replace(max_payload=min(outlook.max_payload for outlook in outlooks))

    def collect(self, now: float) -> None:
        """Hand the sink what has come. A step is `collect`, `step`, the neighbours', and then `control`."""
        for port in self.ports:
            port.receiver.collect_and_report(now)

    def step(self, now: float) -> None:
        candidates = self._candidates()
        if len(self.ports) > 1 or candidates != self._in_use:
            self._choose(candidates, now)
        if self.traits.perishable:
            self._drop_late(now)
        for port in candidates:
            if self._is_needed(port, now):
                port.keep_alive(now)
        for port in self.ports:
            port.step(now)

    def control(self, now: float) -> list[Datagrams]:
        return [datagram for port in self.ports for datagram in port.control(now)]

    def deadline(self) -> float:
        return min(map(Port.deadline, self.ports), default=NEVER)

    def forget_history(self) -> None:
        for port in self.ports:
            port.receiver.forget_history()

    def close(self, now: float) -> None:
        for port in list(self.ports):
            self._remove(port, now)

    @abstractmethod
    def _candidates(self) -> list[Port]:
        """The ports that may be used."""

    @abstractmethod
    def _is_needed(self, port: Port, now: float) -> bool:
        """Whether this port's link is worth keeping alive."""

    def _standing(self, port: Port) -> Standing:
        outlook = port.outlook()
        if outlook.state not in (HopState.ANSWERING, HopState.CLOSED):
            return Standing.BROKEN
        if outlook.state == HopState.CLOSED or port.link.route.is_backup:
            return Standing.STANDBY
        return Standing.UNTRIED if outlook.link else Standing.WORKING

    def _choose(self, candidates: list[Port], now: float) -> None:
        standings = {port: self._standing(port) for port in candidates}
        if usable := [port for port in candidates if standings[port] != Standing.BROKEN]:
            paths = [port for port in usable if port.link.route.branch == usable[0].link.route.branch]
            best = min(standings[port] for port in paths)
            chosen = [port for port in paths if standings[port] == best]
        else:  # one is as good as another
            chosen = [port for port in self._in_use if port in candidates] or candidates[:1]
        rtts = {port: port.outlook().rtt or 0.0 for port in chosen}
        self._in_use = sorted(chosen, key=rtts.__getitem__)
        prompt, bulk = self.queues
        for port in self.ports:
            if port not in chosen and standings.get(port) != Standing.STANDBY:
                self._hand_back(port, now)
            extra = (rtts.get(port, NEVER) - min(rtts.values(), default=0.0)) / 2 + self._context.tick
            port.lanes[Lane.PROMPT].queue = (
                prompt if port is self.active or prompt.wait(now) > extra else None
            )
            port.lanes[Lane.BULK].queue = bulk if port in chosen else None
            port.is_standby = port.link.route.is_backup and port not in chosen

    def _drop_late(self, now: float) -> None:
        shelf_life = (self.active and self.active.latency) or SHELF_LIFE
        least_rtt = self.active.link.measurements.least_rtt if self.active else 0.0
        before = now - shelf_life - _RESENDS_IN_SHELF_LIFE * least_rtt
        late = sum([queue.drop_before(before) for queue in self.queues])
        for port in self.ports:
            if unacknowledged := sum([lane.drop_before(before) for lane in port.lanes]):
                late += unacknowledged
                port.ask(now)  # whether the neighbour is there is still an open question
        if late:
            drop_late(self._context, late, shelf_life, self.route if self._is_working() else None, now)

    def _is_working(self) -> bool:
        return bool(self.active and self.active.is_confirmed and not self.active.neighbour.liveness.is_down)

    def _hand_back(self, port: Port, now: float) -> None:
        """Leave what the port's neighbour has not acknowledged to the other ports."""
        if port.is_waiting:
            port.ask(now)
            for lane, queue in zip(port.lanes, self.queues, strict=True):
                lane.hand_back(queue)

    def _remove(self, port: Port, now: float) -> None:
        self._hand_back(port, now)
        port.close(now)
        self.ports.remove(port)
        self._in_use = [each for each in self._in_use if each is not port]
