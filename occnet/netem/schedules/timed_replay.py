"""The shim that replays one link of a schedule on a clock that all links share.

Each row is one chance to send, at its own moment. A packet takes the first free row that is not yet past, so
it never crosses sooner than a packet could have that was made when it was. That is why no run can beat the
schedule's capacity. A row that nobody takes is gone, and the rows do not repeat.

Control packets and answers need no row. They cross while the link is *up*, which is from the first to the
last of each run of rows that arrive, and for as long again as those take to arrive.
"""

import math
from collections.abc import Mapping

import numpy as np

from occnet.datagrams import Datagrams
from occnet.netem.emulator import COUNTERS
from occnet.netem.schedules.record import Recorder, packet_numbers
from occnet.netem.schedules.schedule import LinkSchedule, usual_delay
from occnet.netem.stages.delay_line import Store, Timeline
from occnet.netem.ticks import TICKS_PER_SECOND, to_tick, to_ticks

# A node may take rows this long before their time, like a link's queue. It outlasts a node's longest step.
LOOKAHEAD = 0.08 * TICKS_PER_SECOND


class TimedReplay:
    """`offset` turns the times of the rows into those of the node's clock."""

    def __init__(self, rows: LinkSchedule, offset: float, record: Recorder | None = None) -> None:
        self._sent, self._arrived = (to_ticks(times) + to_tick(offset) for times in (rows.sent, rows.arrived))
        self._ups, self._downs = (to_ticks(times) + to_tick(offset) for times in rows.passes())
        self.end: float = max([self._sent.item(-1), *self._downs[-1:].tolist()]) / TICKS_PER_SECOND
        arriving = ~np.isnan(self._arrived)
        self._arriving_sent, self._delays = self._sent[arriving], (self._arrived - self._sent)[arriving]
        self._record = record
        self._store = Store()
        self._in_flight = Timeline()
        self._next = 0  # the first row that is neither taken nor past
        self._last_taken = -math.inf  # when the latest data packet leaves
        self._offered_until = -math.inf  # the node has had its chance at the rows up to this tick
        self._counts = dict.fromkeys((*COUNTERS, "unused"), 0)
        if record:
            record.start()

    def submit(self, batch: Datagrams, now: float) -> None:
        count, length = batch.rows.shape
        if not count:
            return
        tick = to_tick(now)
        if batch.is_data:
            free = self._free_rows(tick)
            taken = slice(self._next, self._next + min(count, free))
            self._next, arrivals = taken.stop, self._arrived[taken].copy()
        else:
            arrivals = np.full(count, self._control_arrival(tick))
        (arriving,) = np.isfinite(arrivals).nonzero()
        kept = arriving[: self._store.room(length)]
        self._counts["submitted"] += count
        self._counts["lost"] += len(arrivals) - len(arriving)
        self._counts["overflowed"] += count - len(arrivals) + len(arriving) - len(kept)
        self._in_flight.push(arrivals[kept], self._store.put(batch._replace(rows=batch.rows[kept])))
        if batch.is_data and len(arrivals):
            self._last_taken = self._sent.item(self._next - 1)
            if self._record:
                arrivals[arriving[len(kept) :]] = np.nan
                self._record.add(self._sent[taken], arrivals, packet_numbers(batch.rows[: len(arrivals)]))

    def sift(self, batch: Datagrams, now: float) -> None:
        return None

    def release(self, now: float) -> list[Datagrams]:
        self._offered_until = to_tick(now) + LOOKAHEAD
        if not (due := self._in_flight.pop(to_tick(now))):
            return []
        self._counts["delivered"] += len(due[1])
        return self._store.take(due[1])

    def deadline(self) -> float | None:
        tick = self._in_flight.earliest()
        # A node that has left rows untaken has nothing to send, and need not be woken for more.
        if self._next < len(self._sent) and (sent := self._sent.item(self._next)) > self._offered_until:
            tick = sent - LOOKAHEAD if tick is None else min(tick, sent - LOOKAHEAD)
        return None if tick is None else tick / TICKS_PER_SECOND

    @property
    def pending(self) -> int:
        return len(self._in_flight)

    def allowance(self, now: float) -> int | None:
        self._offered_until = to_tick(now) + LOOKAHEAD
        return self._free_rows(to_tick(now))

    def is_up(self, now: float) -> bool:
        return self._is_up_at(to_tick(now))

    def statistics(self) -> Mapping[str, int]:
        return dict(self._counts)

    def _free_rows(self, tick: float) -> int:
        """How many may be taken now, once those that are past have been given up."""
        past = max(int(self._sent.searchsorted(tick)) - self._next, 0)
        self._next += past
        self._counts["unused"] += past
        return int(self._sent.searchsorted(tick + LOOKAHEAD, "right")) - self._next

    def _is_up_at(self, tick: float) -> bool:
        latest = int(self._ups.searchsorted(tick, "right")) - 1
        return latest >= 0 and tick <= self._downs.item(latest)

    def _control_arrival(self, tick: float) -> float:
        """It queues behind the data, since the next hop would take a packet that it overtook for lost."""
        leaves = max(tick, self._last_taken)
        if not self._is_up_at(leaves):
            return math.nan
        return leaves + usual_delay(self._delays, int(self._arriving_sent.searchsorted(leaves)))
