"""A node's next hops, in the order of its options: `--to`, `--backup-to`, and then each `--copy-to`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from occnet.datagrams import Datagrams, NextHopId
from occnet.events import NextHopStatistics, Statistics
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.node import Context


class NextHops:
    """`rate` is the node's own option: one for each next hop, or one for all."""

    def __init__(
        self, context: Context, rate: float | Sequence[float] | None, expected_loss: float | None
    ) -> None:
        rates = rate if isinstance(rate, Sequence) else [rate] * len(context.routes)
        self._all = [
            Neighbour(context, route, own, expected_loss)
            for route, own in zip(context.routes, rates, strict=True)
        ]
        self.branches = [list(paths) for _, paths in groupby(self._all, lambda hop: hop.route.branch)]
        self.node = context.draw(32) or 1  # what this node is called in maps and trails
        self._first_turn = 0

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, next_hop: NextHopId) -> Neighbour:
        return self._all[next_hop.index]

    @property
    def own_rate(self) -> float | None:
        """What the fastest branch may carry, if the node has been given rates."""
        return max(sum(hop.own_rate or 0.0 for hop in paths) for paths in self.branches) or None

    def transmit(self, now: float) -> list[Datagrams]:
        """They go first in turn, or one path would take all the rows whenever there are few."""
        self._first_turn = first = (self._first_turn + 1) % len(self._all)
        return [batch for hop in self._all[first:] + self._all[:first] for batch in hop.transmit(now)]

    def deadline(self) -> float:
        return min(hop.deadline() for hop in self._all)

    def add_to(self, statistics: Statistics) -> Statistics:
        """The figures for all next hops together are their total rate, and their loss by packets sent."""
        each = tuple(
            NextHopStatistics(
                address=hop.route.name,
                branch=hop.route.branch,
                packets_sent=hop.route.packets_sent,
                loss=hop.link.loss,
                rate_bps=hop.scheduler.rate,
                rtt_seconds=hop.link.rtt,
                up=not hop.leads_nowhere,
            )
            for hop in self._all
        )
        weights = [max(1, hop.packets_sent) for hop in each]
        loss = sum(hop.loss * (weight / sum(weights)) for hop, weight in zip(each, weights, strict=True))
        return replace(
            statistics, outbound_loss=loss, rate_bps=sum(hop.rate_bps for hop in each), next_hops=each
        )
