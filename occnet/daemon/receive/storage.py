"""Takes the receiver's full blocks to the disk: one task to a transfer, and the slow work in threads."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import trio

from occnet.coding.solver import Solver
from occnet.daemon.receive.unpacker import Unpacker, UnwantedError
from occnet.daemon.settings import ReceiveSettings
from occnet.errors import TransferError
from occnet.files.storing.destination import Destination
from occnet.files.storing.journal import ReplayJournal
from occnet.files.storing.sink import Sink
from occnet.protocol.node import Context
from occnet.protocol.receiver.transfer import Job, ReceiverTransfer, StorageProgress
from occnet.wire.envelope import Envelope

T = TypeVar("T")


@dataclass
class _Claim:
    """A transfer's hold on the resume state of a stream."""

    transfer: ReceiverTransfer
    started_ns: int
    released: trio.Event = field(default_factory=trio.Event)


class Storage:
    def __init__(self, settings: ReceiveSettings, context: Context, wake: Callable[[], None]) -> None:
        self.accepting = True
        self.pipe_user: ReceiverTransfer | None = None
        self._context = context
        self._wake = wake
        self._is_pipe = isinstance(settings.out, int)
        self._destination = Destination(
            settings.out, overwrite=settings.overwrite, max_size=settings.max_size
        )
        self._nowhere = Destination(None, overwrite=False, max_size=settings.max_size)
        self._journal = None
        if context.key and settings.out is not None:
            scope = os.fsencode(settings.out.resolve()) if isinstance(settings.out, Path) else b"-"
            self._journal = ReplayJournal(settings.state_dir, context.key.fingerprint, scope)
        self._queues: dict[ReceiverTransfer, trio.MemorySendChannel[Job]] = {}
        self._claims: dict[bytes, _Claim] = {}

    def dispatch(self, job: Job, nursery: trio.Nursery) -> None:
        if job.transfer not in self._queues:
            # The receiver's memory bounds this: a block is charged until its job has been reported on.
            self._queues[job.transfer], jobs = trio.open_memory_channel[Job](math.inf)
            nursery.start_soon(self._serve, job.transfer, jobs)
        if job.solver:
            self._queues[job.transfer].send_nowait(job)
        else:
            self._queues.pop(job.transfer).close()

    async def _serve(self, transfer: ReceiverTransfer, jobs: trio.MemoryReceiveChannel[Job]) -> None:
        unpacker = Unpacker(self._context.key, transfer.id, transfer.one_way)
        settled = committed = False
        try:
            async for job in jobs:
                progress = None
                try:
                    if job.solver and not settled:
                        progress = await self._store(unpacker, transfer, job.number, job.solver)
                except TransferError as error:
                    settled = True
                    self._refuse(transfer, error)
                transfer.stored(job, progress, trio.current_time())
                self._wake()
                del job
                if progress and progress.complete and unpacker.sink:
                    settled = True
                    committed = await self._commit(unpacker, unpacker.sink, transfer)
        finally:
            with trio.CancelScope(shield=True):
                if unpacker.sink and not committed:
                    await trio.to_thread.run_sync(unpacker.sink.abandon)
            self._release_claims(transfer)

    async def _store(
        self, unpacker: Unpacker, transfer: ReceiverTransfer, number: int, solver: Solver
    ) -> StorageProgress:
        if sink := unpacker.sink:
            return await self._in_thread(lambda: unpacker.store(sink, unpacker.open(number, solver).piece))
        envelope = await self._in_thread(unpacker.open, number, solver)
        if not self.accepting or (self.pipe_user and not envelope.discard):
            raise UnwantedError("this receiver takes only one transfer")
        if envelope.discard:
            unpacker.begin(envelope, self._nowhere, None)
        else:
            await self._claim(transfer, envelope)
            await self._in_thread(unpacker.begin, envelope, self._destination, self._journal)
            self.pipe_user = transfer if self._is_pipe else None
        return await self._in_thread(unpacker.store, unpacker.sink, envelope.piece)

    async def _commit(self, unpacker: Unpacker, sink: Sink, transfer: ReceiverTransfer) -> bool:
        # Shielded, so that files which do get their names are also reported.
        with trio.CancelScope(shield=True):
            try:
                digest = await trio.to_thread.run_sync(sink.commit)
            except TransferError as error:
                self._refuse(transfer, error)
                return False
        transfer.committed(digest, unpacker.progress(sink), trio.current_time())
        self._wake()
        return True

    async def _claim(self, transfer: ReceiverTransfer, envelope: Envelope) -> None:
        """A sender that was killed and run again takes over from its own earlier attempt."""
        stream = b"" if self._is_pipe else envelope.piece.stream_id
        while earlier := self._claims.get(stream):
            if self._is_pipe:
                raise UnwantedError("this receiver takes only one transfer")
            if earlier.started_ns > envelope.started_ns and not earlier.transfer.closed:
                raise UnwantedError("a later attempt to send the same files is under way")
            if not earlier.transfer.is_committing:
                superseded = TransferError("a later attempt to send the same files has taken over")
                earlier.transfer.refuse(superseded, trio.current_time(), quietly=True)
                self._wake()
            await earlier.released.wait()
        self._claims[stream] = _Claim(transfer, envelope.started_ns)

    def _release_claims(self, transfer: ReceiverTransfer) -> None:
        for stream in [stream for stream, claim in self._claims.items() if claim.transfer is transfer]:
            self._claims.pop(stream).released.set()

    def _refuse(self, transfer: ReceiverTransfer, error: TransferError) -> None:
        """A stranger's replay must not count as this receiver's failure, or end a --once."""
        now, unwanted = trio.current_time(), isinstance(error, UnwantedError)
        if unwanted:
            self._context.drop("refused_transfer")
            self._context.notice("refused", f"refused a transfer: {error}", now, interval=10)
        transfer.refuse(error, now, quietly=unwanted)
        self._wake()

    async def _in_thread(self, work: Callable[..., T], *arguments: Any) -> T:
        # A write to a pipe may never return; a write to a file must, before its sink is closed.
        return await trio.to_thread.run_sync(work, *arguments, abandon_on_cancel=self._is_pipe)
