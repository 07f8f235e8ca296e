"""What every node has in common: the calls that drive it, its counters and its queue of events."""

import math
import secrets
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from occnet.coding.kernel import KERNEL
from occnet.datagrams import ETHERNET_HEADER, FRAME_OVERHEAD_IPV4, USUAL_MTU, Datagrams, NextHopId
from occnet.events import Event, Notice, Statistics
from occnet.limits import MAX_UPSTREAM_LINKS, MIN_MTU
from occnet.protocol.drops import LIMITS
from occnet.protocol.junk import JunkGuard
from occnet.protocol.path_mtu.layer import SizingLayer
from occnet.wire.hop_seal import hop_seal
from occnet.wire.keys import Key

NEVER = math.inf

# Each step of a node has a fixed cost in Python, so a busy node gathers this long a batch before it steps.
TICK = 0.004
LONGEST_TICK = 0.022  # on a machine that is too slow for that

# How much lost time a node makes up. Less would let every scheduling hiccup slow a one-way relay for good;
# more would overflow a queue of 20 ms on a link that has no rate to spare.
CATCH_UP = 0.012

# The most packets in one step. A large batch pushes the interpreter out of the cache, so each step starts
# cold and costs a millisecond; at gigabit rates it pays to make them few.
MAX_BATCH = 4096

# Finding the rate and mending the last losses both go by round trips, and a step is part of each.
HURRIED_START, HURRIED_END = 0.4, 0.1

PROGRESS_INTERVAL = 0.2

_HURRY = 1.0
_MAX_EVENTS = 4096
_NOTICE_INTERVAL = 600.0
_LIMIT_NOTICE_INTERVAL = 60.0
_MAX_NOTICE_TOPICS = 64


@dataclass
class Route:
    """What the driver knows of the way to one neighbour. It keeps this up to date."""

    id: Any  # a NextHopId, or else a previous hop's address
    branch: int = 0  # next hops of one branch are paths, which share the work
    is_backup: bool = False  # it carries data only while no other path of its branch works
    name: str = "the next hop"
    frame_overhead: int = FRAME_OVERHEAD_IPV4
    max_payload: int = 0  # 0 while unknown
    trouble: str = ""  # the last thing that the system said against it
    scheduled: bool = False  # a schedule sets the pace, so there is no rate to find
    allowance: int = MAX_BATCH  # the most data packets that the socket or the shim takes in this step
    step: float = TICK  # seconds between the steps of a busy node
    room: float = CATCH_UP + LONGEST_TICK  # the most seconds' worth of packets that this step may hand over
    ahead: float = 0.0  # how many seconds before their time packets may be handed over
    spaces_up_to: float = 0.0  # the highest rate at which the driver keeps to a batch's spacing
    free_at: float = -NEVER  # when all that has been handed over will have left
    packets_sent: int = 0
    is_silent: bool = False  # for the driver: whether the neighbour is being asked in vain

    @property
    def is_downstream(self) -> bool:
        return isinstance(self.id, NextHopId)


@dataclass
class Counters:
    """The running totals that `Statistics` reports."""

    packets_received: int = 0
    packets_innovative: int = 0
    packets_sent: int = 0
    packets_recoded: int = 0
    feedback_received: int = 0
    feedback_sent: int = 0
    transfers_done: int = 0
    transfers_failed: int = 0
    symbols_recovered: int = 0
    parity_used_ratio: float = 0.0
    connections_done: int = 0
    connections_failed: int = 0
    datagrams_sent: int = 0
    datagrams_delivered: int = 0
    datagrams_lost: int = 0
    tunnel_bytes_sent: int = 0
    tunnel_bytes_received: int = 0
    drops: Counter[str] = field(default_factory=Counter)


class Context:
    """What the parts of one node share."""

    def __init__(
        self,
        key: Key | None,
        rng: np.random.Generator,
        branches: Sequence[int] = (1,),
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        """`branches` has the number of paths in each.

        `rng` is for coding only: its output can be read off the wire, and predicted from that. Ids and nonces
        come from `random_bytes`, which only a test replaces.
        """
        self.random_bytes = random_bytes
        self.key = key
        self.seal = hop_seal(key)
        self.guard = JunkGuard(self.seal, self.is_neighbour)
        self.sizing = SizingLayer(self.guard, self.drop)
        self.rng = rng
        self.counters = Counters()
        of_each = [branch for branch, paths in enumerate(branches) for _ in range(paths)]
        self.routes = [Route(NextHopId(index), branch) for index, branch in enumerate(of_each)]
        self.routes_back: OrderedDict[Any, Route] = OrderedDict()  # by address, the latest to be used last
        self.tick = TICK  # set by the driver: the seconds between the steps of a busy node
        self.hurry_until = -NEVER  # for the driver: see `hurry`
        self.events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._noticed: dict[str, float] = {}

    def is_neighbour(self, peer: Any) -> bool:
        return isinstance(peer, NextHopId) or peer in self.routes_back

    def route_back(self, peer: Any) -> Route:
        """To an address from which authentic datagrams have come."""
        if not (route := self.routes_back.get(peer)):
            route = self.routes_back[peer] = Route(peer, name="the previous hop")
        self.routes_back.move_to_end(peer)
        if len(self.routes_back) > MAX_UPSTREAM_LINKS:
            self.routes_back.popitem(last=False)
        return route

    def hurry(self, now: float, seconds: float = _HURRY) -> None:
        """Someone waits for what this node carries, so for a while short steps are worth their cost."""
        self.hurry_until = max(self.hurry_until, now + seconds)

    def first_payload(self, mtu: int | None) -> int:
        """The UDP payload to start with. All paths carry one size, so the narrowest first link sets it."""
        headers = max(route.frame_overhead for route in self.routes) - ETHERNET_HEADER
        first_links = [route.max_payload + headers for route in self.routes if route.max_payload]
        return (mtu or max(MIN_MTU, min([USUAL_MTU, *first_links]))) - headers

    def drop(self, reason: str, count: int = 1) -> None:
        if count:
            self.counters.drops[reason] += count

    def drop_at_limit(self, reason: str, count: int, now: float, one_way: bool = True) -> None:
        """Nobody upstream will hear of one-way data that is dropped, so the log names the limit."""
        self.drop(reason, count)
        if one_way and count and reason in LIMITS:
            self.notice(reason, f"dropping one-way data: {LIMITS[reason]}", now, _LIMIT_NOTICE_INTERVAL)

    def notice(self, topic: str, message: str, now: float, interval: float = _NOTICE_INTERVAL) -> None:
        """Tell the operator, but not again and again."""
        if topic not in self._noticed or now - self._noticed[topic] >= interval:
            if len(self._noticed) >= _MAX_NOTICE_TOPICS:
                del self._noticed[next(iter(self._noticed))]
            self._noticed[topic] = now
            self.events.append(Notice(message=message))

    def draw(self, bits: int) -> int:
        """A number that nobody can guess."""
        return int.from_bytes(self.random_bytes(8)) >> (64 - bits)

    def statistics(self, role: str) -> Statistics:
        counts: dict[str, Any] = vars(self.counters) | {"drops": dict(self.counters.drops)}
        return Statistics(role=role, kernel=KERNEL.name, **counts)


class Node(ABC):
    """Hand it what has arrived, call `transmit`, send what that returns, and come back by the deadline."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def receive(self, batch: Datagrams, now: float) -> None: ...

    @abstractmethod
    def transmit(self, now: float) -> list[Datagrams]:
        """All that is due, within each route's allowance."""

    @abstractmethod
    def deadline(self) -> float:
        """When `transmit` next has something to do, if nothing arrives first."""

    @abstractmethod
    def stop(self, reason: str, now: float) -> None:
        """Give up open transfers. The next `transmit` tells the other ends."""

    @abstractmethod
    def statistics(self) -> Statistics: ...


def transfer_name(transfer: int) -> str:
    return f"{transfer:016x}"
