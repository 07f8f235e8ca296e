"""A TCP tunnel's payload: many connections, which take turns."""

from collections import deque

from occnet.protocol.node import NEVER, Context
from occnet.protocol.stream.numbers import ack_of, settle
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.connection import GAP, Connection, Direction
from occnet.protocol.tunnel.diagnosis import NOTICE_INTERVAL
from occnet.protocol.tunnel.payload import LossCounter, RecordWriter
from occnet.ranges import RangeSet
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import Census, Data, Frame, Reset, ResetCause, Stop, Window
from occnet.wire.stream.records import Track, Transport

_OF_ONE_CONNECTION = (Data, Window, Stop, Reset)

_FRAMES_IN_A_TURN = 4
_MOST_GAPS_IN_CENSUS = 40
_SWEEP_INTERVAL = 0.25
_BULK_LASTS = 0.5


class Connections:
    """An entry calls `open`. An exit finds new connections in `accepted`."""

    transport = Transport.TCP

    def __init__(
        self,
        context: Context,
        budget: Budget,
        direction: Direction,
        accepted: deque[Connection] | None = None,
        first: int = 0,
    ) -> None:
        self.rtt = self.patience = 0.0
        self.last_interactive = self._last_bulk = -NEVER
        self.undelivered: str | None = None  # why a closed connection's data may not have arrived
        self._last_closed = -NEVER  # when the last frame of such a one was made
        self._context = context
        self._budget = budget
        self._direction = direction
        self._accepted = accepted
        self._all: dict[Connection, None] = {}  # until their programs have closed them, and they have said so
        self._numbered: dict[int, Connection] = {}  # those of this session
        self._next = 0
        self._losses = LossCounter(first)
        self._unannounced: set[Connection] = set()  # their first bytes have yet to come
        self._stirred: dict[Connection, None] = {}
        self._in_bulk: dict[Connection, None] = {}
        self._refusals: deque[int] = deque()
        # One-way, those with a gap: how far each had got, and since when.
        self._stalls: dict[Connection, tuple[int, float]] = {}
        self._next_sweep = NEVER

    @property
    def is_busy(self) -> bool:
        return bool(self._numbered or self._stirred)

    @property
    def held_bytes(self) -> int:
        return sum(each.outgoing.unsent + each.incoming.held_bytes for each in self._all)

    def open(self, now: float) -> Connection | None:
        """None at the limit."""
        if self._is_full(now):
            return None
        connection = self._add(opens=True)
        self._stir(connection)
        return connection

    def waits_for(self, track: Track) -> bool:
        if track == Track.PROMPT:
            return bool(self._stirred or self._refusals)
        return track == Track.BULK and bool(self._in_bulk)

    def fill(self, writers: dict[Track, RecordWriter], now: float) -> None:
        prompt, bulk = writers[Track.PROMPT], writers[Track.BULK]
        while self._refusals and not prompt.is_full:
            prompt.add(Reset(self._refusals.popleft(), 0, ResetCause.TOO_MANY))
        for connection in list(self._stirred):
            if prompt.is_full:
                break
            del self._stirred[connection]
            self._fill_prompt(connection, prompt, now)
        while self._in_bulk and not bulk.is_full:
            del self._in_bulk[connection := next(iter(self._in_bulk))]
            self._last_bulk = now
            self._fill_data(connection, bulk, _FRAMES_IN_A_TURN, now)

    def take(self, frame: Frame, now: float) -> None:
        if not isinstance(frame, _OF_ONE_CONNECTION):
            if isinstance(frame, Census):
                self._take_census(frame.ack, now)
            else:
                self._context.drop("misdirected")
            return
        connection = self._numbered.get(frame.connection) or self._accept(frame.connection, now)
        if connection is None:
            return
        before, had_failed = connection.incoming.received, connection.failure
        connection.take(frame)
        self._context.counters.tunnel_bytes_received += connection.incoming.received - before
        if isinstance(frame, Reset) and frame.cause != ResetCause.ABORTED:
            self._context.notice(
                frame.cause.name, f"a connection was reset: {connection.failure}", now, NOTICE_INTERVAL
            )
        elif self._direction == Direction.IN and isinstance(frame, Data) and connection.failure != had_failed:
            self._note_one_way_reset(connection.failure, now)
        if connection in self._unannounced:
            self._announce(connection, frame)
        if self._direction == Direction.IN and (connection.incoming.has_gap or connection.failure):
            self._watch(connection, now)

    def census(self) -> Ack:
        return ack_of(RangeSet((each, each + 1) for each in self._numbered), self._next, _MOST_GAPS_IN_CENSUS)

    def sweep(self, now: float) -> None:
        if self._direction != Direction.IN:
            return
        self._context.counters.connections_failed += self._losses.sweep(self.patience, now)
        if now < self._next_sweep:
            return
        for connection, (received, since) in list(self._stalls.items()):
            incoming = connection.incoming
            if incoming.is_complete or connection.is_closed:
                del self._stalls[connection]
            elif incoming.received > received:
                del self._stalls[connection]
                if incoming.has_gap or connection.failure:
                    self._watch(connection, now)
            elif now - since >= self.patience:
                del self._stalls[connection]
                self._note_one_way_reset(connection.failure or GAP, now)
                self._fail(connection, GAP)
        self._next_sweep = now + _SWEEP_INTERVAL if self._stalls else NEVER

    def deadline(self) -> float:
        return min(self._next_sweep, self._losses.deadline())

    def end(self, reason: str, keep_from: float = NEVER) -> None:
        self._context.counters.connections_failed += self._losses.finish()
        connections, self._numbered, self._next = list(self._all), {}, 0
        self._stirred.clear()
        self._in_bulk.clear()
        for connection in connections:
            is_untouched = connection.outgoing.retained is not None and connection.first_sent >= keep_from
            if is_untouched and keep_from < NEVER and not connection.is_silenced:
                connection.start_again()
            else:
                connection.number = -1
                connection.is_in_doubt |= connection.outgoing.is_waiting and not connection.failure
                self._fail(connection, reason)

    def doubt_since(self, time: float, reason: str) -> None:
        """The records that were made from then on may have been lost."""
        if self._last_closed >= time:
            self.undelivered = reason
        for connection in self._numbered.values():
            connection.is_in_doubt |= connection.last_sent >= time and not connection.failure

    def _note_one_way_reset(self, reason: str | None, now: float) -> None:
        self._context.notice(
            f"reset {reason}", f"a one-way connection was reset: {reason}", now, NOTICE_INTERVAL
        )

    def _is_full(self, now: float) -> bool:
        if self._budget.is_full:
            self._context.counters.connections_failed += 1
            message = (
                f"resetting new connections: the limit of {self._budget.most_connections} has been reached"
            )
            self._context.notice("connections", message, now, NOTICE_INTERVAL)
        return self._budget.is_full

    def _add(self, opens: bool) -> Connection:
        connection = Connection(self._budget, self._direction, self._stir, opens)
        self._all[connection] = None
        self._budget.connections += 1
        return connection

    def _accept(self, number: int, now: float) -> Connection | None:
        if self._accepted is None or not self._losses.arrivals.add(number):
            return None
        if self._is_full(now):
            if self._direction == Direction.BOTH:
                self._refusals.append(number)
            return None
        connection = self._numbered[number] = self._add(opens=False)
        connection.number = number
        self._unannounced.add(connection)
        return connection

    def _announce(self, connection: Connection, frame: Frame) -> None:
        """No server is troubled with a connection whose beginning never comes."""
        if connection.is_broken:
            self._fail(connection, "")
        elif isinstance(frame, Data) and not frame.offset and self._accepted is not None:
            self._unannounced.remove(connection)
            self._accepted.append(connection)

    def _fail(self, connection: Connection, reason: str) -> None:
        connection.fail(reason)
        if connection in self._unannounced:
            self._unannounced.remove(connection)
            connection.abort()

    def _stir(self, connection: Connection) -> None:
        if connection.is_done:
            self._remove(connection)
        elif self._direction != Direction.IN and (connection.number >= 0 or not connection.is_silenced):
            self._stirred[connection] = None

    def _remove(self, connection: Connection) -> None:
        if connection in self._all:
            del self._all[connection]
            self._budget.connections -= 1
            self._numbered.pop(connection.number, None)
            self._stirred.pop(connection, None)
            self._in_bulk.pop(connection, None)
            if connection.is_in_doubt:
                self.undelivered = connection.failure
            elif not connection.failure:
                self._last_closed = max(self._last_closed, connection.last_sent)
            counters = self._context.counters
            counters.connections_failed += connection.has_failed
            counters.connections_done += not connection.has_failed

    def _fill_prompt(self, connection: Connection, writer: RecordWriter, now: float) -> None:
        if connection.number < 0:
            connection.number, self._next = self._next, self._next + 1
            self._numbered[connection.number] = connection
        connection.write_control(writer, self.rtt, now)
        if connection not in self._in_bulk:
            is_prompt = self._direction == Direction.BOTH and connection.outgoing.claim_prompt_lane(now)
            # A new connection may turn out to be bulk itself, so it gets the benefit only beside other bulk.
            is_crowded = now < self._last_bulk + _BULK_LASTS
            if is_prompt and connection.outgoing.unsent and connection.has_been_light(is_crowded):
                self.last_interactive = now
            self._fill_data(connection, writer, connection.outgoing.unsent if is_prompt else 0, now)

    def _fill_data(self, connection: Connection, writer: RecordWriter, most_frames: int, now: float) -> None:
        outgoing = connection.outgoing
        before = outgoing.sent
        while most_frames and outgoing.unsent:
            connection.write_data(writer, now)
            most_frames -= 1
        self._context.counters.tunnel_bytes_sent += outgoing.sent - before
        if outgoing.unsent:
            self._in_bulk[connection] = None
        elif connection.is_done:
            self._remove(connection)
        connection.on_change()

    def _take_census(self, ack: Ack, now: float) -> None:
        """A connection that has ended at the entry and not here has lost its last frames."""
        self._losses.arrivals.expect(ack.stop)
        ended, _ = settle(dict(sorted(self._numbered.items())), ack)
        for connection in ended:
            self._watch(connection, now)

    def _watch(self, connection: Connection, now: float) -> None:
        self._stalls.setdefault(connection, (connection.incoming.received, now))
        self._next_sweep = min(self._next_sweep, now + _SWEEP_INTERVAL)
