"""Works off a run of losses that ends only after so many packets.

Some links lose packets by count and not by time: the Gilbert-Elliott model (`loss gemodel`) leaves its bad
state only as packets pass. A node that falls back to a probe a second would sit out a run of 500 for eight
minutes. So when a neighbour that has been answering stops, each probe is followed by a train of short ones,
and the trains grow. They keep to a share of the link's rate, and there is a fixed budget of them for each
silence.
"""

from occnet.wire.feedback import LinkReport

# A train is this share of the probes that have gone unanswered, so a short silence costs next to nothing.
_GROWTH = 1 / 4
_MAX_TRAIN = 512
_RATE_SHARE = 1 / 2
_PROBE_BITS = 8 * 110

# As many bytes as 150 data packets. A link that has come back after a long run gets several times that run
# too.
_BUDGET = 2048
_BUDGET_PER_RUN = 8
_MAX_BUDGET = 16384


class ProbeTrains:
    """Says how many short probes to add to one that is due."""

    def __init__(self) -> None:
        self._unanswered = 0
        self._budget = 0  # until the neighbour has answered
        self._missing = 0  # only its changes have a meaning
        self._last_train = 0.0

    def note_answer(self, report: LinkReport) -> None:
        missing, self._missing = self._missing, report.frontier - report.received
        run = min(self._unanswered, self._missing - missing) if self._unanswered < self._budget else 0
        self._budget = max(self._budget, _BUDGET, min(_MAX_BUDGET, _BUDGET + _BUDGET_PER_RUN * run))
        self._unanswered = 0

    def take(self, rate: float, now: float) -> int:
        """Call when an answer is overdue."""
        affordable = _RATE_SHARE * rate * (now - self._last_train) / _PROBE_BITS
        wanted = min(_GROWTH * self._unanswered, self._budget - self._unanswered)
        count = int(max(0, min(wanted, affordable, _MAX_TRAIN)))
        self._unanswered += 1 + count
        self._last_train = now
        return count
