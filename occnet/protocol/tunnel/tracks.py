"""Acknowledges records from end to end, and sends them again. Links mend their own losses, so this is for a
relay's restart.

A record that has been overtaken is most likely only waiting for a resend on some link. So it counts as lost
only once one that was sent several round trips later has been acknowledged. If nothing more is being sent, an
empty record serves as that *probe*. So during an outage, or on a slow link, no data is sent in vain.
"""

from itertools import repeat

from occnet.protocol.node import NEVER
from occnet.protocol.stream.numbers import Arrivals, settle
from occnet.protocol.tunnel.budget import Budget
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Acknowledgement
from occnet.wire.stream.packets import MAX_SPAN, Lane
from occnet.wire.stream.records import Track

_RTT_GAIN = 1 / 8
_RESENDS_ON_A_LINK, _LEAST_OVERTAKING = 2, 0.15
# In overtaking times. On a slow link, a prompt record's acknowledgement may ride behind a long reply.
_PROBE_AFTER = {Track.PROMPT: 2, Track.BULK: 1}
_LONGEST_BACKOFF = 1.0
_ALWAYS_OUTSTANDING = 16

# Acknowledgements only free memory, so they can wait for a record to ride in.
_ACK_DELAY = {Track.PROMPT: 0.04, Track.BULK: 0.08}
_MOST_GAPS = 30


class Resender:
    """One track's unacknowledged records."""

    def __init__(self, track: Track, budget: Budget, rtt: float) -> None:
        self.rtt = rtt
        self._probe_after = _PROBE_AFTER[track]
        self.next = self.held_bytes = 0
        self.unacknowledged: dict[int, tuple[float, bytes]] = {}  # with the time at which each was made
        self.lost: dict[int, None] = {}
        self._budget = budget
        self._resent: dict[int, float] = {}
        self._samples, self._least_rtt = 0, NEVER
        self._newest_come = self._last_made = self._quiet_since = self._probe_due = -NEVER

    @property
    def waiting_since(self) -> float:
        return next(iter(self.unacknowledged.values()))[0] if self.unacknowledged else NEVER

    @property
    def room(self) -> int:
        """A track with little outstanding may always send, so that one stuck session stops no other."""
        room = next(iter(self.unacknowledged), self.next) + MAX_SPAN // 2 - self.next
        if self._budget.unacknowledged_room <= 0:
            room = min(room, _ALWAYS_OUTSTANDING - len(self.unacknowledged))
        return max(0, room)

    def add(self, records: list[bytes], now: float) -> None:
        if not self.unacknowledged:
            self._quiet_since, self._probe_due = now, now + self._probe_after * self._overtaking_time()
        self._last_made = now
        self.unacknowledged.update(enumerate(zip(repeat(now), records), self.next))
        self.next += len(records)
        self._charge(sum(map(len, records)))

    def hear(self, ack: Ack, now: float) -> None:
        if (newest := self.unacknowledged.get(ack.stop - 1)) and newest[0] > self._newest_come:
            self._newest_come, self._samples = newest[0], self._samples + 1
            sample = min(now - newest[0], 4 * self.rtt + 1)  # a longer one is an outage
            self._least_rtt = min(self._least_rtt, sample)
            self.rtt += (sample - self.rtt) * max(_RTT_GAIN, 1 / self._samples)
        overtaking = self._overtaking_time()
        lost_before, self._quiet_since = self._newest_come - overtaking, now
        come, lacking = settle(self.unacknowledged, ack)
        self._charge(-sum([len(record) for _, record in come]))
        self._resent = {each: time for each, time in self._resent.items() if each in self.unacknowledged}
        sent = {each: self._resent.get(each, self.unacknowledged[each][0]) for each in lacking}
        self.lost = {each: None for each, time in sent.items() if time <= lost_before}
        proof_from = min([NEVER, *(time for time in sent.values() if time > lost_before)]) + overtaking
        self._probe_due = min(
            now + self._probe_after * overtaking, proof_from if self._last_made < proof_from else NEVER
        )

    def take_resends(self, most: int, now: float) -> list[bytes]:
        numbers = list(self.lost)[:most]
        for number in numbers:
            del self.lost[number]
            self._resent[number], self._probe_due = now, now + self._overtaking_time()
        return [self.unacknowledged[number][1] for number in numbers]

    def probe_due(self) -> float:
        return self._probe_due if self.unacknowledged else NEVER

    def note_probe(self, now: float) -> None:
        self._probe_due = now + max(self._overtaking_time(), min(_LONGEST_BACKOFF, now - self._quiet_since))

    def close(self) -> None:
        self._charge(-self.held_bytes)
        self.unacknowledged, self.lost = {}, {}

    def _overtaking_time(self) -> float:
        return _LEAST_OVERTAKING + self.rtt + _RESENDS_ON_A_LINK * min(self.rtt, self._least_rtt)

    def _charge(self, size: int) -> None:
        self.held_bytes += size
        self._budget.unacknowledged_room -= size


class Acknowledger:
    """Which records have come on each track, and when the other end is to be told."""

    def __init__(self) -> None:
        self.arrivals = {track: Arrivals() for track in (Track.PROMPT, Track.BULK, Track.CASUAL)}
        self.due = NEVER
        self.is_awaited = False  # the other end has asked, so the links should protect the answer
        self._owed: set[Track] = set()

    def owe(self, track: Track, is_awaited: bool, now: float) -> None:
        if track in _ACK_DELAY:
            self._owed.add(track)
            self.is_awaited |= is_awaited
            self.due = min(self.due, now if is_awaited else now + _ACK_DELAY[track])

    def take_frames(self) -> list[Acknowledgement]:
        owed, self._owed, self.due, self.is_awaited = sorted(self._owed), set(), NEVER, False
        return [Acknowledgement(Lane(track), self.arrivals[track].ack(_MOST_GAPS)) for track in owed]
