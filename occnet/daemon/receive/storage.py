"""Shares the receiver's jobs out among workers, and opens an output for each transfer that may have one."""

import os
from collections.abc import Callable
from pathlib import Path

import trio

from occnet.daemon.receive.claims import Claims, UnwantedError
from occnet.daemon.receive.replays import ReplayGuard
from occnet.daemon.receive.unpacker import Unpacker
from occnet.daemon.receive.worker import Worker, in_thread
from occnet.daemon.settings import ReceiveSettings
from occnet.files.file_objects import Pump
from occnet.files.storing.destination import Destination
from occnet.files.storing.journal import PIPE_SCOPE, ReplayJournal
from occnet.protocol.node import Context
from occnet.protocol.receiver.states import FINAL, Purpose
from occnet.protocol.receiver.transfer import Job, ReceiverTransfer
from occnet.wire.end_to_end.envelope import Envelope


class Storage:
    """All that the transfers of one receiver share on their way to the output."""

    def __init__(self, settings: ReceiveSettings, context: Context, wake: Callable[[], None]) -> None:
        self.into_pipe = isinstance(settings.out, int | Pump)
        self.folder = settings.out if isinstance(settings.out, Path) else None
        self.only_one = settings.once or self.into_pipe
        self.salvage = settings.salvage
        self.timeout = settings.timeout
        self.stopping = False
        self.claims = Claims(only_one=self.only_one, into_pipe=self.into_pipe)
        self.workers: dict[ReceiverTransfer, Worker] = {}
        self.wake = wake
        self._keeps = settings.out is not None
        self._destination = Destination(
            settings.out,
            overwrite=settings.overwrite,
            backup=settings.backup,
            salvage=settings.salvage,
            max_size=settings.max_size,
        )
        self._nowhere = Destination(None, max_size=settings.max_size)
        self._replays = None
        if context.key and self._keeps:
            scope = os.fsencode(settings.out.resolve()) if isinstance(settings.out, Path) else PIPE_SCOPE
            self._replays = ReplayGuard(ReplayJournal(settings.state_dir, context.key.fingerprint, scope))

    def dispatch(self, job: Job, nursery: trio.Nursery) -> None:
        transfer = job.transfer
        if transfer not in self.workers:
            if transfer.state in FINAL:
                transfer.released(trio.current_time())
                return
            self.workers[transfer] = Worker(transfer, self)
            nursery.start_soon(self._run, transfer)
        self.workers[transfer].give(job)

    def is_guest(self, transfer: ReceiverTransfer) -> bool:
        """Whether it only measures the way to a receiver that is there to store something else."""
        return self._keeps and transfer.purpose == Purpose.VERIFY

    async def open_output(self, transfer: ReceiverTransfer, unpacker: Unpacker, first: Envelope) -> None:
        if self.stopping and not transfer.closed:
            raise UnwantedError("the receiver was stopped")
        transfer.purpose = Purpose.VERIFY if first.discard else Purpose.KEEP if self._keeps else Purpose.DROP
        keeps, admit = transfer.purpose == Purpose.KEEP, None
        # Before the claim, so that a replay cannot take the place of an honest transfer.
        if keeps and self._replays:
            admit = await in_thread(self._replays.check, transfer.id, first, transfer.one_way)
        if keeps or (self.only_one and not self.is_guest(transfer)):
            await self.claims.acquire(transfer, first)
            self.wake()
        await in_thread(unpacker.begin, first.piece, self._destination if keeps else self._nowhere, admit)
        transfer.accept(trio.current_time())

    async def _run(self, transfer: ReceiverTransfer) -> None:
        try:
            await self.workers[transfer].run()
        finally:
            del self.workers[transfer]
            transfer.released(trio.current_time())
            self.claims.release(transfer)
            self.wake()
