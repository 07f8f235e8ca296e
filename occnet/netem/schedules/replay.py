"""The shim that replays one link of a schedule by itself, with no clock in common with the others.

The n-th data packet meets the fate of the n-th row. The first one fixes the schedule to the node's clock,
and `allowance` then tells the node when the others are due. When the rows run out they start again.

Times bend so that order need not. A node that falls behind moves the rest of the schedule back. That could
let a packet arrive before one that should overtake it, so every arriving row has a *rank*, its place in the
schedule's order of arrival, and a packet whose time has come still waits for all lower ranks. The wait for a
packet that the node has not even sent is bounded, as the node may be waiting for an answer to this one.
"""

import math
from collections.abc import Mapping

import numpy as np

from occnet.datagrams import Datagrams
from occnet.netem.emulator import COUNTERS
from occnet.netem.schedules.record import UNSETTLED, Recorder, packet_numbers
from occnet.netem.schedules.schedule import LinkSchedule, usual_delay
from occnet.netem.stages.delay_line import Store, Timeline, in_order
from occnet.netem.ticks import TICKS_PER_SECOND, Floats, Integers, to_tick, to_ticks

# Lateness up to this is made up in a burst. Without it, every late timer would stretch the schedule.
SLACK = 0.02 * TICKS_PER_SECOND
# How long packets wait for one that is to overtake them: while the node sends nothing, and at the most.
PATIENCE = 1 * TICKS_PER_SECOND
MAX_HOLD = 5 * TICKS_PER_SECOND

# Rows that are all sent at one instant have no spacing of their own to repeat at.
_DEFAULT_SPACING = 0.001 * TICKS_PER_SECOND
_RANK, _NUMBER, _TICKET = range(3)


class _Laps:
    """A link's rows repeated for ever, by packet number. Ticks count from the first row's sending."""

    def __init__(self, rows: LinkSchedule) -> None:
        self.length = len(rows.sent)
        self._sent = to_ticks(rows.sent - rows.sent[0])
        self._arrived = to_ticks(rows.arrived - rows.sent[0])
        span = self._sent.item(-1)
        self._period = span + (math.ceil(span / (self.length - 1)) if span else _DEFAULT_SPACING)
        self._arriving = np.flatnonzero(~np.isnan(rows.arrived))
        self._delays = (self._arrived - self._sent)[self._arriving]
        self._by_rank = self._arriving[rows.arrived[self._arriving].argsort(kind="stable")]
        self._ranks = np.zeros(self.length, np.int64)
        self._ranks[self._by_rank] = np.arange(len(self._by_rank))

    def rows(self, numbers: Integers) -> tuple[Floats, Floats, Integers]:
        """When these packets are sent, when they arrive, and their ranks."""
        laps, rows = np.divmod(numbers, self.length)
        starts = laps * self._period
        ranks = self._ranks[rows] + laps * len(self._by_rank)
        return self._sent[rows] + starts, self._arrived[rows] + starts, ranks

    def sent(self, number: int) -> float:
        lap, row = divmod(number, self.length)
        return lap * self._period + self._sent.item(row)

    def count_sent_by(self, tick: float) -> int:
        lap, rest = divmod(tick, self._period)
        return int(lap) * self.length + int(self._sent.searchsorted(rest, "right"))

    def number_of(self, rank: int) -> int:
        lap, rank = divmod(rank, len(self._by_rank))
        return lap * self.length + int(self._by_rank[rank])

    def delay_near(self, number: int) -> float:
        return usual_delay(self._delays, int(self._arriving.searchsorted(number % self.length)))


class Replay:
    """Lets packets through at the times of a schedule's rows, and starts again when they run out."""

    end = math.inf

    def __init__(self, rows: LinkSchedule, record: Recorder | None = None) -> None:
        self._laps = _Laps(rows)
        self._record = record
        self._store = Store()
        self._control = Timeline()  # of tickets
        self._in_flight = Timeline()  # of (rank, number, ticket)
        # Packets whose time has come, but not their turn, by rank.
        self._held: Integers = np.empty((0, 3), np.int64)
        self._held_ticks: Floats = np.empty(0)
        self._next_rank = 0
        self._last_arrival = (-math.inf, 0)  # its tick and its number

        self._submitted = 0  # data packets
        self._origin = 0.0  # the node's tick for the schedule's first row
        self._last_submission = 0.0
        self._last_release = -math.inf
        self._noticed = -math.inf  # the node has had its chance to learn of the departures due by this tick
        self._counts = dict.fromkeys((*COUNTERS, "repeats", "misordered"), 0)
        if record:
            record.start(before_close=self._settle_the_rest)

    def submit(self, batch: Datagrams, now: float) -> None:
        count, length = batch.rows.shape
        if not count:
            return
        tick = to_tick(now)
        self._counts["submitted"] += count
        if batch.is_data:
            self._submit_data(batch, tick)
            return
        tickets = self._store.put(batch._replace(rows=batch.rows[: self._store.room(length)]))
        self._counts["overflowed"] += count - len(tickets)
        self._control.push(np.full(len(tickets), tick + self._laps.delay_near(self._submitted)), tickets)

    def sift(self, batch: Datagrams, now: float) -> None:
        return None

    def release(self, now: float) -> list[Datagrams]:
        tick = to_tick(now)
        self._noticed, self._last_release = max(self._noticed, self._last_release), tick
        parts = [part for part in (self._release_data(tick), self._control.pop(tick)) if part]
        if not parts:
            return []
        _, tickets = in_order([ticks for ticks, _ in parts], [tickets for _, tickets in parts])
        self._counts["delivered"] += len(tickets)
        return self._store.take(tickets) if len(tickets) else []

    def deadline(self) -> float | None:
        ticks = [self._in_flight.earliest(), self._control.earliest(), self._give_up_tick()]
        # A departure that the node knows to be due is its own business: it may have nothing to send.
        if self._submitted and self._next_departure() > self._noticed:
            ticks.append(self._next_departure())
        return min((tick / TICKS_PER_SECOND for tick in ticks if tick is not None), default=None)

    @property
    def pending(self) -> int:
        return len(self._in_flight) + len(self._held) + len(self._control)

    def allowance(self, now: float) -> int | None:
        self._noticed = tick = to_tick(now)
        return max(self._laps.count_sent_by(tick - self._origin_at(tick)) - self._submitted, 0)

    def is_up(self, now: float) -> bool:
        return True

    def statistics(self) -> Mapping[str, int]:
        return dict(self._counts)

    def _next_departure(self) -> float:
        return self._origin + self._laps.sent(self._submitted)

    def _origin_at(self, tick: float) -> float:
        """The origin as it would be if the next data packet came now."""
        if not self._submitted:
            return tick
        return self._origin + max(tick - self._next_departure() - SLACK, 0)

    def _submit_data(self, batch: Datagrams, tick: float) -> None:
        count, length = batch.rows.shape
        self._origin, self._last_submission = self._origin_at(tick), tick
        numbers = np.arange(self._submitted, self._submitted + count)
        self._submitted += count
        sent, arrived, ranks = self._laps.rows(numbers)
        (arriving,) = np.isfinite(arrived).nonzero()
        kept = arriving[: self._store.room(length)]
        self._counts["lost"] += count - len(arriving)
        self._counts["overflowed"] += len(arriving) - len(kept)
        self._counts["repeats"] = (self._submitted - 1) // self._laps.length

        entries = np.empty((len(kept), 3), np.int64)
        entries[:, _RANK], entries[:, _NUMBER] = ranks[kept], numbers[kept]
        entries[:, _TICKET] = self._store.put(batch._replace(rows=batch.rows[kept]))
        self._in_flight.push(np.maximum(arrived[kept] + self._origin, tick), entries)
        if self._record:
            fates = np.full(count, np.nan)
            fates[kept] = UNSETTLED
            self._record.add(np.maximum(sent + self._origin, tick), fates, packet_numbers(batch.rows))

    def _give_up_tick(self) -> float | None:
        """When the held packets stop waiting for the next rank."""
        if not len(self._held):
            return None
        awaited = self._laps.number_of(self._next_rank)
        longest = float(self._held_ticks.min()) + MAX_HOLD
        if awaited >= self._submitted:
            return min(max(self._last_submission, self._next_departure()) + PATIENCE, longest)
        # It is on its way, unless it overflowed.
        return longest if self._counts["overflowed"] else None

    def _hold(self, due: tuple[Floats, Integers]) -> None:
        entries = np.concatenate([self._held, due[1]])
        order = entries[:, _RANK].argsort(kind="stable")
        self._held, self._held_ticks = entries[order], np.concatenate([self._held_ticks, due[0]])[order]

    def _release_data(self, tick: float) -> tuple[Floats, Integers] | None:
        if due := self._in_flight.pop(tick):
            self._hold(due)
        if not len(self._held):
            return None
        ranks = self._held[:, _RANK]
        given_up_on = int(ranks.searchsorted(self._next_rank))
        self._counts["misordered"] += given_up_on
        # Ranks are distinct, so the difference from their places stays level exactly until the first gap.
        gaps = ranks[given_up_on:] - np.arange(len(ranks) - given_up_on)
        in_turn = int(gaps.searchsorted(self._next_rank, "right"))
        self._next_rank += in_turn
        count = given_up_on + in_turn
        ticks, entries = self._held_ticks[:count], self._held[:count]
        self._held_ticks, self._held = self._held_ticks[count:], self._held[count:]

        give_up = self._give_up_tick()
        if give_up is not None and give_up <= tick:
            self._next_rank = self._held.item(-1, _RANK) + 1
            ticks = np.concatenate([ticks, np.maximum(self._held_ticks, give_up)])
            entries = np.concatenate([entries, self._held])
            self._held_ticks, self._held = self._held_ticks[:0], self._held[:0]
        return (self._arrive(ticks, entries[:, _NUMBER]), entries[:, _TICKET]) if len(ticks) else None

    def _arrive(self, earliest: Floats, numbers: Integers) -> Floats:
        """Ticks for packets that arrive in this order, such that a record of them shows that order."""
        last_tick, last_number = self._last_arrival
        # A tie reads as the order of sending, so a packet that was overtaken comes a tick later.
        steps = np.cumsum(numbers < np.concatenate([[last_number], numbers[:-1]]))
        ticks: Floats = np.maximum.accumulate(np.maximum(earliest - steps, last_tick)) + steps
        self._last_arrival = (ticks.item(-1), numbers.item(-1))
        if self._record:
            self._record.settle(numbers, ticks)
        return ticks

    def _settle_the_rest(self) -> None:
        """Packets still under way when the record closes go into it as they were going to arrive."""
        if due := self._in_flight.pop(math.inf):
            self._hold(due)
        if len(self._held):
            self._arrive(self._held_ticks, self._held[:, _NUMBER])
            self._held_ticks, self._held = self._held_ticks[:0], self._held[:0]
