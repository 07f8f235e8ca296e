"""One transfer's traffic to a next hop that answers: its rows, and the probes that ask for reports."""

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.datagrams import Datagrams
from occnet.protocol.blame import blaming
from occnet.protocol.congestion.parameters import SMOOTHING
from occnet.protocol.node import NEVER, Context
from occnet.protocol.outbound.feedback_link import FeedbackLink
from occnet.protocol.outbound.repair import OutgoingBlock, RepairQueue
from occnet.protocol.outbound.scheduler import Flow
from occnet.wire.data import BlockHeader, packet_size
from occnet.wire.feedback import HopReport, HopState, LinkReport, TransferReport
from occnet.wire.header import Prefix
from occnet.wire.versions import FIRST_VERSION

_SILENT_AFTER = 2.0

# Early repairs pay only where there is loss to repair and a round trip to save.
_EARLY_REPAIR_RTT = 0.005
_EARLY_REPAIR_LOSS = 0.003

# A flow that has fallen quiet asks for a report soon, then ever less often.
_FIRST_PROBE = 0.01
_LAST_PROBE = 1.0
_QUIET_BACKOFF = 0.5
_LONGEST_GAP = 0.1
# A next hop that stops answering is more likely behind a run of losses than gone, so it gets some 70 probes
# before they are a second apart.
_UNANSWERED_BACKOFF = 0.08
_PROBES_TO_A_CHECK = 8
# With a full window, reports are on their way, and probes would only add to the queues in both directions.
_PROBES_TO_A_ROUND_TRIP = 2
# Each report on a large mesh tells only a part of it.
_PROBE_FOR_MORE = 0.05


class FeedbackFlow(Flow):
    """Its owner offers and withdraws blocks, and reads the next hop's latest `report`."""

    link: FeedbackLink

    def __init__(
        self, context: Context, link: FeedbackLink, prefix: Prefix, queue: RepairQueue, now: float
    ) -> None:
        self.link = link
        self.prefix = prefix
        self.queue = queue
        self.probe_body = b""
        self.wanted_until = NEVER  # how long to keep asking for news
        self.refusal: HopState | None = None
        self._context = context
        self._start = link.join(now)
        self._asked_since: float | None = None  # the first packet since the last report
        self._last_sent = self._last_probe = now
        self._usual_gap = 0.0  # between data packets
        self._silent_probes = 0
        self._next: OutgoingBlock | None = None

    @property
    def report(self) -> TransferReport | None:
        return self.queue.report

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
        self.link.leave(now)

    def hear(self, link_report: LinkReport, report: TransferReport) -> bool:
        """Take a report in, unless a later one has come already."""
        if not self.queue.hear(link_report, report):
            return False
        self._asked_since = None
        if self.refusal != HopState.BLOCK_TOO_LARGE:
            self.refusal = None
        return True

    def unanswered(self, now: float) -> float:
        """How long ago the first packet went that no report has followed."""
        return 0.0 if self._asked_since is None else now - self._asked_since

    def is_silent(self, now: float) -> bool:
        return self.unanswered(now) > _SILENT_AFTER + 2 * self.link.rtt

    def hop_report(self, now: float) -> HopReport:
        """The link, as it has been since this flow began."""
        state = self.refusal or (HopState.SILENT if self.is_silent(now) else HopState.ANSWERING)
        return self.link.hop_report(state, self._start, now)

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
        if now > self._last_sent:
            self._usual_gap += (min(now - self._last_sent, _LONGEST_GAP) - self._usual_gap) * SMOOTHING
        self._last_sent = now
        self._note_asking(now)
        with blaming(self.prefix.transfer):
            plan = self.queue.take(outgoing, most, builder.next_sequence, self.link.loss, self._context.rng)
            return builder.stamp(builder.make(outgoing.prefix, outgoing.header, outgoing.block, plan))

    def control(self, now: float) -> list[Datagrams]:
        link = self.link
        if self.prefix.version != FIRST_VERSION and (requests := link.return_path.take_requests()):
            return [self._probe(now) for _ in range(requests)]
        if now < self.deadline():
            return []
        self._note_asking(now)
        # While data is flowing and waiting, a probe would only take its place.
        if link.waits_for_pacer and self.queue.next_block() and not self.is_silent(now):
            return []
        checks = []
        if self.prefix.version != FIRST_VERSION:
            # An older node may have taken the place of one that has fallen silent.
            self._silent_probes = self._silent_probes + 1 if self.is_silent(now) else 0
            if self.report is None or self._silent_probes % _PROBES_TO_A_CHECK == _PROBES_TO_A_CHECK - 1:
                checks.append(self.prefix.version_check())
        probes = [self._probe(now), *map(link.builder.probe, checks)]
        if train := link.train_length(self.unanswered(now), self.is_silent(now), now):
            probes.append(link.builder.short_probes(self.prefix, train))
        return probes

    def deadline(self) -> float:
        if self._last_probe > self.wanted_until:
            return NEVER
        wait = (self._last_probe - self._last_sent) * _QUIET_BACKOFF
        if self.report and self._asked_since is not None:
            overdue = self._last_probe - (self._asked_since + self.link.patience)
            wait = min(wait, max(-overdue, overdue * _UNANSWERED_BACKOFF))
        elif self.report and self.report.mesh and self.report.mesh.is_partial:
            wait = min(wait, _PROBE_FOR_MORE)
        packet_time = 8 * self.link.frame / self.link.pacer.rate
        if self._last_probe == self._last_sent:
            # A relay's packets are as far apart as the link before it makes them, whatever its own rate.
            packet_time = max(packet_time, self._usual_gap)
        if self.link.is_backlogged and self.unanswered(self._last_probe) < self.link.patience:
            wait = max(wait, self.link.rtt / _PROBES_TO_A_ROUND_TRIP)
        return self._last_probe + min(_LAST_PROBE, max(_FIRST_PROBE, 2 * packet_time, wait))

    def _probe(self, now: float) -> Datagrams:
        if self.prefix.version == FIRST_VERSION:
            return self.link.builder.probe(self.prefix)
        return self.link.builder.probe(self.prefix, self.probe_body, self.link.return_path.report_rate(now))

    def _note_asking(self, now: float) -> None:
        self._last_probe = now
        if self._asked_since is None:
            self._asked_since = now

    def _repair_early(self) -> OutgoingBlock | None:
        link = self.link
        loss = link.likely_loss(
            next((out.header.assumptions.loss for out in self.queue.blocks.values()), None)
        )
        if loss < _EARLY_REPAIR_LOSS or 0 < link.rtt < _EARLY_REPAIR_RTT:
            return None
        if not self._next:
            self.queue.plan_early_repairs(loss, link.builder.next_sequence)
        if not link.return_path.can_list_losses(link.pacer.rate / 8 / link.frame, loss):
            self.queue.plan_early_repairs(loss, link.builder.next_sequence, throughout=True)
        return self.queue.next_block()
