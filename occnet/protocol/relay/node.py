"""The relay: it recodes packets as they come, for transfer after transfer. All its state is soft."""

from collections.abc import Sequence
from typing import cast

from occnet.datagrams import Datagrams, NextHopId
from occnet.events import Statistics
from occnet.protocol.blame import blaming
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.node import Context
from occnet.protocol.relay.feedback import FeedbackRelayTransfer
from occnet.protocol.relay.one_way import OneWayRelayTransfer
from occnet.wire.header import Prefix


class Relay(ListeningNode[FeedbackRelayTransfer | OneWayRelayTransfer]):
    """Joins the table of transfers to the next hops."""

    role = "relay"
    restores_order = True

    def __init__(
        self,
        context: Context,
        *,
        rate: float | Sequence[float] | None,
        expected_loss: float | None,
        memory: int,
        timeout: float,
    ) -> None:
        super().__init__(context, memory, timeout)
        self.link_number: int | None = None  # of the link that it sends on
        self._next_hops = NextHops(context, rate, expected_loss)
        self._notices = {hop: hop.open_one_way() for hop in self._next_hops}
        self._latest_notice = 0

    def open(self, first: Prefix, now: float) -> FeedbackRelayTransfer | OneWayRelayTransfer:
        self.link_number = first.hop + 1
        kind = OneWayRelayTransfer if first.one_way else FeedbackRelayTransfer
        return kind(self, first, self._next_hops, now)

    def take_version_notice(self, arrival: Arrival, now: float) -> None:
        super().take_version_notice(arrival, now)
        if arrival.prefix.transfer != self._latest_notice and (words := self.admission.body_of(arrival)):
            self._latest_notice = arrival.prefix.transfer
            for hop, flow in self._notices.items():
                hop.send_end(flow, arrival.prefix.onward(), words, now)

    def receive(self, batch: Datagrams, now: float) -> None:
        if not batch.is_downstream:
            super().receive(batch, now)
            return
        for flow in self._next_hops[batch.peer].receive(batch, now):
            with blaming(flow.prefix.transfer):
                cast(FeedbackRelayTransfer, self.transfers[flow.prefix.transfer]).take_report(flow, now)

    def transmit(self, now: float) -> list[Datagrams]:
        answers = super().transmit(now)
        return self._next_hops.transmit(now) + answers

    def deadline(self) -> float:
        return min(super().deadline(), self._next_hops.deadline())

    def awaits_answer(self, next_hop: NextHopId, now: float) -> bool:
        return self._next_hops[next_hop].awaits_answer(now)

    def stop(self, reason: str, now: float) -> None:
        """The ends need not know: they carry on when a relay is back."""

    def statistics(self) -> Statistics:
        return self._next_hops.add_to(super().statistics())
