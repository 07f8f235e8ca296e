"""Sends records again from end to end. Links mend their own losses, so this is for a relay's restart.

A record that has been overtaken is most likely only waiting for a resend on some link. So it gets several
round trips, and goes again only when an acknowledgement shows that the chain is working. During an outage
nothing is sent but a rare copy of the newest record, which asks for such an acknowledgement.
"""

from dataclasses import dataclass

from occnet.protocol.node import NEVER
from occnet.protocol.stream.numbers import settle
from occnet.protocol.tunnel.budget import Budget
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.packets import MAX_SPAN

_RTT_GAIN = 1 / 8
_ROUND_TRIPS_OF_PATIENCE = 3
_LEAST_PATIENCE, _MOST_PATIENCE = 0.15, 5.0
_MOST_BACKOFF = 2.0
_ALWAYS_OUTSTANDING = 16


@dataclass(slots=True)
class _Sent:
    """A record that the other end has not acknowledged."""

    record: bytes
    time: float
    due: float = NEVER  # when to send it again, if it is still missing then


class Resender:
    """One track's unacknowledged records."""

    def __init__(self, budget: Budget, rtt: float) -> None:
        self.rtt = rtt
        self.next = 0
        self.held_bytes = self._samples = 0
        self._budget = budget
        self._unacknowledged: dict[int, _Sent] = {}
        self._again: dict[int, None] = {}
        self._quiet_since = self._last_asked = -NEVER

    @property
    def waiting_since(self) -> float:
        return next(iter(self._unacknowledged.values())).time if self._unacknowledged else NEVER

    @property
    def has_resends(self) -> bool:
        return bool(self._again)

    @property
    def room(self) -> int:
        """A track with little outstanding may always send, so that one stuck session stops no other."""
        room = next(iter(self._unacknowledged), self.next) + MAX_SPAN // 2 - self.next
        if self._budget.unacknowledged_room <= 0:
            room = min(room, _ALWAYS_OUTSTANDING - len(self._unacknowledged))
        return max(0, room)

    @property
    def records(self) -> list[bytes]:
        return [sent.record for sent in self._unacknowledged.values()]

    def add(self, records: list[bytes], now: float) -> None:
        if not self._unacknowledged:
            self._quiet_since = self._last_asked = now
        for record in records:
            self._unacknowledged[self.next] = _Sent(record, now)
            self.next += 1
        self._charge(sum(map(len, records)))

    def hear(self, ack: Ack, now: float) -> float | None:
        """Return the round trip, if this gives one.

        A record that was sent again counts from its first sending. Were it left out, an estimate that is too
        short would have every record sent again, and never be corrected.
        """
        rtt = None
        if newest := self._unacknowledged.get(ack.stop - 1):
            rtt = now - newest.time
            self._samples += 1
            self.rtt += (min(rtt, 4 * self.rtt + 1) - self.rtt) * max(_RTT_GAIN, 1 / self._samples)
        come, lacking = settle(self._unacknowledged, ack)
        self._charge(-sum(len(sent.record) for sent in come))
        self._quiet_since = self._last_asked = now
        patience = self._patience()
        for number in lacking:
            sent = self._unacknowledged[number]
            if now >= sent.due:
                self._again[number] = None
            if now >= sent.due or sent.due == NEVER:
                sent.due = now + patience
        return rtt

    def take_resends(self, most: int, is_idle: bool, now: float) -> list[bytes]:
        """`is_idle`: whether this node's own queue is empty, so that the newest record has really left."""
        if now >= self.deadline():
            self._last_asked = now
            if is_idle:
                self._again[next(reversed(self._unacknowledged))] = None
        records: list[bytes] = []
        while self._again and len(records) < most:
            del self._again[number := next(iter(self._again))]
            if sent := self._unacknowledged.get(number):
                sent.due = now + self._patience()
                records.append(sent.record)
        return records

    def deadline(self) -> float:
        if not self._unacknowledged:
            return NEVER
        return self._last_asked + max(
            self._patience(), min(_MOST_BACKOFF, self._last_asked - self._quiet_since)
        )

    def close(self) -> None:
        self._charge(-self.held_bytes)
        self._unacknowledged.clear()

    def _patience(self) -> float:
        return _LEAST_PATIENCE + min(_MOST_PATIENCE + self.rtt, _ROUND_TRIPS_OF_PATIENCE * self.rtt)

    def _charge(self, size: int) -> None:
        self.held_bytes += size
        self._budget.unacknowledged_room -= size
