"""Chooses the size of a sender's next symbols, so that their packets cross the network in one piece."""

from collections.abc import Sequence

from occnet.protocol.congestion.extremes import RecentMinimum
from occnet.protocol.path_mtu.search import BASE_SIZE
from occnet.wire.data import symbol_size_for
from occnet.wire.feedback import HopReport

SMALLEST_SYMBOL = 128

# Once packets fit, nothing shows any more that IP was fragmenting them. So a limit is kept for this long, and
# then found again if it is still there.
_MEMORY = 60.0

# Smaller symbols cost every link, so a path that carries less than this share of the busiest link's traffic
# is left to carry parts or fragments.
_MINOR_SHARE = 0.1


class SymbolSizer:
    """Follows the hop reports. A block keeps the `size` that it was made with."""

    def __init__(self, largest: int, aperture: int, tag_size: int) -> None:
        self.size = self._largest = largest
        self._aperture = aperture
        self._tag_size = tag_size
        self._sizes = RecentMinimum()

    def follow(self, hops: Sequence[HopReport], is_line: bool, now: float) -> int | None:
        """Return the index of the link that has made the symbols smaller, if one has just done so."""
        least_rate = 0.0 if is_line else _MINOR_SHARE * max(hop.rate for hop in hops)
        payload, narrowest = min(
            (hop.max_payload, at) for at, hop in enumerate(hops) if hop.rate >= least_rate
        )
        fitting = symbol_size_for(max(BASE_SIZE, payload), self._aperture, self._tag_size)
        wanted = fitting if SMALLEST_SYMBOL <= fitting < self._largest and payload else self._largest
        before, self.size = self.size, int(self._sizes.add(wanted, now, _MEMORY))
        return narrowest if self.size < before else None
