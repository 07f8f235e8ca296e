"""One transfer's traffic to a next hop that answers: its rows, and the reports that say which are due."""

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.datagrams import Datagrams
from occnet.protocol.blame import blaming
from occnet.protocol.congestion.parameters import SMOOTHING
from occnet.protocol.link.exchange import LONGEST_WAIT, Exchange
from occnet.protocol.link.feedback_link import FeedbackLink
from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.link.scheduler import Flow
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.repair import OutgoingBlock, RepairQueue
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.feedback import HopReport, TransferReport, parse_reports
from occnet.wire.header import Prefix
from occnet.wire.probe import ProbeBody
from occnet.wire.versions import FIRST_VERSION

# Early repairs pay only where there is loss to repair and a round trip to save.
_EARLY_REPAIR_RTT = 0.005
_EARLY_REPAIR_LOSS = 0.003

_LONGEST_GAP = 0.1
# While data waits for its turn, a probe would only take its place.
_PROBE_WHILE_SENDING = 1.0
# With a full window, reports are on their way, and probes would only add to the queues in both directions.
_PROBES_TO_A_ROUND_TRIP = 2
# Each report on a large mesh tells only a part of it.
_PROBE_FOR_MORE = 0.05


class FeedbackFlow(Flow, Exchange):
    """Its owner offers and withdraws blocks, and reads the next hop's latest `report`."""

    link: FeedbackLink

    def __init__(self, next_hop: Neighbour, prefix: Prefix, queue: RepairQueue | None, now: float) -> None:
        super().__init__(prefix, now)
        self.next_hop = next_hop
        self.link = next_hop.link
        self.queue = queue or RepairQueue()
        self.trail: tuple[int, ...] = ()
        self.wanted_until = NEVER  # how long to keep asking for news
        self._context = next_hop.context
        self._usual_gap = 0.0  # between data packets
        self._next: OutgoingBlock | None = None
        next_hop.open(self, now)
        next_hop.scheduler.add(self)
        self._start = self.link.measurements.totals(now)

    @property
    def report(self) -> TransferReport | None:
        return self.queue.report

    @property
    def wants_report(self) -> bool:
        return self.last_asked <= self.wanted_until

    def offer(self, prefix: Prefix, header: BlockHeader, block: Block, pivots: Columns | None = None) -> None:
        """Queue the rows that packets have just landed on, or all of a source's."""
        self.queue.offer(prefix, header, block, pivots)
        self.link.ceilings[self] = header.assumptions.rate

    def withdraw(self, number: int) -> None:
        self.queue.withdraw(number)
        if not self.queue.blocks:
            self.link.ceilings.pop(self, None)

    def close(self, now: float) -> None:
        for number in list(self.queue.blocks):
            self.withdraw(number)
        self._next = None
        self.next_hop.scheduler.remove(self)
        self.next_hop.close(self, now)

    def stand_by(self, is_standby: bool, now: float) -> None:
        """The next hop is told at once."""
        if is_standby != self.is_standby:
            self.is_standby, self.quiet_since, self.last_asked = is_standby, now, -NEVER

    def take_feedback(self, datagram: bytes, size: int, now: float) -> bool:
        link_report, report = parse_reports(self.prefix.version, datagram)
        if report.is_brief and self.report:
            report = self.report.updated_by(report)
        if link_report.highest >= self.link.builder.next_sequence or not self.queue.hear(link_report, report):
            return False
        self.next_hop.hear(self, link_report, size, now)
        return True

    def hop_report(self, now: float) -> HopReport:
        """The link, as it has been since this flow began."""
        return self.link.hop_report(self.next_hop.state_for(self), self._start, now)

    def next_size(self) -> int:
        with blaming(self.prefix.transfer):
            self._next = self.queue.next_block()
            if not self._next or self._next.first_sent is None:
                self._next = self._repair_early() or self._next
        if not self._next:
            return 0
        return packet_size(self._next.block.layout, self._next.block.symbol_size, self._context.seal.size)

    def take(self, most: int, now: float) -> Datagrams:
        outgoing, builder = self._next, self.link.builder
        assert outgoing, "next_size has found a block"
        if now > self.quiet_since:
            self._usual_gap += (min(now - self.quiet_since, _LONGEST_GAP) - self._usual_gap) * SMOOTHING
        self.next_hop.note_data(self, now)
        with blaming(self.prefix.transfer):
            plan = self.queue.take(outgoing, most, builder.next_sequence, self.link.loss, self._context.rng)
            return builder.stamp(builder.make(outgoing.prefix, outgoing.header, outgoing.block, plan))

    def backoff(self) -> float:
        if self.is_standby and self.report:
            return LONGEST_WAIT
        mesh = self.report and self.report.mesh
        return min(super().backoff(), _PROBE_FOR_MORE if mesh and mesh.is_partial else NEVER)

    def least_wait(self) -> float:
        link = self.link
        if link.waits_for_pacer and self._next:
            return _PROBE_WHILE_SENDING
        # A relay's packets are as far apart as the link before it makes them, whatever its own rate.
        gap = max(link.packet_time, self._usual_gap if self.last_asked == self.quiet_since else 0.0)
        return max(2 * gap, link.rtt / _PROBES_TO_A_ROUND_TRIP if link.is_backlogged else 0.0)

    def make_probe(self, now: float) -> list[Datagrams]:
        if self.prefix.version == FIRST_VERSION:
            return [self.link.builder.probe(self.prefix)]
        body = ProbeBody(self.trail, is_standby=self.is_standby).pack()
        return [self.link.builder.probe(self.prefix, body, self.link.return_path.report_rate(now))]

    def make_train(self, count: int, now: float) -> list[Datagrams]:
        return [self.link.builder.short_probes(self.prefix, count)]

    def _repair_early(self) -> OutgoingBlock | None:
        link = self.link
        loss = link.likely_loss(
            next((out.header.assumptions.loss for out in self.queue.blocks.values()), None)
        )
        if loss < _EARLY_REPAIR_LOSS or 0 < link.rtt < _EARLY_REPAIR_RTT:
            return None
        if not self._next:
            self.queue.plan_early_repairs(loss, link.builder.next_sequence)
        if not link.return_path.can_list_losses(1 / link.packet_time, loss):
            self.queue.plan_early_repairs(loss, link.builder.next_sequence, throughout=True)
        return self.queue.next_block()
