"""Finds a rate that a link is sure to carry, even if it has only ever been given keystrokes.

Until a link has been busy, its controller's rate is a guess, which may be a thousand times too high. Data
waits for reports and so cannot flood a link for long. But probes and repairs could, so they go by this.

A round trip alone cannot tell a slow link from a long one. How it grows with the bytes sent can.
"""

from collections import OrderedDict

from occnet.protocol.node import TICK
from occnet.wire.feedback import LinkReport

# Any round trip has carried a short packet and its report.
_LEAST_EXCHANGE = 260
# Two round trips may differ by this much for other reasons, and their reports by so many bytes.
_TIME_NOISE, _SIZE_NOISE = 0.001, 16

_MAX_AWAITED = 256
_SIZE_CLASS, _SMALL_CLASSES = 32, 16


class ProvenRate:
    """Keeps the quickest round trip for each size of burst."""

    def __init__(self, first_sequence: int) -> None:
        self._last = first_sequence - 1
        self.rate = 8 * _LEAST_EXCHANGE / TICK  # until the first answer, which cannot come without probes
        self._burst, self._burst_time = 0, 0.0
        self._awaited: OrderedDict[int, tuple[float, int]] = OrderedDict()  # by a batch's last number
        self._quickest: dict[int, tuple[float, int]] = {}  # a round trip and its bytes, by class of size

    def note_sent(self, count: int, frame: int, now: float) -> None:
        self._burst, self._burst_time = count * frame + self._burst * (now == self._burst_time), now
        self._last += count
        self._awaited[self._last] = now, self._burst
        if len(self._awaited) > _MAX_AWAITED:
            self._awaited.popitem(last=False)

    def hear(self, report: LinkReport, now: float) -> None:
        if not (awaited := self._awaited.pop(report.highest, None)):
            return
        sent, size = awaited
        sample = max(_TIME_NOISE, now - sent - report.waited), size
        size_class = min(size // _SIZE_CLASS, _SMALL_CLASSES + size.bit_length())
        if sample <= self._quickest.get(size_class, sample):
            self._quickest[size_class] = sample
            least_rtt, least_size = min(self._quickest.values())
            self.rate = 8 * max(
                max(_LEAST_EXCHANGE, least_size) / least_rtt,
                *(
                    (size - least_size - _SIZE_NOISE) / (rtt - least_rtt + _TIME_NOISE)
                    for rtt, size in self._quickest.values()
                ),
            )
