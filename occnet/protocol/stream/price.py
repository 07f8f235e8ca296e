"""How many repairs a lane with feedback can afford. There they buy only time, since a resend would do.

Two things decide. One is the delay that the user allows: each resend that fits in `--latency` takes a
repair's place. The other is what the link has to spare. A repair must save more time than it keeps the link
busy, so a slow link gets none. And datagrams, which may flow for hours, get a share of their own bytes, and a
trickle that protects a lone one in full.
"""

from occnet.protocol.link.feedback_link import FeedbackLink
from occnet.protocol.node import MAX_BATCH
from occnet.protocol.stream.repairs import RepairPolicy, protection_for
from occnet.wire.stream.packets import Lane, TunnelTraits

# By lane: the risk of waiting for the second repairs, and that of waiting for a resend.
_RISKS = {Lane.PROMPT: (5e-4, 2e-5), Lane.BULK: (1.0, 1e-3)}

# What a resend takes besides its round trip.
_TIME_TO_NOTICE = 0.03
# One link may use this share of --latency for resends. Two links seldom need theirs for the same record.
_LATENCY_SHARE = 0.5
_MOST_RESENDS = 20
# The link is idle when a repair is sent, and wanted again during this share of the repair's time.
_CHANCE_OF_BEING_WANTED = 0.25

# For datagrams, each times the loss: repairs for each byte, and bytes a second, saved up for so long.
_SHARE, _TRICKLE = 3.2, 150_000
_SAVED_FOR = 1.0
_SHARE_WITHOUT_RESENDS = 4  # times that, if --latency is too short for any
_LEAST_SAVINGS = 3000


class RepairPrice:
    """Its lane asks `review` what each record is owed, and `count` how much of that to pay."""

    def __init__(self, link: FeedbackLink, lane: Lane, aperture: int) -> None:
        self._link = link
        self._lane = lane
        self._aperture = aperture
        self._loss = 0.0
        self._largest = 0.0  # the size of a repair that is just worth its time
        self._is_rationed = self._has_copies = False
        self._share = _SHARE
        self._savings, self._saved_at = 0.0, 0.0

    def review(self, traits: TunnelTraits, latency: float | None) -> RepairPolicy:
        link = self._link
        self._loss = loss = float(f"{link.recent_loss(traits.assumptions.loss):.1e}")
        resend_time = link.measurements.least_rtt + _TIME_TO_NOTICE
        self._largest = loss * resend_time / _CHANCE_OF_BEING_WANTED * link.proven_rate / 8
        self._is_rationed = traits.perishable
        fitting = min(_MOST_RESENDS, int(_LATENCY_SHARE * (latency or 0.0) / resend_time))
        first, last = (min(1.0, risk / max(risk, loss**fitting)) for risk in _RISKS[self._lane])
        policy = protection_for(loss, first, first if fitting else last, self._aperture)
        self._share = _SHARE * (_SHARE_WITHOUT_RESENDS if latency and not fitting else 1)
        self._has_copies = policy.first.copies > 0
        return policy

    def count(self, size: int) -> int:
        """How many repairs of this size may go now."""
        if size > self._largest:
            return 0
        return int(self._savings // size) if self._is_rationed else MAX_BATCH

    def doubles_resend(self, size: int) -> bool:
        return self._has_copies and size <= self._largest and not self._is_rationed

    def earn(self, size: int, now: float) -> None:
        """Records have gone in packets of so many bytes."""
        earned = self._loss * (self._share * size + _TRICKLE * (now - self._saved_at))
        most = max(_LEAST_SAVINGS, self._loss * max(_TRICKLE * _SAVED_FOR, self._share * size))
        self._savings, self._saved_at = min(most, self._savings + earned), now

    def spend(self, size: int) -> None:
        self._savings -= size
