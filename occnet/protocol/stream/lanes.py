"""The two ends of a lane: one series of symbols on one link, in one direction."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, repeat
from operator import itemgetter

from occnet.coding.sliding import Combination, SlidingDecoder
from occnet.datagrams import Datagrams
from occnet.protocol.link.feedback_link import FeedbackLink
from occnet.protocol.link.scheduler import Flow, Scheduler
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.builder import StreamBuilder
from occnet.protocol.stream.numbers import Arrivals, settle
from occnet.protocol.stream.price import RepairPrice
from occnet.protocol.stream.queue import RecordQueue
from occnet.protocol.stream.repairs import RepairPolicy, RepairWindow
from occnet.wire.stream.packets import MAX_SPAN, Lane, records_of, symbol_size_of, symbols_of
from occnet.wire.stream.status import LaneReport

# What may be sent before the neighbour has said how much room it has.
_FIRST_ROOM = 64
_TICKS_IN_A_PAUSE = 3
_QUIET = 0.05
# On a shorter link, mixing older records into a new one's repairs costs more time than it can save.
_RTT_WORTH_MIXING = 0.015


class CodingLane(Flow):
    """Sends records from a queue as they are, and repairs when the queue is empty. Both modes build on it."""

    def __init__(self, builder: StreamBuilder, lane: Lane, protection: RepairPolicy, quiet: float) -> None:
        self.link = builder.link
        self.queue: RecordQueue | None = None  # while this link is the one in use
        self.protection = protection
        self._quiet = quiet  # how long a pause must be for the last repairs to go
        self.has_turn = False
        self.builder = builder
        self._lane = lane
        self.repairs = RepairWindow(builder.aperture, builder.context.rng)
        # Higher than any number that an earlier lane on this link has used, which the neighbour may remember.
        self._next = self.link.builder.next_sequence

    @property
    def floor(self) -> int:
        return self._next

    def step(self, scheduler: Scheduler, now: float) -> None:
        """It takes turns only while it has something to send. A prompt lane that was idle goes first."""
        if now >= self.rests_at():
            self.repairs.rest()
        had_turn, self.has_turn = self.has_turn, bool(self._next_symbol_size())
        if self.has_turn:
            scheduler.add(self, goes_first=self._lane == Lane.PROMPT)
        elif had_turn:
            scheduler.remove(self)

    def rests_at(self) -> float:
        # The gaps between the steps of a busy chain are no pauses.
        quiet = max(self._quiet, _TICKS_IN_A_PAUSE * self.builder.context.tick)
        return NEVER if self.queue else self.repairs.rests_at(quiet)

    def next_size(self) -> int:
        size = self._next_symbol_size()
        return size and self.builder.size_for(size)

    def take(self, most: int, now: float) -> Datagrams:
        size, floor = self._next_symbol_size(), self.floor
        combinations: list[Combination] = []
        while not combinations or (len(combinations) < most and self._next_symbol_size() == size):
            sequence = self.link.builder.next_sequence + len(combinations)
            combinations += self._take_alike(most - len(combinations), sequence, now)
        return self.builder.packets(self._lane, floor, combinations)

    def close(self, now: float) -> None:
        self.queue = None

    @abstractmethod
    def _next_symbol_size(self) -> int: ...

    @abstractmethod
    def _take_alike(self, most: int, sequence: int, now: float) -> list[Combination]:
        """Some symbols of that size, the first of which will go under this sequence number."""

    def _first_in_queue(self) -> int:
        return symbol_size_of(self.queue.entries[0][1]) if self.queue else 0

    def _number(self, entries: list[tuple[float, bytes]], now: float) -> list[Combination]:
        start, symbols = self._next, symbols_of(map(itemgetter(1), entries))
        self._next += len(symbols)
        self.repairs.add(start, symbols, self.protection, now)
        return list(zip(count(start), repeat(1), symbols))

    def _take_repairs(self, most: int) -> list[Combination]:
        repairs = self.repairs.take(most)
        self.builder.context.counters.packets_recoded += len(repairs)
        return repairs


@dataclass(slots=True)
class _Sent:
    """A symbol that has not been acknowledged."""

    symbol: bytes
    queued: float  # when it came to this node
    sequence: int  # of its latest packet
    is_lost: bool = False


class FeedbackLane(CodingLane):
    """Keeps each symbol until the neighbour has it, and sends it again when a status shows it lost."""

    link: FeedbackLink

    def __init__(self, builder: StreamBuilder, lane: Lane, on_sent: Callable[[float], None]) -> None:
        super().__init__(builder, lane, RepairPolicy(), _QUIET)
        self._on_sent = on_sent
        self.held_bytes = 0
        self._unacknowledged: dict[int, _Sent] = {}
        self._lost: deque[int] = deque()
        self._limit = self._next + _FIRST_ROOM
        self._price = RepairPrice(self.link, lane, builder.aperture)

    @property
    def floor(self) -> int:
        return next(iter(self._unacknowledged), self._next)

    @property
    def is_waiting(self) -> bool:
        """Whether it needs to hear from the neighbour."""
        return bool(self._unacknowledged or self.queue)

    def protect(self, latency: float | None) -> None:
        """Size the repairs for the link as it now is."""
        self.protection = self._price.review(self.builder.traits, latency)
        self.repairs.mixes = self.link.measurements.least_rtt >= _RTT_WORTH_MIXING

    def take(self, most: int, now: float) -> Datagrams:
        self._on_sent(now)
        return super().take(most, now)

    def hear(self, report: LaneReport, frontier: int) -> None:
        """Packets up to `frontier` have come or are lost."""
        ack, unacknowledged = report.ack, self._unacknowledged
        come, lacking = settle(unacknowledged, ack)
        for number in range(max(ack.stop, self.floor), self._next):
            if sent := unacknowledged.get(number):
                if sent.sequence > frontier:
                    break
                lacking.append(number)
        for number in lacking:
            sent = unacknowledged[number]
            if sent.sequence <= frontier and not sent.is_lost:
                sent.is_lost = True
                self._lost += [number] * (2 if self._price.doubles_resend(len(sent.symbol)) else 1)
        self._release(come)
        self._limit = min(max(ack.stop, self.floor) + report.room, self.floor + MAX_SPAN)

    def drop_before(self, time: float) -> int:
        """Give up the symbols that came to this node before then."""
        late = []
        for number, sent in self._unacknowledged.items():
            if sent.queued >= time:
                break
            late.append(number)
        self._release([self._unacknowledged.pop(number) for number in late])
        return len(late)

    def hand_back(self, queue: RecordQueue) -> None:
        """Leave what is unacknowledged to another link."""
        given_up, self._unacknowledged = list(self._unacknowledged.values()), {}
        records = records_of(sent.symbol for sent in given_up)
        queue.give_back([(sent.queued, record) for sent, record in zip(given_up, records, strict=True)])
        self._release(given_up)

    def _release(self, done: list[_Sent]) -> None:
        if done:
            self.held_bytes -= sum([len(sent.symbol) for sent in done])
            self.repairs.forget_below(self.floor)

    def _next_lost(self) -> _Sent | None:
        while self._lost and self._lost[0] not in self._unacknowledged:
            self._lost.popleft()
        return self._unacknowledged[self._lost[0]] if self._lost else None

    def _next_symbol_size(self) -> int:
        if self._lost and (sent := self._next_lost()):
            return len(sent.symbol)
        if self.queue and self._next < self._limit:
            return self._first_in_queue()
        if self.repairs.is_due and not self._price.count(self.builder.size_for(self.repairs.size())):
            self.repairs.write_off()
        return self.repairs.size() if self.repairs.is_due else 0

    def _take_alike(self, most: int, sequence: int, now: float) -> list[Combination]:
        if self._lost and (sent := self._next_lost()):
            sent.sequence, sent.is_lost = sequence, False
            return [(self._lost.popleft(), 1, sent.symbol)]
        if not (self.queue and self._next < self._limit):
            size = self.builder.size_for(self.repairs.size())
            repairs = self._take_repairs(min(most, self._price.count(size)))
            self._price.spend(size * len(repairs))
            return repairs
        entries = self.queue.pop_alike(min(most, self._limit - self._next), now)
        combinations = self._number(entries, now)
        sents = map(_Sent, map(itemgetter(2), combinations), map(itemgetter(0), entries), count(sequence))
        self._unacknowledged.update(enumerate(sents, combinations[0][0]))
        self.held_bytes += len(combinations) * len(combinations[0][2])
        self._price.earn(len(combinations) * self.builder.size_for(len(combinations[0][2])), now)
        return combinations


class LaneReceiver:
    """Turns one lane's packets into records, each once."""

    def __init__(self, context: Context, aperture: int) -> None:
        self.decoder = SlidingDecoder(aperture)
        self.arrivals = Arrivals()
        self._context = context

    def take(self, combinations: list[Combination], floor: int) -> list[bytes]:
        self.arrivals.give_up_below(floor)
        combinations.sort(key=itemgetter(0))
        found = sorted(self.decoder.add(combinations))
        records = records_of(self.arrivals.sift([*map(itemgetter(0), found)], [*map(itemgetter(1), found)]))
        self._context.counters.packets_innovative += len(records)
        return records
