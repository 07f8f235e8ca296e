"""A relay with recoding switched off: a baseline. The two ends then see the whole chain as one link."""

from dataclasses import replace

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.events import Statistics
from occnet.protocol.inbound.admission import Admission
from occnet.protocol.node import NEVER, Context, Node
from occnet.wire.feedback import HopState
from occnet.wire.header import PREFIX_SIZE, Kind, parse_prefix


class Forwarder(Node):
    """Passes authentic datagrams on unchanged, in both directions."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.link_number: int | None = None  # it cannot tell: no node before it has counted the hops
        context.sizing.forwards_to = [route.id for route in context.routes]
        self._admission = Admission(context)
        self._passing: list[Datagrams] = []

    def receive(self, batch: Datagrams, now: float) -> None:
        counters = self.context.counters
        if not batch.is_downstream:
            for arrival in self._admission.admit(batch, now):
                prefix, _, rows = arrival
                # The way back could carry no more than came forward, since no address is confirmed here.
                if prefix.is_stream and not prefix.one_way:
                    self._admission.refuse(arrival, HopState.NOT_SERVED, now)
                    continue
                is_data = prefix.kind in (Kind.DATA, Kind.STREAM)
                counters.packets_sent += len(rows) * is_data
                self._passing.append(Datagrams(rows.copy(), self.context.routes[0].id, is_data=is_data))
            return
        for row in batch.rows:
            try:
                incoming = self._admission.incoming_on(parse_prefix(row[:PREFIX_SIZE].tobytes()).link)
            except MalformedError:
                incoming = None
            if incoming and incoming.afford(len(row)):
                counters.feedback_received += 1
                counters.feedback_sent += 1
                self._passing.append(Datagrams.single(row.tobytes(), incoming.peer))
            else:
                self.context.drop("stale_feedback")

    def transmit(self, now: float) -> list[Datagrams]:
        passing, self._passing = self._passing, []
        return passing + self._admission.take_refusals()

    def deadline(self) -> float:
        return NEVER

    def stop(self, reason: str, now: float) -> None:
        """It holds nothing."""

    def statistics(self) -> Statistics:
        return replace(self.context.statistics("relay"), inbound_loss=self._admission.loss)
