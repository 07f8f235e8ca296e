"""Finds out that a transfer has come back to a relay which it has passed.

The hop count cannot tell, since paths of different lengths may meet at a relay. So each relay's probes carry
a *trail*: its own number and those of all relays before it. One that finds itself in a trail shuts that link
out.
"""

from collections.abc import Callable

from occnet.errors import MalformedError
from occnet.limits import MAX_NEXT_HOPS
from occnet.protocol.inbound.admission import Arrival
from occnet.protocol.inbound.transfer import TransferHost
from occnet.wire.feedback import HopState
from occnet.wire.header import Kind
from occnet.wire.probe import MAX_TRAIL, ProbeBody, parse_probe
from occnet.wire.versions import FIRST_VERSION

_LOOP = (
    "a transfer has come back to this relay, so the chain runs in a circle: "
    "there is a loop in the --to or --copy-to of the relays from here on"
)
_NOTICE_INTERVAL = 10.0
_MOST_PROBES_READ = 8  # of one batch; a long train of them says nothing
_NOTHING_SAID = ProbeBody()


class LoopGuard:
    """Keeps one transfer's trail at one relay. `on_trail` is told whenever that has grown."""

    def __init__(
        self, relay: TransferHost, node: int, on_trail: Callable[[tuple[int, ...], float], None]
    ) -> None:
        self._relay = relay
        self._node = node
        self._on_trail = on_trail
        self._trail: tuple[int, ...] = ()
        self._looping: list[int] = []  # links

    def check(self, arrival: Arrival, now: float) -> ProbeBody | None:
        """Refuse what has come round a loop. Of anything else, return what it says if it is a probe."""
        prefix = arrival.prefix
        if prefix.version == FIRST_VERSION:
            return _NOTHING_SAID
        probe = self._read(arrival) if prefix.kind == Kind.PROBE else _NOTHING_SAID
        if self._node in probe.trail and prefix.link not in self._looping:
            self._looping = [*self._looping[1 - MAX_NEXT_HOPS :], prefix.link]
            self._relay.context.notice("loop", _LOOP, now, _NOTICE_INTERVAL)
        if prefix.link in self._looping:
            self._relay.admission.refuse(arrival, HopState.LOOP, now)
            return None
        # A trail that began further down could come round first, and have a link shut that leads forward.
        # One-way that is the lesser evil, since the few probes from upstream may all have been lost.
        if probe.trail or (not self._trail and (prefix.hop == 1 or prefix.one_way)):
            trail = tuple(dict.fromkeys((self._node, *self._trail, *probe.trail)))[:MAX_TRAIL]
            if trail != self._trail:
                self._trail = trail
                self._on_trail(trail, now)
        return probe

    def _read(self, arrival: Arrival) -> ProbeBody:
        """Of a batch of probes, one with a closure matters most, and that one is the longest."""
        admission = self._relay.admission
        latest = arrival.rows[::-1][:_MOST_PROBES_READ]
        bodies = (admission.body_of(arrival._replace(rows=row[None])) or b"" for row in latest)
        try:
            return parse_probe(max(bodies, key=len))
        except MalformedError:
            self._relay.context.drop("malformed", len(arrival.rows))
            return _NOTHING_SAID
