"""How far a sender with feedback may read, given what it has heard of the receivers' holdings.

Whatever it reads without knowing whether a receiver has it may be wasted. That is so at the start, while it
is *blind* until the receivers have answered the manifest, and beyond the *horizon* of a receipt that had no
room for more stretches. So it reads little, and waits. But behind a link that is down the answer may be hours
away, and there it goes on. If that turns out to have been a waste, it starts again.
"""

import math
from functools import reduce

from occnet.protocol.node import NEVER
from occnet.protocol.sender.base import TransferSpec
from occnet.protocol.sender.line import Line
from occnet.protocol.sender.roster import Roster
from occnet.protocol.sender.window import Window
from occnet.wire.end_to_end.piece import Ranges
from occnet.wire.end_to_end.receipt import MAX_RANGES, Receipt
from occnet.wire.versions import FIRST_VERSION

# Before the first answer: enough to keep a line busy meanwhile, and little beside the whole.
_BLIND_SHARE = 32
LEAST_BLIND_BYTES = 256 << 10
# The answer takes a few round trips of the whole line. A short stream may fill those, up to this.
_BLIND_ROUND_TRIPS = 3
_MOST_TO_FILL_THE_LINE = 1536 << 10
# Each relay holds the answer up as well, while it finds its rate and mends its losses.
_BLIND_BYTES_PER_RELAY = 448 << 10
_MOST_SHARE_FOR_RELAYS = 8
# Data that compresses well costs the line nothing, but reading and storing it again takes time.
_BLIND_EXPANSION = 16

# Once one receiver has answered, the others get as long again, and at least this.
_LEAST_WAIT_FOR_OTHERS = 0.3


class Skipping:
    """With `expects_holdings`, as after an attempt that stored something, it waits through outages too."""

    def __init__(
        self, spec: TransferSpec, roster: Roster, window: Window, line: Line, expects_holdings: bool
    ) -> None:
        self.first_content = NEVER  # the block that completes the manifest
        self._spec = spec
        self._roster = roster
        self._window = window
        self._line = line
        self._expects_holdings = expects_holdings
        self._is_blind = True
        self._blind_until = NEVER
        self._goes_on = False  # without the answer, which an outage holds up
        self._gone_on_to = 0  # in the stream

    @property
    def held(self) -> Ranges:
        """Only what all have can be skipped. The rest is sent to all, and those who have it pass over it."""
        holdings = [member.receipt.held for member in self._roster.active]
        return reduce(_overlap, holdings) if holdings else ()

    @property
    def until(self) -> int | None:
        """Where in the stream to stop and wait for a further receipt."""
        spec = self._spec
        if spec.stream_size is None or spec.version == FIRST_VERSION or self._goes_on:
            return None
        if self._is_blind:
            reach = max(_BLIND_EXPANSION * LEAST_BLIND_BYTES, spec.stream_size // _BLIND_SHARE)
            return spec.manifest_size + reach
        if not all(member.receipt.held for member in self._roster.active):
            return None  # nothing will be skipped anyway
        return min(filter(None, map(self._horizon_of, self._awaited)), default=None)

    def blind_bytes(self, relays: int) -> float:
        """What may be on its way while a receiver has yet to say what it holds."""
        size = self._spec.stream_size
        if size is None or self._goes_on or not self._is_blind:
            return math.inf
        filling = min(_BLIND_ROUND_TRIPS * self._line.bytes_per_round_trip, _MOST_TO_FILL_THE_LINE)
        relayed = min(_BLIND_BYTES_PER_RELAY * relays, size // _MOST_SHARE_FOR_RELAYS)
        return self._spec.manifest_size + max(LEAST_BLIND_BYTES, filling, relayed, size // _BLIND_SHARE)

    def must_wait(self, blind_bytes: float) -> bool:
        window = self._window
        settled = min((receipt.settled for receipt in self._awaited), default=0)
        unanswered = window.next_number - settled
        if unanswered > 0 and window.position >= (self.until or math.inf):
            return True
        return self.first_content < NEVER and unanswered >= 2 and window.bytes_from(settled) >= blind_bytes

    def review(self, age: float, now: float) -> None:
        """`age` is that of this attempt."""
        if self._is_blind and self._roster.furthest > self.first_content:
            self._blind_until = min(self._blind_until, now + max(_LEAST_WAIT_FOR_OTHERS, age))
            is_awaited = any(receipt.settled <= self.first_content for receipt in self._awaited)
            self._is_blind = is_awaited and now < self._blind_until
        if self._goes_on:
            self._gone_on_to = self._window.position
        self._goes_on = (
            self._window.is_storing
            and not (self._expects_holdings and self._is_blind)
            and all(member.destination.is_interrupted for member in self._roster.active)
        )

    def has_wasted(self) -> bool:
        """Whether the receivers have most of what waits at the relays, and could be told so at once."""
        start, window = self._window.settled_position, self._window
        if self._expects_holdings or self._gone_on_to <= start:
            return False
        waste = sum(high - low for low, high in _overlap(self.held, ((start, self._gone_on_to),)))
        rest = window.position - start - waste
        is_up = all(member.destination.is_reachable for member in self._roster.active)
        return is_up and waste > rest + max(LEAST_BLIND_BYTES, (self._spec.stream_size or 0) // _BLIND_SHARE)

    @property
    def _awaited(self) -> list[Receipt]:
        """Of the receivers whose word on what they hold is worth waiting for."""
        active = self._roster.active
        return [
            member.receipt
            for member in [each for each in active if not each.destination.is_cut_off] or active
        ]

    def _horizon_of(self, receipt: Receipt) -> int | None:
        """Where to wait for a further receipt, if that is likely to save more time than it takes."""
        held = receipt.held
        if (
            len(held) < MAX_RANGES
            or sum(stop - start for start, stop in held) < self._line.bytes_per_round_trip
        ):
            return None
        return held[-1][1]


def _overlap(one: Ranges, other: Ranges) -> Ranges:
    pairs = ((max(a, c), min(b, d)) for a, b in one for c, d in other)
    return tuple((start, stop) for start, stop in pairs if start < stop)
