"""Leaves TCP its share of a link.

TCP fills any buffer, so beside it the delay says little, and the losses at the full buffer are too few for a
trial to notice. TCP takes each of them for congestion, though. While the queue stays longer than this node
alone would keep it, the node does the same, and backs off as CUBIC does.
"""

from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.congestion.measurements import LinkMeasurements, LossSample, look_back
from occnet.protocol.congestion.parameters import (
    MAX_SAMPLE_TIME,
    PATIENCE,
    SHARED_QUEUE,
    TCP_BACKOFF,
    TCP_MAX_LOSS,
    TCP_REFILL,
    TCP_ROUND,
)
from occnet.protocol.congestion.queue_gauge import QueueGauge
from occnet.protocol.congestion.rising_limit import RisingLimit


class TcpShare:
    """A limit on the rate that holds only while others keep the link's queue up."""

    def __init__(self, link: LinkMeasurements, gauge: QueueGauge) -> None:
        self._link = link
        self._gauge = gauge
        self._limit = RisingLimit()
        self._excess = RecentMinimum()
        self._queued_at = 0.0

    def cap(self, now: float) -> float:
        return self._limit.at(now, TCP_ROUND)

    def update(self, random_loss: float, now: float) -> None:
        gauge, rtt = self._gauge, self._link.rtt
        excess = gauge.queue - SHARED_QUEUE * gauge.target
        is_shared = self._excess.add(excess, now, max(MAX_SAMPLE_TIME, PATIENCE * self._link.least_rtt)) > 0
        if not gauge.is_short:
            self._queued_at = now
        if now - self._queued_at > MAX_SAMPLE_TIME + TCP_REFILL * rtt:
            self._limit.clear()
        elif is_shared and random_loss <= TCP_MAX_LOSS and now - self._limit.since >= TCP_ROUND:
            self._back_off_after_loss(now)

    def _back_off_after_loss(self, now: float) -> None:
        tallies = self._link.tallies
        if len(tallies) > 1 and LossSample.between(tallies[-2], tallies[-1]).lost:
            self._limit.set(TCP_BACKOFF * tallies[-1].rate_since(look_back(tallies, TCP_ROUND)), now)
