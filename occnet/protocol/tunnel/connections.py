"""A TCP tunnel's payload: many connections, which take turns."""

from collections import deque
from enum import IntEnum, auto

from occnet.limits import MAX_CONNECTIONS
from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import ack_of, settle
from occnet.protocol.timers import Timers
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.connection import Connection, Direction
from occnet.protocol.tunnel.diagnosis import GAP, SHORT_OF_WINDOWS, warn
from occnet.protocol.tunnel.payload import LossCounter, Payload
from occnet.ranges import RangeSet
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Census, ConnectionFrame, Data, Frame, Release, Reset, ResetCause, Window
from occnet.wire.stream.records import Track
from occnet.wire.stream.writer import RecordWriter

_LEAST_TURN = 4  # records
_MOST_GAPS_IN_CENSUS = 40
_GAP_CHECK_INTERVAL = 0.25
_ORDER_WAIT = 0.2  # and a round trip: how long a new connection waits for those that were opened before it
_IDLE_AFTER, _IDLE_ROUND_TRIPS = 0.5, 4
_NEARLY_EMPTY = 1 / 16  # of the pool for windows


class _Timer(IntEnum):
    """What `sweep` has to do."""

    ORDER = auto()  # hand new connections on without those before them
    IDLE = auto()  # release the windows that are not being used
    GAPS = auto()  # one-way: reset the connections whose gaps have not been mended


class Connections(Payload):
    """An entry calls `open`. An exit finds new connections in `accepted`, in the order of their opening."""

    def __init__(
        self,
        context: Context,
        budget: Budget,
        direction: Direction,
        accepted: deque[Connection] | None = None,
        first: int = 0,
    ) -> None:
        super().__init__(context, budget)
        self.undelivered: str | None = None  # why a closed connection's data may not have arrived
        self._last_closed = -NEVER  # when the last frame of such a one was made
        self._direction = direction
        self._accepted = accepted
        self._all: dict[Connection, None] = {}  # until their programs have closed them, and they have said so
        self._numbered: dict[int, Connection] = {}  # those of this session
        self._next = first  # the number to give, or at an exit to hand on
        self._losses = LossCounter(first)
        self._new: dict[Connection, bool] = {}  # not handed on yet; true once its beginning has come
        self._awake: dict[Connection, None] = {}
        self._in_bulk: dict[Connection, None] = {}
        self._with_wide_window: dict[Connection, None] = {}
        self._owed: deque[Reset | Release] = deque(maxlen=2 * MAX_CONNECTIONS)
        self._gaps: dict[Connection, tuple[int, float]] = {}  # one-way: how far each had got, and since when
        self._timers: Timers[_Timer] = Timers()

    @property
    def is_busy(self) -> bool:
        return bool(self._numbered or self._awake)

    @property
    def held_bytes(self) -> int:
        return sum(each.outgoing.unsent + each.incoming.held_bytes for each in self._all)

    def open(self, now: float) -> Connection | None:
        """None at the limit."""
        if connection := self._add(now):
            self._wake(connection)
        return connection

    def waits_for(self, track: Track) -> bool:
        if track == Track.PROMPT:
            return bool(self._awake or self._owed)
        return track == Track.BULK and bool(self._in_bulk)

    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None:
        prompt, bulk = writers[Track.PROMPT], writers[Track.BULK]
        while self._owed and prompt.room:
            prompt.add(self._owed.popleft())
        while self._awake and prompt.room:
            del self._awake[connection := next(iter(self._awake))]
            self._fill_prompt(connection, prompt, now)
        while self._in_bulk and bulk.room:
            turn = max(_LEAST_TURN, bulk.room // len(self._in_bulk))
            del self._in_bulk[connection := next(iter(self._in_bulk))]
            self._fill_data(connection, bulk, min(turn, bulk.room), now)

    def take(self, frame: Frame, now: float) -> None:
        if isinstance(frame, Census):
            self._take_census(frame.ack, now)
        elif not isinstance(frame, ConnectionFrame):
            self._context.drop("misdirected")
        elif connection := self._numbered.get(frame.connection) or self._accept(frame.connection, now):
            self._take_for(connection, frame, now)

    def census(self) -> Ack:
        return ack_of(RangeSet((each, each + 1) for each in self._numbered), self._next, _MOST_GAPS_IN_CENSUS)

    def sweep(self, now: float) -> None:
        is_overdue = self._timers.expire(_Timer.ORDER, now)
        if self._new and self._hand_on(is_overdue):
            self._timers.set_by(_Timer.ORDER, now + _ORDER_WAIT + self.rtt)
        else:
            self._timers.stop(_Timer.ORDER)
        if self._timers.expire(_Timer.IDLE, now):
            self._release_windows(now)
        if self._timers.expire(_Timer.GAPS, now):
            self._reset_unmended(now)
        if self._direction == Direction.IN and (lost := self._losses.sweep(self.mending_time, now)):
            self._context.counters.connections_failed += lost
            warn(self._context, f"a one-way connection was reset: {GAP}", now)

    def deadline(self) -> float:
        return min(self._timers.deadline(), self._losses.due)

    def end(self, reason: str, keeps_unsent: bool = False) -> None:
        self._hand_on(is_overdue=True)
        self._context.counters.connections_failed += self._losses.finish()
        self._numbered, self._next, self._with_wide_window = {}, 0, {}
        for table in (self._awake, self._in_bulk, self._owed):
            table.clear()
        for connection in list(self._all):
            if keeps_unsent and connection.number < 0:
                self._wake(connection)
            else:
                connection.number = -1
                connection.is_in_doubt |= connection.has_data and not connection.failure
                self._fail(connection, reason)

    def doubt_since(self, time: float, reason: str) -> None:
        """The records that were made from then on may have been lost."""
        if self._last_closed >= time:
            self.undelivered = reason
        for connection in self._numbered.values():
            connection.is_in_doubt |= connection.outgoing.last_sent >= time and not connection.failure

    def _add(self, now: float) -> Connection | None:
        budget = self._budget
        if budget.is_full:
            self._context.counters.connections_failed += 1
            limit = f"the limit of {budget.most_connections} has been reached"
            warn(self._context, f"resetting new connections: {limit}", now)
            return None
        connection = Connection(budget, self._direction, self._wake)
        self._all[connection] = None
        budget.connections += 1
        return connection

    def _accept(self, number: int, now: float) -> Connection | None:
        if self._accepted is None or not self._losses.add(number):
            return None
        if connection := self._add(now):
            connection.number, self._numbered[number], self._new[connection] = number, connection, False
        elif self._direction == Direction.BOTH:
            self._owed.append(Reset(number, 0, ResetCause.TOO_MANY))
        return connection

    def _take_for(self, connection: Connection, frame: ConnectionFrame, now: float) -> None:
        before, had_failed = connection.incoming.received, connection.failure
        connection.take(frame)
        self._context.counters.tunnel_bytes_received += connection.incoming.received - before
        if isinstance(frame, Window) and self.may_release:
            self._with_wide_window[connection] = None
            self._timers.set_by(_Timer.IDLE, now + _IDLE_AFTER)
        elif isinstance(frame, Reset) and frame.cause != ResetCause.ABORTED:
            warn(self._context, f"a connection was reset: {connection.failure}", now)
        elif self._direction == Direction.IN and isinstance(frame, Data) and connection.failure != had_failed:
            warn(self._context, f"a one-way connection was reset: {connection.failure}", now)
        if connection in self._new:
            # No server is troubled with a connection whose beginning never comes.
            self._new[connection] |= isinstance(frame, Data) and not frame.offset
            if connection.is_broken:
                self._fail(connection, GAP)
        if self._direction == Direction.IN and (connection.incoming.has_gap or connection.failure):
            self._watch_gap(connection, now)

    def _hand_on(self, is_overdue: bool) -> bool:
        """Return whether any that has begun still waits for an earlier one."""
        for number, connection in sorted((each.number, each) for each, begun in self._new.items() if begun):
            if self._accepted is None or (number > self._next and not is_overdue):
                return True
            del self._new[connection]
            self._next = max(self._next, number + 1)
            self._accepted.append(connection)
        return False

    def _fail(self, connection: Connection, reason: str) -> None:
        connection.fail(reason)
        if connection in self._new:
            connection.abort()

    def _wake(self, connection: Connection) -> None:
        if connection.is_done:
            self._remove(connection)
        elif self._direction != Direction.IN and (connection.number >= 0 or not connection.is_cut_off):
            self._awake[connection] = None

    def _remove(self, connection: Connection) -> None:
        if connection in self._all:
            self._budget.connections -= 1
            self._numbered.pop(connection.number, None)
            self._next += connection.number == self._next  # at an exit, it ended before it was handed on
            for table in (
                self._all,
                self._new,
                self._awake,
                self._in_bulk,
                self._with_wide_window,
                self._gaps,
            ):
                table.pop(connection, None)
            if connection.is_in_doubt:
                self.undelivered = connection.failure
            elif not connection.failure:
                self._last_closed = max(self._last_closed, connection.outgoing.last_sent)
            self._context.counters.connections_failed += connection.has_failed
            self._context.counters.connections_done += not connection.has_failed

    def _fill_prompt(self, connection: Connection, writer: RecordWriter, now: float) -> None:
        is_prompt = connection not in self._in_bulk and connection.claim_prompt_lane(now)
        if connection.number < 0:
            connection.number, self._next = self._next, self._next + 1
            self._numbered[connection.number] = connection
            if not (is_prompt and connection.has_data):  # later ones are not to wait while this one queues
                writer.add(Data(connection.number, 0, b""))
        if connection.owes_window and self._budget.receive_room < _NEARLY_EMPTY * self._budget.receive_pool:
            warn(self._context, SHORT_OF_WINDOWS, now)
        connection.write_control(writer, self.rtt, now)
        unsent = connection.outgoing.unsent
        if is_prompt and unsent and connection.has_been_light():
            self.last_interactive = now
        if connection not in self._in_bulk:
            self._fill_data(connection, writer, unsent + 1 if is_prompt or not unsent else 0, now)

    def _fill_data(self, connection: Connection, writer: RecordWriter, most_records: int, now: float) -> None:
        before = connection.outgoing.sent
        if most_records and connection.has_data:
            connection.write_data(writer, most_records, self._context.tick, now)
        self._context.counters.tunnel_bytes_sent += connection.outgoing.sent - before
        if connection.has_data:
            self._in_bulk[connection] = None
        elif connection.is_done:
            self._remove(connection)
        connection.on_change()

    def _release_windows(self, now: float) -> None:
        idle_since = now - _IDLE_AFTER - _IDLE_ROUND_TRIPS * self.rtt
        for connection in [each for each in self._with_wide_window if each.outgoing.last_sent < idle_since]:
            del self._with_wide_window[connection]
            if connection.outgoing.release():
                self._owed.append(Release(connection.number, connection.outgoing.released))
        if self._with_wide_window:
            self._timers.set(_Timer.IDLE, now + _IDLE_AFTER)

    def _take_census(self, ack: Ack, now: float) -> None:
        """A connection that has ended at the entry and not here has lost its last frames."""
        self._losses.expect(ack.stop)
        for connection in settle(dict(sorted(self._numbered.items())), ack)[0]:
            self._watch_gap(connection, now)

    def _watch_gap(self, connection: Connection, now: float) -> None:
        if connection in self._all:
            self._gaps.setdefault(connection, (connection.incoming.received, now))
            self._timers.set_by(_Timer.GAPS, now + _GAP_CHECK_INTERVAL)

    def _reset_unmended(self, now: float) -> None:
        gaps, self._gaps = self._gaps, {}
        for connection, (received, since) in gaps.items():
            incoming = connection.incoming
            if incoming.is_complete or connection.is_closed:
                continue
            if incoming.received > received:
                if incoming.has_gap or connection.failure:
                    self._watch_gap(connection, now)
            elif now - since < self.mending_time:
                self._gaps[connection] = received, since
                self._watch_gap(connection, now)
            else:
                warn(self._context, f"a one-way connection was reset: {connection.failure or GAP}", now)
                self._fail(connection, GAP)
