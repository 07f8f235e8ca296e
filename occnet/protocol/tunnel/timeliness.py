"""How long a datagram may wait: for the link at the sending end, and for earlier ones at the other."""

from collections import deque
from collections.abc import Iterator
from heapq import heappop, heappush

from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.budget import BOOKKEEPING, Budget

# Without --latency, a burst may wait this long. A queue that lasts is an overload, in which waiting only adds
# delay. It is then cut to what keeps the link busy while a TCP inside the tunnel backs off.
_BURST_WAIT, _OVERLOAD_WAIT, _OVERLOAD_LASTS = 0.5, 0.03, 1.0
# The links take some round trips to find the rate of a stream that starts, and it waits for some of them.
_ROUND_TRIPS_TO_START, _ROUND_TRIPS_TO_WAIT, _ROUND_TRIPS_TO_RESEND, _STARTS_AFTER = 10, 3, 2.5, 1.0
_ALWAYS_WAITING = 128 << 10  # bytes, whatever other tunnels hold

# Two clocks may drift apart this fast.
_DRIFT = 2e-4
# A delay that stays the same for this long is the new normal, as when one end's clock has stood still.
_ADAPT_AFTER = 5.0

# A mended gap frees many datagrams at once, and a program's socket commonly holds 208 KiB, with the kernel's
# overhead. So while there is time, they are handed over in portions.
_PORTION, _KERNEL_OVERHEAD, _PORTION_INTERVAL = 80 << 10, 800, 0.001


class SendQueue:
    """The datagrams that wait for the link, each with its flow and the time at which it came."""

    def __init__(self, budget: Budget) -> None:
        self.held_bytes = 0
        self._budget = budget
        self._entries: deque[tuple[float, int, bytes]] = deque()
        self._started = self._last_came = self._last_short = self._overloaded_until = -NEVER

    def __bool__(self) -> bool:
        return bool(self._entries)

    @property
    def is_overfull(self) -> bool:
        return self._budget.datagram_room < 0 and self.held_bytes > _ALWAYS_WAITING

    def add(self, flow: int, data: bytes, now: float) -> None:
        if now - self._last_came > _STARTS_AFTER:
            self._started = now
        if not self._entries:
            self._last_short = now
        self._last_came = now
        self._entries.append((now, flow, data))
        self._charge(len(data) + BOOKKEEPING)

    def pop(self) -> tuple[float, int, bytes]:
        self._charge(-len(self._entries[0][2]) - BOOKKEEPING)
        return self._entries.popleft()

    def judge(self, came: float, latency: float | None, rtt: float, now: float) -> float | None:
        """The time from which a datagram that leaves now counts as under way; None if it is too late."""
        start_time, waited = _ROUND_TRIPS_TO_START * rtt, now - came
        is_excused = not latency or came < self._started + start_time
        if waited <= _OVERLOAD_WAIT:
            self._last_short = now
        is_standing = not latency and now >= self._last_short + _BURST_WAIT + start_time
        if is_standing or now < self._overloaded_until:
            most = latency / 2 if latency else _OVERLOAD_WAIT
        else:
            most = (latency or _BURST_WAIT) + (_ROUND_TRIPS_TO_WAIT * rtt if is_excused else 0.0)
        if waited <= most:
            return now if is_excused else came
        self._overloaded_until = now + _OVERLOAD_LASTS
        return None

    def _charge(self, size: int) -> None:
        self.held_bytes += size
        self._budget.datagram_room -= size


class DueTimes:
    """Tells without a common clock when a datagram would have come, had it been as quick as the quickest."""

    def __init__(self) -> None:
        self._least = NEVER
        self._judged = self._started = -NEVER
        self._high, self._high_since = NEVER, NEVER

    def due(self, sent: float) -> float:
        return sent + self._least

    def allowance(self, latency: float, rtt: float) -> float:
        """A stream that is starting leaves the links no time for repairs, so it gets time for resends."""
        is_starting = self._judged < self._started + _ROUND_TRIPS_TO_START * rtt
        return max(latency, _ROUND_TRIPS_TO_RESEND * rtt) if is_starting else latency

    def is_late(self, sent: float, allowed: float, now: float) -> bool:
        delay = now - sent
        if now - self._judged > _STARTS_AFTER:
            self._started = now
        self._least, self._judged = min(delay, self._least + _DRIFT * (now - self._judged)), now
        if abs(delay - self._high) > allowed:
            self._high, self._high_since = delay, now
        elif now >= self._high_since + _ADAPT_AFTER and delay > self._least + allowed:
            self._least = min(delay, self._high)
        if delay > self._least + allowed:
            return True
        self._high = NEVER
        return False


class OrderingBuffer:
    """Holds each datagram until those before it have come, or would be too late."""

    def __init__(self, budget: Budget, first: int) -> None:
        self.next = first
        self.held_bytes = 0
        self._budget = budget
        self._held: list[tuple[int, float, int, bytes]] = []  # a heap: the number, when it was sent, its flow
        self._last_release = -NEVER

    @property
    def is_overfull(self) -> bool:
        return self._budget.receive_room < 0 and self.held_bytes > _ALWAYS_WAITING

    def add(self, number: int, sent: float, flow: int, data: bytes) -> None:
        heappush(self._held, (number, sent, flow, data))
        self._charge(len(data) + BOOKKEEPING)

    def release(self, overdue: float, now: float) -> Iterator[tuple[int, bytes]]:
        """Flows and data. What was sent by `overdue`, on the sender's clock, waits for nothing."""
        room, self._last_release = _PORTION, now
        while self._held:
            number, sent, flow, data = self._held[0]
            if not ((number <= self.next and room > 0) or sent <= overdue or self.is_overfull):
                break
            heappop(self._held)
            self.next, room = number + 1, room - len(data) - _KERNEL_OVERHEAD
            self._charge(-len(data) - BOOKKEEPING)
            yield flow, data

    def deadline(self, overdue_after: float) -> float:
        if not self._held:
            return NEVER
        number, sent, _, _ = self._held[0]
        return max(
            sent + overdue_after if number > self.next else -NEVER, self._last_release + _PORTION_INTERVAL
        )

    def _charge(self, size: int) -> None:
        self.held_bytes += size
        self._budget.receive_room -= size
