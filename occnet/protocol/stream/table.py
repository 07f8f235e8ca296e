"""The tunnels that pass through a relay or end at an exit: a bounded table, beside that of the transfers."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from occnet.datagrams import Datagrams
from occnet.limits import MAX_TUNNELS
from occnet.protocol.blame import blaming
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.upstream import ReturnHops
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind, Prefix

# An idle entry sends a note every 5 s, which may be lost. A tunnel is kept at least this long without one.
_LEAST_LIFETIME = 30.0
# After this long it may lose its place to another.
_IDLE_AFTER = 12.0
_WEIGHING_INTERVAL = 0.05
_COPIES_OF_A_RECORD = 2  # one in a queue, and one to decode with


class TunnelState(Protocol):
    """An entry of the table."""

    one_way: bool

    @property
    def held_bytes(self) -> int: ...

    @property
    def is_sending(self) -> bool:
        """Whether a scheduler may take packets from it. If not, it is stepped only at its deadline."""

    def receive(self, arrival: Arrival, now: float) -> None: ...

    def step(self, most_bytes: int, now: float) -> None:
        """Called before the schedulers' step, with the most that a queue may ask for."""

    def control(self, now: float) -> list[Datagrams]:
        """Called after it."""

    def deadline(self) -> float: ...

    def forget_history(self) -> None:
        """Free what is kept only to decode repairs with."""

    def close(self, now: float) -> None: ...


T = TypeVar("T", bound=TunnelState)


class TunnelTable(Generic[T]):
    """Finds or opens each packet's tunnel, steps those with work, and forgets the silent ones."""

    def __init__(
        self,
        context: Context,
        admission: Admission,
        open_: Callable[[Prefix, float], T],
        memory: int,
        timeout: float,
    ) -> None:
        self.tunnels: dict[int, T] = {}
        self.return_hops = ReturnHops(context)
        self.queue_limit = memory // 4
        self._most_bytes, self._weighed = self.queue_limit, -NEVER
        self._spare = memory  # as of the last weighing, less all that has come since
        self._too_large: set[int] = set()
        self._awake: list[tuple[int, T]] = []  # in this step
        self._context = context
        self._admission = admission
        self._open = open_
        self._memory = memory
        self._lifetime = max(timeout, _LEAST_LIFETIME)
        self._heard: OrderedDict[int, float] = OrderedDict()  # the least recently heard first

    @property
    def held_bytes(self) -> int:
        return sum(tunnel.held_bytes for tunnel in self.tunnels.values())

    def receive(self, arrival: Arrival, now: float) -> None:
        number = arrival.prefix.transfer
        with blaming(number):
            if number not in self.tunnels:
                if len(self.tunnels) >= MAX_TUNNELS and not self._forget_oldest(now - _IDLE_AFTER, now):
                    self._admission.refuse(arrival, HopState.BUSY, now)
                    return
                self.tunnels[number] = self._open(arrival.prefix, now)
            self._heard[number] = now
            self._heard.move_to_end(number)
            if self.tunnels[number].one_way != arrival.prefix.one_way:
                self._context.drop("malformed", len(arrival.rows))
            elif self.has_room(arrival, now):
                self.tunnels[number].receive(arrival, now)

    def has_room(self, arrival: Arrival, now: float) -> bool:
        """With feedback, a packet that is turned away here is sent again like any that is lost."""
        if arrival.prefix.kind != Kind.STREAM:
            return True
        if self._spare < 0:
            self._weigh(now)
        if arrival.prefix.transfer in self._too_large:
            self._context.drop_at_limit("memory_full", len(arrival.rows), now, arrival.prefix.one_way)
            return False
        self._spare -= _COPIES_OF_A_RECORD * arrival.rows.nbytes
        return True

    def step(self, now: float) -> None:
        """Call before the next hops' schedulers have their step."""
        if self.tunnels and now >= self._weighed + _WEIGHING_INTERVAL:
            while self._forget_oldest(now - self._lifetime, now):
                pass
            self._weigh(now)
        self._awake = [
            (number, tunnel)
            for number, tunnel in self.tunnels.items()
            if tunnel.deadline() <= now or tunnel.is_sending
        ]
        for number, tunnel in self._awake:
            with blaming(number):
                tunnel.step(self._most_bytes, now)

    def transmit(self, now: float) -> list[Datagrams]:
        """Call after that step."""
        batches = self.return_hops.transmit(now)
        awake, self._awake = self._awake, []
        for number, tunnel in awake:
            with blaming(number):
                batches += tunnel.control(now)
        return batches

    def deadline(self) -> float:
        if not self.tunnels:
            return NEVER
        expiry = next(iter(self._heard.values())) + self._lifetime + _WEIGHING_INTERVAL
        return min(expiry, self.return_hops.deadline(), *(each.deadline() for each in self.tunnels.values()))

    def close(self, number: int, now: float) -> None:
        self._heard.pop(number, None)
        if tunnel := self.tunnels.pop(number, None):
            tunnel.close(now)

    def _weigh(self, now: float) -> None:
        """When memory is full, queues stop asking for more, and tunnels with over their share get nothing."""
        held = self.held_bytes
        for tunnel in self.tunnels.values() if held > self._memory else ():
            tunnel.forget_history()
        is_full = held > self._memory and self.held_bytes > self._memory
        self._too_large = {
            number
            for number, tunnel in self.tunnels.items()
            if is_full and tunnel.held_bytes * len(self.tunnels) > self._memory
        }
        self._most_bytes, self._weighed = 0 if is_full else self.queue_limit, now
        self._spare = max(self._memory - held, self._memory // 8)

    def _forget_oldest(self, heard_by: float, now: float) -> bool:
        number, heard = next(iter(self._heard.items()), (0, NEVER))
        if heard <= heard_by:
            self.close(number, now)
        return heard <= heard_by
