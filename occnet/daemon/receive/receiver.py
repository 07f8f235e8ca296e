"""The receiving daemon."""

import trio

from occnet.daemon.receive.storage import Storage
from occnet.daemon.runtime import OnEvent, Runtime, open_runtime
from occnet.daemon.settings import ReceiveSettings
from occnet.errors import TransferError
from occnet.events import Done, Event, Failed, Listening
from occnet.protocol.node import NEVER
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.receiver.transfer import ReceiverTransfer

# A sender that has not heard the verdict asks at least once a second. After this much silence it has gone.
_LINGER = 3.0


async def run_receiver(
    settings: ReceiveSettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> Done:
    """Serve until cancelled; or, with `once` or into a pipe, until one transfer has ended."""
    async with open_runtime(settings, "receiver", on_event) as runtime:
        session = _Session(settings, runtime, on_event)
        runtime.announce(task_status)
        try:
            await runtime.run(session.receiver, session.after_step, session.linger_until)
        finally:
            await runtime.stop("the receiver was stopped")
            session.conclude()
    if isinstance(session.outcome, Done):
        return session.outcome
    raise TransferError(session.outcome.reason if session.outcome else "the receiver was stopped")


class _Session:
    def __init__(self, settings: ReceiveSettings, runtime: Runtime, on_event: OnEvent) -> None:
        self.receiver = Receiver(runtime.context, memory=settings.memory, timeout=settings.timeout)
        self.outcome: Done | Failed | None = None
        self._storage = Storage(settings, runtime.context, runtime.driver.wake)
        self._station = runtime
        self._on_event = on_event
        self._once = settings.once or isinstance(settings.out, int)
        self._timeout = settings.timeout
        self._ended: ReceiverTransfer | None = None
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
            transfer = self.receiver.lookup(int(event.transfer, 16))
            if isinstance(event, Done) or self._was_the_one(transfer):
                self.outcome, self._ended, self._ended_at = event, transfer, trio.current_time()
                self._storage.accepting = False
                self._on_event(self._station.statistics())
        self._on_event(event)

    def _was_the_one(self, failed: ReceiverTransfer | None) -> bool:
        if self._storage.pipe_user:
            return self._storage.pipe_user is failed
        return not any(other.is_proven for other in self.receiver.transfers.values())
