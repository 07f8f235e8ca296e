"""When a node tells upstream where a transfer stands, and to whom.

A report answers whatever has come from a previous hop since the last one, at most once in an interval. Two
things hold it back further. It must be paid for by bytes from that address, so that a node cannot be used to
flood a third party. And the previous hop may have asked for a lower rate, because the return path is thin:
reports are then further apart, packed tightly, and mostly brief.
"""

from dataclasses import dataclass
from functools import partial

from occnet.datagrams import Datagrams
from occnet.limits import MAX_NEXT_HOPS
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.inbound.previous_hop import PreviousHop
from occnet.protocol.node import NEVER, Context
from occnet.wire.data import report_rate_of
from occnet.wire.feedback import ALL_BLOCKS, TransferReport, pack_reports
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import sealed
from occnet.wire.versions import FIRST_VERSION

# Each report costs the return path about a tenth of a data packet, and both nodes a step.
_INTERVAL = 0.012
# A node whose steps are costly reports in every other one, unless someone is waiting.
_TICKS, _LONG_INTERVAL = 1.5, 0.03

# News is said more than once, since nobody is asking for it just then and it may be lost.
_NEWS_REPEATS = 3

# A full report is twice the size of a brief one, and what it adds is less urgent.
_BRIEF_IN_A_ROW = 2

# A train of probes means that nothing is being heard upstream, perhaps for a run of losses on the way back.
# Each probe beyond the first few gets a copy of the report, to work that run off.
_PROBES_TO_A_REPORT = 3
_MAX_COPIES = 256

# A transfer has a link for each path that ends here, and more around a restart upstream. Each is answered at
# its own address, so packets replayed from elsewhere take nothing from the true one.
_MAX_LINKS = MAX_NEXT_HOPS + 8
_LINK_LIFETIME = 3.0


@dataclass
class _Asker:
    """One previous hop's interest in one transfer."""

    hop: int = 1
    heard: float = 0.0
    owed: int = 0  # reports
    probes: int = 0  # since the last report
    due: float = -NEVER
    is_throttled: bool = False  # whether the return path, and not the interval, has set `due`
    briefs_left: int = 0
    news: int = 0  # as of the last full report


class Reporter:
    """Answers one transfer's previous hops, as often as is useful and as far as they have paid for it."""

    def __init__(self, context: Context, admission: Admission, first: Prefix) -> None:
        self._context = context
        self._admission = admission
        self._first = first
        self._askers: dict[int, _Asker] = {}  # by link; the latest to be heard is last

    def heard(self, arrival: Arrival) -> None:
        previous_hop = arrival.previous_hop
        asker = self._askers[previous_hop.link] = self._askers.pop(previous_hop.link, _Asker())
        asker.hop, asker.heard, asker.owed = arrival.prefix.hop, previous_hop.last_heard, max(1, asker.owed)
        if len(self._askers) > _MAX_LINKS:
            self.forget(next(iter(self._askers)))
        if arrival.prefix.kind == Kind.PROBE:
            asker.probes += len(arrival.rows)
            if arrival.prefix.version != FIRST_VERSION:
                previous_hop.report_rate = report_rate_of(arrival.rows[-1]) or previous_hop.report_rate

    def forget(self, link: int) -> None:
        self._askers.pop(link, None)

    def announce(self, urgent: bool = False) -> None:
        latest = max((asker.heard for asker in self._askers.values()), default=NEVER)
        for asker in self._askers.values():
            if latest - asker.heard < _LINK_LIFETIME:
                asker.owed = _NEWS_REPEATS
                asker.due = -NEVER if urgent else asker.due

    def deadline(self) -> float:
        return min((asker.due for asker in self._askers.values() if asker.owed), default=NEVER)

    def report(self, report: TransferReport, now: float) -> list[Datagrams]:
        batches = []
        for link, asker in self._askers.items():
            if asker.owed and now >= asker.due:
                asker.owed, asker.due = asker.owed - 1, now + self._interval(now)
                if previous_hop := self._admission.previous_hop_on(link):
                    batches += self._answer(asker, previous_hop, self._fitted(report, asker), now)
        self._context.counters.feedback_sent += len(batches)
        return batches

    def _interval(self, now: float) -> float:
        context = self._context
        return (
            _INTERVAL
            if now < context.hurry_until
            else max(_INTERVAL, min(_LONG_INTERVAL, _TICKS * context.tick))
        )

    def _fitted(self, report: TransferReport, asker: _Asker) -> TransferReport:
        has_news = report.news != asker.news or report.settled == ALL_BLOCKS
        if asker.is_throttled and asker.briefs_left and not has_news and self._first.version != FIRST_VERSION:
            asker.briefs_left -= 1
            return report.brief()
        asker.briefs_left, asker.news = _BRIEF_IN_A_ROW, report.news
        return report

    def _answer(
        self, asker: _Asker, previous_hop: PreviousHop, report: TransferReport, now: float
    ) -> list[Datagrams]:
        seal, batches = self._context.seal, []
        prefix = self._first._replace(link=previous_hop.link, hop=asker.hop).answer(Kind.FEEDBACK)
        link_report = partial(previous_hop.link_report, now, self._context.unfragmented)
        copies = 1 if asker.is_throttled else min(_MAX_COPIES, max(1, asker.probes - _PROBES_TO_A_REPORT))
        for part in pack_reports(prefix.version, link_report, report, tight=asker.is_throttled):
            datagram = Datagrams(sealed(seal, prefix.pack(seal.keyed) + part), previous_hop.peer)
            batches += [datagram for _ in range(copies) if previous_hop.afford(datagram.rows.size)]
        paid_at = previous_hop.book([batch.rows.size for batch in batches], now)
        asker.probes, asker.is_throttled, asker.due = 0, paid_at > asker.due, max(paid_at, asker.due)
        return batches
