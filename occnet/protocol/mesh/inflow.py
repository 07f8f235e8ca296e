"""The rate at which a transfer reaches a relay where several paths meet."""

from occnet.limits import MAX_NEXT_HOPS
from occnet.wire.data import BlockHeader
from occnet.wire.header import Prefix

_LINK_LIFETIME = 5.0


class Inflow:
    """Packets state the rate of their own path. After the paths have met, the sum of those holds."""

    def __init__(self) -> None:
        # Each one's rate and when it was heard, the latest last.
        self._links: dict[int, tuple[float, float]] = {}

    def restate(self, prefix: Prefix, header: BlockHeader, now: float) -> BlockHeader:
        """The header as it is to go on."""
        if not (prefix.forked and (rate := header.assumptions.rate)):
            return header
        self._links.pop(prefix.link, None)
        lively = [each for each in self._links.items() if now - each[1][1] < _LINK_LIFETIME]
        self._links = dict([*lively[1 - MAX_NEXT_HOPS :], (prefix.link, (rate, now))])
        return header.at_rate(sum(rate for rate, _ in self._links.values()))
