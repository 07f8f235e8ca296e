"""Judges whether a one-way sender may call itself done, though its own kernel refused some of its packets.

To the receiver, a refused packet is a lost one. Scattered refusals within the expected loss are mended like
any loss. What goes beyond that is the *excess*, which only parity, interleaving or another round can mend.
"""

import math
from collections import deque
from collections.abc import Sequence

from occnet.daemon.net.downlink import SendCounts
from occnet.protocol.node import NEVER
from occnet.protocol.sender.protection import Protection

# A band code mends loss only nearby, so refusals are compared with the expected loss in windows this long.
_WINDOW = 256
_DEVIATIONS = 2

# Of what parity could mend at best, a share is left for the link's own bad luck, up to this much of the data.
_RESERVE, _MOST_RESERVE = 0.2, 0.01
# However long an outage was expected, a short transfer does not outlast one that takes more of it than this.
_MOST_OUTAGE = 1 / 3


class RefusalGauge:
    """Watches the paths to one destination. Call `update` after each step, and `is_mendable` at the end."""

    def __init__(
        self, tallies: Sequence[SendCounts], protection: Protection, loss: float, outage: float, rounds: int
    ) -> None:
        """`outage` is the expected one, in packets."""
        self.tallies = tallies
        self._parity = protection.parity or 0.0
        self._horizon = protection.generation / (1 - loss) or NEVER  # the packets of a generation
        self._loss = loss
        self._outage = outage
        self._rounds = rounds
        self._judged = {tally: (tally.offered, tally.refused) for tally in tallies}
        self._before = sum(tally.offered for tally in tallies), sum(tally.refused for tally in tallies)
        self._recent: deque[tuple[int, float]] = deque(maxlen=4096)  # where each window ended, and its excess
        self._worst = 0.0  # the most excess within one horizon
        self._first, self._last = NEVER, -NEVER  # the stretch in which there was any
        self._counts = (0, 0)  # packets passed and refused, as of the latest update
        self.refusing_since = NEVER  # since when nothing has got out

    @property
    def offered(self) -> int:
        return sum(tally.offered for tally in self.tallies) - self._before[0]

    @property
    def refused(self) -> int:
        return sum(tally.refused for tally in self.tallies) - self._before[1]

    def update(self, now: float) -> None:
        for tally in self.tallies:
            if tally.offered - self._judged[tally][0] >= _WINDOW:
                self._judge(tally)
        (passed, refused), self._counts = self._counts, (self.offered - self.refused, self.refused)
        if self._counts[1] > refused and self._counts[0] <= passed:
            self.refusing_since = min(self.refusing_since, now)
        elif self._counts[0] > passed:
            self.refusing_since = NEVER

    def is_mendable(self) -> bool:
        for tally in self.tallies:
            self._judge(tally)
        if self.refused >= self.offered > 0:
            return False
        spared_by_rounds = (1 - _RESERVE) * self.offered * (self._rounds - 1) / self._rounds
        if self._last - self._first < spared_by_rounds:
            return True
        # A transfer of several generations may have cut them to half their greatest length.
        packets = self.offered / self._rounds
        packets = packets if packets <= self._horizon else self._horizon / 2
        share = self._parity / (1 + self._parity)
        share -= min(_RESERVE * share, _MOST_RESERVE)
        return self._worst <= share * packets + min(self._outage, _MOST_OUTAGE * packets)

    def _judge(self, tally: SendCounts) -> None:
        offered, refused = self._judged[tally]
        self._judged[tally] = tally.offered, tally.refused
        count, loss, end = tally.offered - offered, self._loss, self.offered
        beyond = tally.refused - refused - loss * count
        if beyond <= _DEVIATIONS * math.sqrt(loss * (1 - loss) * count):
            return
        self._first, self._last = min(self._first, end - count), end
        self._recent.append((end, beyond / (1 - loss)))
        while self._recent[0][0] <= end - self._horizon:
            self._recent.popleft()
        self._worst = max(self._worst, sum(excess for _, excess in self._recent))
