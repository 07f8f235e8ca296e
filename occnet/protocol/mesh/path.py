"""One transfer's way through one next hop, with feedback: its flow, and what is known of the rest."""

from occnet.protocol.link.neighbour import Neighbour
from occnet.protocol.mesh.network_map import NetworkMap
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.wire.feedback import ALL_BLOCKS, NOTHING_HEARD, HopReport, HopState, Outlook, TransferReport

_LEAST_SURVIVAL = 0.1


class PathFlow:
    """`is_down` and `recent_delay` are as of the latest `review`."""

    def __init__(self, next_hop: Neighbour, flow: FeedbackFlow) -> None:
        self.next_hop = next_hop
        self.flow = flow
        self._map = NetworkMap()
        self.report: TransferReport = NOTHING_HEARD
        self.beyond = NOTHING_HEARD.outlook  # from the next hop on
        self.is_down = False
        self.recent_delay = 0.0  # unlike the outlook's, it still counts a queue that has just drained
        self._closed_as: HopReport | None = None

    @property
    def is_closed(self) -> bool:
        return self._closed_as is not None

    @property
    def is_finished(self) -> bool:
        """Whether nothing beyond it wants any more."""
        return (
            self.is_closed or self.flow.refusal == HopState.NOT_SERVED or self.report.complete == ALL_BLOCKS
        )

    @property
    def map(self) -> NetworkMap:
        """A line's report says everything each time, so it is made into a map only for whoever asks."""
        if self.flow.report and not self.report.mesh:
            self._map.hear(self.report)
        return self._map

    @property
    def receivers(self) -> int:
        """How many have been heard from."""
        return len(self._map.receipts) if self.report.mesh else bool(self.report.receipt)

    @property
    def survival(self) -> float:
        return max(_LEAST_SURVIVAL, 1 - self.flow.link.loss)

    @property
    def outlook(self) -> Outlook:
        """For a row that is sent now."""
        link, beyond = self.flow.link, self.beyond
        return Outlook(min(link.pacer.rate, beyond.rate), beyond.backlog, link.rtt + beyond.rtt)

    def take_report(self, now: float) -> None:
        if (report := self.flow.report) and report is not self.report:
            self.report, self.beyond = report, report.outlook
            if report.mesh:
                self._map.hear(report)

    def review(self, now: float, elapsed: float) -> None:
        self.recent_delay = max(self.outlook.delay, self.recent_delay - elapsed / 2)
        self.is_down = bool(self.flow.refusal) or self.next_hop.liveness.is_down or not self.beyond.rate
        if not self.is_finished:
            self.next_hop.leads_nowhere = self.is_down

    def hop_report(self, now: float) -> HopReport:
        return self._closed_as or self.flow.hop_report(now)

    def close(self, last_word: bytes | None, now: float) -> None:
        if not self.is_closed:
            hop = self.flow.hop_report(now)
            self._closed_as = hop._replace(state=HopState.CLOSED)
            self.flow.close(now)
            if last_word:
                self.next_hop.send_end(self.flow.link, self.flow.prefix, last_word, now)
