"""The receiving daemon."""

import trio

from occnet.daemon.settings import ReceiveSettings
from occnet.daemon.station import OnEvent, Station, open_station
from occnet.daemon.storage import Storage
from occnet.errors import TransferError
from occnet.events import Done, Event, Failed, Listening
from occnet.protocol.node import NEVER
from occnet.protocol.receiver import Receiver
from occnet.protocol.reception import Reception

# A sender that has not heard the verdict asks at least once a second. After this much silence it has gone.
_LINGER = 3.0


async def run_receiver(
    settings: ReceiveSettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> Done:
    """Serve until cancelled; or, with `once` or into a pipe, until one transfer has ended."""
    async with open_station(settings, "receiver", on_event) as station:
        session = _Session(settings, station, on_event)
        station.announce(task_status)
        try:
            await station.run(session.receiver, session.after_step, session.linger_until)
        finally:
            await station.stop("the receiver was stopped")
            session.conclude()
    if isinstance(session.outcome, Done):
        return session.outcome
    raise TransferError(session.outcome.reason if session.outcome else "the receiver was stopped")


class _Session:
    def __init__(self, settings: ReceiveSettings, station: Station, on_event: OnEvent) -> None:
        self.receiver = Receiver(station.context, memory=settings.memory, timeout=settings.timeout)
        self.outcome: Done | Failed | None = None
        self._storage = Storage(settings, station.context, station.driver.wake)
        self._station = station
        self._on_event = on_event
        self._once = settings.once or isinstance(settings.out, int)
        self._timeout = settings.timeout
        self._ended: Reception | None = None
        self._ended_at = NEVER

    def after_step(self, now: float) -> bool:
        while self.receiver.jobs:
            self._storage.dispatch(self.receiver.jobs.popleft(), self._station.nursery)
        self._station.report_events(self._report)
        return now >= self.linger_until()

    def linger_until(self) -> float:
        """The one transfer is over, but its sender may not have heard."""
        if not self.outcome:
            return NEVER
        ended = self._ended
        if ended is None or ended.one_way or ended.sender_left:
            return -NEVER
        heard = (
            ended.last_heard if isinstance(self.outcome, Failed) else max(ended.last_heard, self._ended_at)
        )
        return min(heard + _LINGER, self._ended_at + max(_LINGER, self._timeout))

    def conclude(self) -> None:
        if self._once:
            self._station.report_events(self._report)
        if not self.outcome:
            self._on_event(self._station.statistics())
        self._station.report_events(self._report)

    def _report(self, event: Event) -> None:
        if self.outcome:
            return
        if self._once and isinstance(event, Done | Failed) and event.transfer:
            reception = self.receiver.lookup(int(event.transfer, 16))
            if isinstance(event, Done) or self._was_the_one(reception):
                self.outcome, self._ended, self._ended_at = event, reception, trio.current_time()
                self._storage.accepting = False
                self._on_event(self._station.statistics())
        self._on_event(event)

    def _was_the_one(self, failed: Reception | None) -> bool:
        if self._storage.pipe_user:
            return self._storage.pipe_user is failed
        return not any(other.is_proven for other in self.receiver.transfers.values())
