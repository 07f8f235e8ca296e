"""One transfer's way through one next hop, with feedback: its flow, and what is known of the rest."""

from occnet.protocol.mesh.network_map import NetworkMap
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.feedback_flow import FeedbackFlow
from occnet.protocol.outbound.next_hop import NextHop
from occnet.wire.feedback import ALL_BLOCKS, NOTHING_HEARD, HopReport, HopState, Outlook, TransferReport

# A path is down when a report is this late. A false alarm costs only some rows that are sent twice.
_LATE_BY = 0.2
_LATE_BY_AT_FIRST = 1.0
_LATE_BY_GAPS = 3
_LATE_BY_PACKETS = 4
_GAP_GAIN = 1 / 8
_LONGEST_GAP = 0.5

_LEAST_SURVIVAL = 0.1


class PathFlow:
    """`is_down` and `recent_delay` are as of the latest `review`."""

    def __init__(self, next_hop: NextHop, flow: FeedbackFlow) -> None:
        self.next_hop = next_hop
        self.flow = flow
        self._map = NetworkMap()
        self.report: TransferReport = NOTHING_HEARD
        self.beyond = NOTHING_HEARD.outlook  # from the next hop on
        self.is_down = False
        self.recent_delay = 0.0  # unlike the outlook's, it still counts a queue that has just drained
        self._closed_as: HopReport | None = None
        self._heard = NEVER
        self._usual_gap = 0.0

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
            self._usual_gap += (min(_LONGEST_GAP, max(0.0, now - self._heard)) - self._usual_gap) * _GAP_GAIN
            self._heard = now

    def review(self, now: float, elapsed: float) -> None:
        link = self.flow.link
        self.recent_delay = max(self.outlook.delay, self.recent_delay - elapsed / 2)
        limit = link.rtt + (_LATE_BY if link.rtt else _LATE_BY_AT_FIRST) + _LATE_BY_GAPS * self._usual_gap
        limit += _LATE_BY_PACKETS * 8 * link.frame / link.pacer.rate
        self.is_down = bool(self.flow.refusal) or self.flow.unanswered(now) > limit or not self.beyond.rate
        if not self.is_finished:
            self.next_hop.is_down = self.is_down

    def hop_report(self, now: float) -> HopReport:
        return self._closed_as or self.flow.hop_report(now)

    def close(self, last_word: bytes | None, now: float) -> None:
        if not self.is_closed:
            hop = self.flow.hop_report(now)
            self._closed_as = hop._replace(state=HopState.CLOSED)
            self.next_hop.close(self.flow, now)
            if last_word:
                self.next_hop.send_end(self.flow, self.flow.prefix, last_word, now)
