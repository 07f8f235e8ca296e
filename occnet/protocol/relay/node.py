"""The relay: it recodes packets as they come, for transfer after transfer. All its state is soft."""

from dataclasses import replace
from typing import cast

from occnet.datagrams import Datagrams
from occnet.events import Statistics
from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.node import MAX_BATCH, Context
from occnet.protocol.outbound.next_hop import NextHop
from occnet.protocol.outbound.pacer import Pacer
from occnet.protocol.relay.feedback import FeedbackRelayTransfer
from occnet.protocol.relay.one_way import OneWayRelayTransfer
from occnet.wire.header import Prefix


class Relay(ListeningNode[FeedbackRelayTransfer | OneWayRelayTransfer]):
    role = "relay"
    restores_order = True

    def __init__(
        self,
        context: Context,
        *,
        rate: float | None,
        expected_loss: float | None,
        memory: int,
        timeout: float,
    ) -> None:
        super().__init__(context, memory, timeout)
        self.link_number: int | None = None  # of the link that it sends on
        self._expected_loss = expected_loss
        self._next_hop = NextHop(context, rate, expected_loss)
        # A rate of its own holds for all one-way transfers together; an inherited one for each.
        self._one_way_pacer = Pacer(rate) if rate else None
        self._one_way: dict[OneWayRelayTransfer, None] = {}  # those with something to send, in turn

    def open(self, first: Prefix, now: float) -> FeedbackRelayTransfer | OneWayRelayTransfer:
        self.link_number = first.hop + 1
        if first.one_way:
            return OneWayRelayTransfer(
                self, first, self._one_way_pacer, self._expected_loss, self._one_way.setdefault, now
            )
        return FeedbackRelayTransfer(self, first, self._next_hop, now)

    def receive(self, batch: Datagrams, now: float) -> None:
        if batch.peer is not None:
            super().receive(batch, now)
            return
        for flow in self._next_hop.receive(batch, now):
            cast(FeedbackRelayTransfer, self.transfers[flow.prefix.transfer]).take_report(now)

    def transmit(self, now: float, allowance: int = MAX_BATCH) -> list[Datagrams]:
        answers = super().transmit(now)
        batches = self._next_hop.transmit(now, allowance)
        allowance -= sum(len(batch.rows) for batch in batches if batch.is_data)
        for transfer in list(self._one_way):
            sent = transfer.transmit(now, allowance)
            allowance -= sum(len(batch.rows) for batch in sent)
            batches += sent
            if sent or not transfer.is_sending:
                del self._one_way[transfer]
                if transfer.is_sending:
                    self._one_way[transfer] = None
        if self._one_way_pacer and not self._one_way:
            self._one_way_pacer.rest()
        return batches + answers

    def deadline(self) -> float:
        return min(
            super().deadline(),
            self._next_hop.deadline(),
            *(transfer.deadline() for transfer in self._one_way),
        )

    def awaits_answer(self, now: float) -> bool:
        return self._next_hop.awaits_answer(now)

    def stop(self, reason: str, now: float) -> None:
        """The ends need not know: they carry on when a relay is back."""

    def statistics(self) -> Statistics:
        pacers = {transfer.pacer for transfer in self._one_way}
        return replace(
            super().statistics(),
            outbound_loss=self._next_hop.loss,
            rate_bps=self._next_hop.rate + sum(pacer.rate for pacer in pacers),
        )
