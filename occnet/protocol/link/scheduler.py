"""Decides whose packets go to one next hop, and when. It serves both modes.

A *flow* is one transfer's traffic to the hop, and travels on a *link*. All flows with feedback share one
link, since they must share what its congestion controller finds. Each one-way flow has a link of its own, at
its sender's rate. A node's own `--rate` is a ceiling over all of them together.

In each step the flows are served in turn, each until it is empty or its link's budget is spent. One that
has been served goes to the back, so flows alternate batch by batch. Probes and ends are few and small, and go
without waiting for a budget.

All links to the hop share one queue in the driver, so each batch is given the spacing that suits the sum of
their rates.
"""

from abc import ABC, abstractmethod

from occnet.datagrams import Datagrams
from occnet.protocol.link.link import Link
from occnet.protocol.link.pacer import Pacer
from occnet.protocol.node import MAX_BATCH, NEVER, TICK, Route
from occnet.wire.header import Prefix

_SLIGHT_BITS = 8 * 2000


class Flow(ABC):
    """One transfer's traffic to one next hop."""

    link: Link

    @abstractmethod
    def next_size(self) -> int:
        """The size of the next data packet, or 0 if there is none to send."""

    @abstractmethod
    def take(self, most: int, now: float) -> Datagrams:
        """From one to `most` packets of that size, numbered and sealed."""

    @abstractmethod
    def close(self, now: float) -> None:
        """Drop whatever has not been sent."""

    def control(self, now: float) -> list[Datagrams]:
        """The datagrams besides data that are due."""
        return []

    def deadline(self) -> float:
        """When `control` next has something."""
        return NEVER


class Scheduler:
    """Takes turns among the flows to one next hop."""

    def __init__(self, route: Route, ceiling: float | None) -> None:
        self._route = route
        self._ceiling = Pacer(ceiling, route) if ceiling else None
        self._turns: dict[Flow, None] = {}
        self._notes: list[Datagrams] = []  # ends and probes that no flow's turn brings
        self._sending: dict[Link, float] = {}  # until when each link's packets so far fill its rate

    @property
    def rate(self) -> float:
        """What the links in use may send together."""
        return min(
            sum(link.pacer.rate for link in self._links()), self._ceiling.rate if self._ceiling else NEVER
        )

    def add(self, flow: Flow, goes_first: bool = False) -> None:
        """A flow that is there already keeps its place."""
        if flow not in self._turns:
            self._turns = {flow: None} | self._turns if goes_first else self._turns | {flow: None}

    def remove(self, flow: Flow) -> None:
        self._turns.pop(flow, None)

    def send_end(self, link: Link, prefix: Prefix, last_word: bytes, now: float) -> None:
        for end in link.builder.end(prefix, last_word):
            link.note_sent(end, now)
            self._notes.append(end)

    def send_probe(self, link: Link, prefix: Prefix, body: bytes, now: float) -> None:
        self._notes.append(link.builder.probe(prefix, body))
        link.note_sent(self._notes[-1], now)

    def transmit(self, now: float) -> list[Datagrams]:
        batches, self._notes = self._notes, []
        if not self._turns:
            return batches
        links = self._links()
        self._sending = {link: until for link, until in self._sending.items() if now < until + TICK}
        for link in links:
            link.begin_step(now)
        # A lone link's own pacer keeps it under the ceiling.
        ceiling = self._ceiling if len(links) > 1 else None
        allowance = self._route.allowance
        for flow in list(self._turns):
            served = self._serve(flow, allowance, ceiling, now)
            if served and flow in self._turns:
                self._turns[flow] = self._turns.pop(flow)
            allowance -= sum(len(batch.rows) for batch in served)
            batches += served
        for link in links:
            link.end_step(now)
        if self._ceiling and not (ceiling and any(link.waits_for_pacer for link in links)):
            self._ceiling.rest()
        for flow in self._turns:
            for datagram in flow.control(now):
                flow.link.note_sent(datagram, now)
                batches.append(datagram)
        return batches

    def deadline(self) -> float:
        if self._notes or not self._turns:
            return -NEVER if self._notes else NEVER
        links = self._links()
        paced = min((link.deadline() for link in links), default=NEVER)
        if self._ceiling and len(links) > 1:
            paced = max(paced, self._ceiling.ready_at(MAX_BATCH * links[0].frame))
        return min([paced, *(flow.deadline() for flow in self._turns)])

    def _links(self) -> list[Link]:
        return list({flow.link: None for flow in self._turns})

    def _serve(self, flow: Flow, allowance: int, ceiling: Pacer | None, now: float) -> list[Datagrams]:
        link, batches = flow.link, []
        while not link.is_backlogged and (size := flow.next_size()):
            frame, count = size + self._route.frame_overhead, allowance
            if not self._route.scheduled:
                count = min(count, link.budget(frame, now), ceiling.budget(now, frame) if ceiling else count)
            if count <= 0:
                link.is_backlogged = True
                break
            batch = self._space(flow.take(count, now), link, now)
            link.note_sent(batch, now)
            if ceiling:
                ceiling.spend(len(batch.rows) * frame)
            allowance -= len(batch.rows)
            batches.append(batch)
        return batches

    def _space(self, batch: Datagrams, link: Link, now: float) -> Datagrams:
        route, bits = self._route, 8 * link.frame_of(batch)
        if not route.spaces_up_to:
            return batch
        self._sending[link] = (
            max(now, self._sending.get(link, now)) + len(batch.rows) * bits / link.pacer.rate
        )
        rate = min(
            sum(each.pacer.rate for each in self._sending), self._ceiling.rate if self._ceiling else NEVER
        )
        # Packets that are a tick or more apart come from separate steps anyway.
        if not bits / max(TICK, route.ahead) < rate <= route.spaces_up_to:
            return batch
        route.free_at = max(now, route.free_at) + len(batch.rows) * bits / rate
        # Several short packets are no more of a burst than one long one, and together wake the next hop once.
        is_slight = len(batch.rows) > 1 and len(batch.rows) * bits <= _SLIGHT_BITS
        return batch if is_slight else batch._replace(spacing=bits / rate)
