"""The receiving daemon: it serves, and knows when to end and what to say as it does."""

import trio

from occnet.daemon.receive.storage import Storage
from occnet.daemon.runtime import LAST_WORDS_PATIENCE, OnEvent, Runtime, open_runtime
from occnet.daemon.settings import ReceiveSettings
from occnet.errors import TransferError
from occnet.events import Done, Event, Failed, Listening, Notice
from occnet.protocol.node import NEVER, transfer_name
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.receiver.states import State
from occnet.protocol.receiver.transfer import ReceiverTransfer
from occnet.protocol.supervisor import Supervisor

# A sender that has not heard the verdict asks at least once a second. After this much silence it has gone.
_LINGER = 3.0

_STOPPED = "the receiver was stopped"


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
            await session.serve()
        finally:
            await session.wind_up()
    if isinstance(session.outcome, Done):
        return session.outcome
    raise TransferError(session.outcome.reason if session.outcome else _STOPPED)


class _Session:
    """One run of a receiver. If it is for one transfer, `outcome` is how that ended, and is said last."""

    def __init__(self, settings: ReceiveSettings, runtime: Runtime, on_event: OnEvent) -> None:
        self.outcome: Done | Failed | None = None
        self._storage = storage = Storage(settings, runtime.context, runtime.driver.wake)
        self._receiver = Receiver(
            runtime.context, memory=settings.memory, timeout=settings.timeout, into_pipe=storage.into_pipe
        )
        self._supervisor = Supervisor(self._receiver)
        self._runtime = runtime
        self._on_event = on_event
        self._ended: ReceiverTransfer | None = None
        self._ended_at = NEVER
        self._cut: list[Failed] = []  # by the receiver's stopping; they are said last

    async def serve(self) -> None:
        await self._runtime.run(self._supervisor, lambda now: self._step() <= now, self._linger_until)

    async def wind_up(self) -> None:
        """Cut the open transfers, and go on answering until the workers have seen each to its end."""
        storage, finished_at = self._storage, NEVER
        storage.stopping = True
        self._receiver.stop(_STOPPED, trio.current_time())
        self._dispatch()
        last = list(storage.workers)

        def until() -> float:
            unaware = any(each.state == State.DONE and not _has_no_listener(each) for each in last)
            return finished_at + LAST_WORDS_PATIENCE * unaware

        def is_over(now: float) -> bool:
            nonlocal finished_at
            self._step()
            if not any(each in storage.workers for each in last):
                finished_at = min(finished_at, now)
            return now >= until()

        try:
            if last:
                with trio.CancelScope(shield=True):
                    await self._runtime.run(self._supervisor, is_over, until)
        finally:
            await self._runtime.stop(_STOPPED)
            self._dispatch()
        self._runtime.report_events(self._report)
        if not self.outcome:
            self._on_event(self._runtime.statistics())
            for event in self._cut:
                self._on_event(event)

    def _step(self) -> float:
        """Hand on what the protocol's step has brought, and return when the receiver is to end."""
        self._dispatch()
        self._runtime.report_events(self._report)
        the_one = self._storage.claims.the_one
        if the_one and the_one.state == State.DISMISSED and the_one not in self._storage.workers:
            # It still has its place, so part of it is in the pipe, where no other attempt can follow it.
            self._report(Failed(reason=the_one.reason, transfer=transfer_name(the_one.id)))
        return self._linger_until()

    def _dispatch(self) -> None:
        while self._receiver.jobs:
            self._storage.dispatch(self._receiver.jobs.popleft(), self._runtime.nursery)

    def _linger_until(self) -> float:
        """The one transfer is over, but its sender may not have heard."""
        if not self.outcome:
            return NEVER
        ended = self._ended
        if ended is None or _has_no_listener(ended):
            return -NEVER
        latest = self._ended_at + max(_LINGER, self._storage.timeout)
        if isinstance(self.outcome, Done) and ended.last_heard <= self._ended_at:
            return latest  # the last link may be down, and the receipt would end with this process
        return min(ended.last_heard + _LINGER, latest)

    def _report(self, event: Event) -> None:
        if self.outcome:
            return
        if self._storage.only_one and isinstance(event, Done | Failed) and event.transfer:
            number, the_one = int(event.transfer, 16), self._storage.claims.the_one
            transfer = the_one if the_one and the_one.id == number else self._receiver.lookup(number)
            if transfer and self._is_the_one(transfer):
                self.outcome, self._ended, self._ended_at = event, transfer, trio.current_time()
                self._on_event(self._runtime.statistics())
            else:
                # Whoever reads this receiver's `done` or `failed` takes it for the one transfer's.
                end = "was verified and discarded" if isinstance(event, Done) else f"failed: {event.reason}"
                event = Notice(message=f"another transfer, {event.name or event.transfer}, {end}")
        elif self._storage.stopping and isinstance(event, Failed):
            self._cut.append(event)
            return
        self._on_event(event)

    def _is_the_one(self, ended: ReceiverTransfer) -> bool:
        """With no transfer in its place, one that failed before it got that far counts if it was alone."""
        if the_one := self._storage.claims.the_one:
            return ended is the_one
        others = [*self._receiver.transfers.values(), *self._storage.workers]
        return not self._storage.is_guest(ended) and not any(
            each.is_proven and each is not ended and not self._storage.is_guest(each) for each in others
        )


def _has_no_listener(transfer: ReceiverTransfer) -> bool:
    return transfer.one_way or transfer.sender_left
