"""When to send the next report of one transfer or tunnel on one incoming link.

A report answers whatever has come since the last one, at most once in an interval. The neighbour may have
asked for a lower rate, because the return path is thin. Reports are then further apart.
"""

from occnet.datagrams import Datagrams
from occnet.protocol.link.incoming import IncomingLink
from occnet.protocol.node import NEVER, Context

# Each report costs the return path about a tenth of a data packet, and both nodes a step.
_INTERVAL = 0.012
# A node whose steps are costly reports in every other one, unless someone is waiting.
_TICKS, _LONG_INTERVAL = 1.5, 0.03

# A train of probes means that the neighbour hears nothing, perhaps for a run of losses on the way back.
# Each probe beyond the first few gets a copy of the report, to work that run off.
_PROBES_TO_A_REPORT = 3
_MAX_COPIES = 256


class ReportTimer:
    """Say when a report is wanted, send `copies` of it at the deadline, and call `note_sent`."""

    def __init__(self, context: Context) -> None:
        self.wanted_at = NEVER
        self.is_throttled = False  # whether the return path, and not the interval, holds the next one back
        self._context = context
        self._allowed_at = -NEVER
        self._probes = 0

    @property
    def copies(self) -> int:
        return 1 if self.is_throttled else min(_MAX_COPIES, max(1, self._probes - _PROBES_TO_A_REPORT))

    def want(self, probes: int = 0) -> None:
        self.wanted_at = -NEVER
        self._probes += probes

    def want_at_once(self) -> None:
        self.wanted_at = self._allowed_at = -NEVER

    def deadline(self) -> float:
        return max(self.wanted_at, self._allowed_at)

    def note_sent(
        self, link: IncomingLink | None, reports: list[Datagrams], now: float, most: float = NEVER
    ) -> None:
        """`most` is a rate that this node itself knows reports should keep to, but for their copies."""
        charged = reports if link and link.report_rate else reports[: max(1, len(reports) // self.copies)]
        paid_at = link.book([report.rows.size for report in charged], most, now) if link else now
        interval = min(_LONG_INTERVAL, _TICKS * self._context.tick) if now >= self._context.hurry_until else 0
        earliest = now + max(_INTERVAL, interval)
        self.is_throttled = bool(link and link.report_rate) and paid_at > earliest
        self._allowed_at = max(paid_at, earliest)
        self.wanted_at, self._probes = NEVER, 0
