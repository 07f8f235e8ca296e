"""Keeps a next hop's reports from flooding a thin return path.

Reports come to about 130 kbit/s, which is more than a satellite's return channel may have. They then queue,
and the node steers by news that is seconds old. Only this end can see that: each report says when it was
sent.

When the reports' delay rises and stays up, the path is busy all the time, so they arrive at its capacity. The
next hop is asked, in a probe, to keep to a share of that. The limit wears off, so a path that has widened, or
that was never thin, is soon used freely again; on a thin one the delay rises and the limit is set anew.

A path may be too thin even for the lists of lost packets. Coded repairs, which need no list, then take their
place: see `can_list_losses`.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

from occnet.datagrams import FRAME_OVERHEAD_IPV4
from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.congestion.parameters import MEMORY
from occnet.protocol.congestion.rising_limit import RisingLimit
from occnet.wire.data import MAX_REPORT_RATE
from occnet.wire.feedback import LinkReport

# Reports are too many for their path once their delay has risen by this much, and stayed up for so many.
_REPORT_QUEUE, _REPORT_SAMPLE = 0.05, 3
# They then get this share of what the path was seen to carry, and all of it again after this time or more.
_REPORT_SHARE, _RECOVERY = 0.6, 8.0
# A loss is listed about this many times before a report shows it repaired.
_REPORTS_PER_LOSS = 3
# Nobody confirms a request, so a cut is sent several times. A rise is sent when it has come to this factor.
_COPIES_OF_A_CUT = 3
_RISE_WORTH_TELLING = 1.1


class _Group(NamedTuple):
    """Reports that came close together. A node reads too seldom to time each of those."""

    time: float
    bits: int
    delay: float  # of the last, plus the unknown difference between the two clocks


class ReturnPath:
    """Watches the reports of one link arrive, and says what rate to ask them to keep to."""

    def __init__(self) -> None:
        self._requests = 0
        self._groups: deque[_Group] = deque(maxlen=_REPORT_SAMPLE + 1)
        self._bits = 0
        self._calmest = RecentMinimum()
        self._limit: RisingLimit | None = None
        self._told = 0.0
        self._far_end: int | None = None

    def report_rate(self, now: float) -> float | None:
        """In bits per second of whole frames. None if there has never been cause for a limit."""
        return min(MAX_REPORT_RATE, self._limit.at(now)) if self._limit else None

    def can_list_losses(self, packet_rate: float, loss: float) -> bool:
        """Whether reports have room for that. It takes a byte for each loss, or a bit for each packet."""
        return not self._limit or _REPORTS_PER_LOSS * packet_rate * min(1.0, 8 * loss) < self._told

    def take_requests(self) -> int:
        """How many probes to send just to tell the next hop of `report_rate`."""
        count, self._requests = self._requests, 0
        return count

    def note_traffic(self, count: int, size: int) -> None:
        """A tunnel's records share the path with the reports, and show that it is wider than those."""
        self._bits += 8 * count * (size + FRAME_OVERHEAD_IPV4)

    def note_report(self, report: LinkReport, size: int, step: float, now: float) -> None:
        """`step` is how often this node reads, which blurs the delay by so much."""
        if report.identity != self._far_end:  # it has a new clock, and has forgotten what it was told
            self._far_end, self._told = report.identity, 0.0
            self._groups.clear()
            self._calmest.clear()
        self._bits += 8 * (size + FRAME_OVERHEAD_IPV4)
        if not self._groups or now - self._groups[-1].time >= _REPORT_QUEUE / 2:
            self._groups.append(_Group(now, self._bits, now - report.clock - report.waited))
            self._bits = 0
            self._watch_delay(_REPORT_QUEUE + 2 * step, now)
        if (rate := self.report_rate(now)) and rate > _RISE_WORTH_TELLING * self._told:
            self._told, self._requests = rate, max(1, self._requests)

    def _watch_delay(self, too_long: float, now: float) -> None:
        # The least of the latest delays is set against the greatest of a calm run, so jitter seldom passes.
        delays = [group.delay for group in self._groups][-_REPORT_SAMPLE:]
        if min(delays) - self._calmest.add(max(delays), now, MEMORY) > too_long:
            capacity = max(
                after.bits / (after.time - before.time) for before, after in pairwise(self._groups)
            )
            self._told, self._requests = _REPORT_SHARE * capacity, _COPIES_OF_A_CUT
            # The limit must not rise faster than a flood would show.
            recovery = _RECOVERY * max(1.0, (now - self._groups[0].time) * _REPORT_SAMPLE)
            self._limit = RisingLimit(capacity, _REPORT_SHARE, now, recovery)
            # Only a further rise is a reason to cut again: this one may have been a change of route.
            self._calmest.clear()
