"""The relay: it recodes packets as they come, for transfer after transfer. All its state is soft."""

from collections.abc import Sequence
from dataclasses import replace

from occnet.datagrams import Datagrams
from occnet.events import Statistics
from occnet.protocol.blame import blaming
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.table import ListeningNode
from occnet.protocol.mesh.next_hops import NextHops
from occnet.protocol.node import Context
from occnet.protocol.relay.feedback import FeedbackRelayTransfer
from occnet.protocol.relay.one_way import OneWayRelayTransfer
from occnet.protocol.stream.relay import RelayedTunnels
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
        self._tunnels = RelayedTunnels(context, self.admission, list(self._next_hops), memory, timeout)
        self._latest_notice = 0

    def open(self, first: Prefix, now: float) -> FeedbackRelayTransfer | OneWayRelayTransfer:
        self.link_number = first.hop + 1
        kind = OneWayRelayTransfer if first.one_way else FeedbackRelayTransfer
        return kind(self, first, self._next_hops, now)

    def take_version_notice(self, arrival: Arrival, now: float) -> None:
        super().take_version_notice(arrival, now)
        if arrival.prefix.transfer != self._latest_notice and (words := self.admission.body_of(arrival)):
            self._latest_notice = arrival.prefix.transfer
            for hop in (hop for hop in self._next_hops if not hop.route.is_backup):
                hop.send_end(None, arrival.prefix.onward(), words, now)

    def take_stream(self, arrival: Arrival, now: float) -> None:
        self.link_number = arrival.prefix.hop + 1
        self._tunnels.receive(arrival, now)

    def receive(self, batch: Datagrams, now: float) -> None:
        if not batch.is_downstream:
            super().receive(batch, now)
            return
        feedback = self._tunnels.downstream.receive(batch, now)
        for flow in self._next_hops[batch.peer].receive(feedback, now) if feedback else ():
            if isinstance(transfer := self.transfers.get(flow.prefix.transfer), FeedbackRelayTransfer):
                with blaming(transfer.id):
                    transfer.take_report(flow, now)

    def transmit(self, now: float) -> list[Datagrams]:
        answers = super().transmit(now)
        self._tunnels.step(now)
        return self._next_hops.transmit(now) + self._tunnels.transmit(now) + answers

    def deadline(self) -> float:
        return min(super().deadline(), self._next_hops.deadline(), self._tunnels.deadline())

    def open_ids(self) -> list[int]:
        return [*super().open_ids(), *self._tunnels.tunnels]

    def abandon(self, transfer_id: int, reason: str, now: float) -> None:
        super().abandon(transfer_id, reason, now)
        self._tunnels.close(transfer_id, now)

    def stop(self, reason: str, now: float) -> None:
        """The ends need not know: they carry on when a relay is back."""

    def statistics(self) -> Statistics:
        of_files, tunnels = self._next_hops.add_to(super().statistics()), self._tunnels
        held = of_files.buffer_bytes + tunnels.held_bytes
        return replace(of_files, tunnels_open=len(tunnels.tunnels), buffer_bytes=held)
