"""When a node tells upstream where a transfer stands, and to whom."""

from functools import partial

from occnet.datagrams import Datagrams
from occnet.limits import MAX_NEXT_HOPS
from occnet.protocol.inbound.admission import Admission, Arrival
from occnet.protocol.node import NEVER, Context
from occnet.wire.feedback import TransferReport, pack_reports
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import sealed

# Each report costs the return path about a tenth of a data packet, and both nodes a step.
_INTERVAL = 0.012

# News is said more than once, since nobody is asking for it just then and it may be lost.
_NEWS_REPEATS = 3

# A transfer has a link for each path that ends here, and more around a restart upstream. Each is answered at
# its own address, so packets replayed from elsewhere take nothing from the true one.
_MAX_LINKS = MAX_NEXT_HOPS + 8
_LINK_LIFETIME = 3.0


class Reporter:
    """Answers one transfer's previous hops, as often as is useful and as far as they have paid for it."""

    def __init__(self, context: Context, admission: Admission, first: Prefix) -> None:
        self._context = context
        self._admission = admission
        self._first = first
        self._links: dict[int, tuple[float, int]] = {}  # when each was heard, and its hop; the latest last
        self._asking: set[int] = set()
        self._repeats = 0
        self._last_report = -NEVER

    def heard(self, arrival: Arrival) -> None:
        link = arrival.previous_hop.link
        self._links.pop(link, None)
        self._links[link] = arrival.previous_hop.last_heard, arrival.prefix.hop
        if len(self._links) > _MAX_LINKS:
            self.forget(next(iter(self._links)))
        self._asking.add(link)

    def forget(self, link: int) -> None:
        self._links.pop(link, None)
        self._asking.discard(link)

    def announce(self, urgent: bool = False) -> None:
        self._repeats = _NEWS_REPEATS
        if urgent:
            self._last_report = -NEVER

    def deadline(self) -> float:
        if not (self._asking or self._repeats):
            return NEVER
        return self._last_report + _INTERVAL

    def report(self, report: TransferReport, now: float) -> list[Datagrams]:
        seal, reports = self._context.seal, []
        latest = max((heard for heard, _ in self._links.values()), default=now)
        for link, (heard, hop) in self._links.items():
            wanted = link in self._asking or (self._repeats and latest - heard < _LINK_LIFETIME)
            if wanted and (previous_hop := self._admission.previous_hop_on(link)):
                head = self._first._replace(link=link, hop=hop).answer(Kind.FEEDBACK).pack(seal.keyed)
                link_report = partial(previous_hop.link_report, now, self._context.unfragmented)
                for part in pack_reports(self._first.version, link_report, report):
                    body = head + part
                    if previous_hop.afford(len(body) + seal.size):
                        reports.append(Datagrams(sealed(seal, body), previous_hop.peer))
        self._context.counters.feedback_sent += len(reports)
        self._asking.clear()
        self._repeats = max(0, self._repeats - 1)
        self._last_report = now
        return reports
