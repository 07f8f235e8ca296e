"""Tells a transfer's previous hops where it stands.

Each report must be paid for by bytes from that address, so that a node cannot be used to flood a third party.
Where the return path is thin, reports are packed tightly, and mostly brief.
"""

from dataclasses import dataclass
from functools import partial

from occnet.datagrams import Datagrams
from occnet.errors import MalformedError
from occnet.limits import MAX_NEXT_HOPS
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.link.report_timer import ReportTimer
from occnet.protocol.node import NEVER, Context
from occnet.wire.data import report_rate_of
from occnet.wire.feedback import ALL_BLOCKS, TransferReport, pack_reports
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import sealed
from occnet.wire.probe import parse_probe
from occnet.wire.versions import FIRST_VERSION

# News is said more than once, since nobody is asking for it just then and it may be lost.
_NEWS_REPEATS = 2

# A full report is twice the size of a brief one, and what it adds is less urgent.
_BRIEF_IN_A_ROW = 2

# A transfer has a link for each path that ends here, and more around a restart upstream. Each is answered at
# its own address, so packets replayed from elsewhere take nothing from the true one.
_MAX_LINKS = MAX_NEXT_HOPS + 8
_LINK_LIFETIME = 3.0

# An idle backup gets no more than its probes pay for, whatever it has carried before.
_STANDBY_CREDIT = 512


@dataclass
class _Recipient:
    """One previous hop that wants this transfer's reports."""

    timer: ReportTimer
    hop: int = 1
    heard: float = 0.0
    is_standby: bool = False
    repeats: int = 0
    briefs_left: int = 0
    news: int = 0  # as of the last full report


class Reporter:
    """Answers one transfer's previous hops, as often as is useful and as far as they have paid for it."""

    def __init__(self, context: Context, admission: Admission, first: Prefix) -> None:
        self._context = context
        self._admission = admission
        self._first = first
        self._recipients: dict[int, _Recipient] = {}  # by link; the latest to be heard is last

    @property
    def is_standby(self) -> bool:
        """Whether this node lies only on backups that are not in use."""
        return bool(self._recipients) and all(each.is_standby for each in self._recipients.values())

    def heard(self, arrival: Arrival) -> None:
        incoming, is_probe = arrival.incoming, arrival.prefix.kind == Kind.PROBE
        recipient = self._recipients.pop(incoming.link, None) or _Recipient(ReportTimer(self._context))
        self._recipients[incoming.link] = recipient
        recipient.hop, recipient.heard = arrival.prefix.hop, incoming.last_heard
        recipient.timer.want(probes=len(arrival.rows) * is_probe)
        recipient.is_standby = is_probe and arrival.prefix.forked and self._says_standby(arrival)
        if recipient.is_standby:
            incoming.limit_credit(_STANDBY_CREDIT)
        if len(self._recipients) > _MAX_LINKS:
            self.forget(next(iter(self._recipients)))
        if is_probe and arrival.prefix.version != FIRST_VERSION:
            incoming.report_rate = report_rate_of(arrival.rows[-1]) or incoming.report_rate

    def forget(self, link: int) -> None:
        self._recipients.pop(link, None)

    def announce(self, urgent: bool = False) -> None:
        latest = max((recipient.heard for recipient in self._recipients.values()), default=NEVER)
        for recipient in self._recipients.values():
            if latest - recipient.heard < _LINK_LIFETIME and not recipient.is_standby:
                recipient.repeats = _NEWS_REPEATS
                recipient.timer.want_at_once() if urgent else recipient.timer.want()

    def deadline(self) -> float:
        return min((recipient.timer.deadline() for recipient in self._recipients.values()), default=NEVER)

    def report(self, report: TransferReport, now: float) -> list[Datagrams]:
        batches = []
        for link, recipient in self._recipients.items():
            if now >= recipient.timer.deadline():
                incoming = self._admission.incoming_on(link)
                fitted = self._fitted(report, recipient)
                reports = self._answer(recipient, incoming, fitted, now) if incoming else []
                if incoming and not reports and self._first.version != FIRST_VERSION:
                    # An address that is new has paid little, and sends more once it hears anything.
                    least = report.brief()._replace(pivot_sets={}, described=range(0))
                    reports = self._answer(recipient, incoming, least, now)
                recipient.timer.note_sent(incoming, reports, now)
                if recipient.repeats:
                    recipient.repeats -= 1
                    recipient.timer.want()
                batches += reports
        self._context.counters.feedback_sent += len(batches)
        return batches

    def _says_standby(self, probes: Arrival) -> bool:
        try:
            return parse_probe(self._admission.body_of(probes) or b"").is_standby
        except MalformedError:
            return False

    def _fitted(self, report: TransferReport, recipient: _Recipient) -> TransferReport:
        has_news = report.news != recipient.news or report.settled == ALL_BLOCKS
        may_be_brief = recipient.briefs_left and not has_news and self._first.version != FIRST_VERSION
        if recipient.timer.is_throttled and may_be_brief:
            recipient.briefs_left -= 1
            return report.brief()
        recipient.briefs_left, recipient.news = _BRIEF_IN_A_ROW, report.news
        return report

    def _answer(
        self, recipient: _Recipient, incoming: IncomingLink, report: TransferReport, now: float
    ) -> list[Datagrams]:
        seal, timer, batches = self._context.seal, recipient.timer, []
        prefix = self._first._replace(link=incoming.link, hop=recipient.hop).answer(Kind.FEEDBACK)
        link_report = partial(incoming.link_report, now)
        for part in pack_reports(prefix.version, link_report, report, tight=timer.is_throttled):
            datagram = Datagrams(sealed(seal, prefix.pack(seal.keyed) + part), incoming.peer)
            batches += [datagram for _ in range(timer.copies) if incoming.afford(datagram.rows.size)]
        return batches
