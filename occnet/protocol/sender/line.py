"""What the network carries to the fastest receiver, as a sender with feedback knows it."""

from occnet.protocol.congestion.extremes import RecentMaximum

_RATE_MEMORY = 3.0


class Line:
    """The rate of its slowest link, and the round trip of all its links together."""

    def __init__(self, rate: float) -> None:
        self.rate = rate  # at its recent best
        self.latest_rate = rate
        self.rtt = 0.0
        self._rates = RecentMaximum()

    @property
    def bytes_per_round_trip(self) -> float:
        return self.rate / 8 * self.rtt

    def follow(self, rate: float, rtt: float, now: float) -> None:
        if rate:
            self.rate, self.latest_rate, self.rtt = self._rates.add(rate, now, _RATE_MEMORY), rate, rtt
