"""Stores one transfer: a task that runs the slow calls in threads, and reports each to the state machine.

A worker is shielded from cancellation, since a commit must be seen to its end and a failure must find the
output closed. It ends when its transfer does. A call may hang, on a dead disk or a pipe that nobody reads,
so a second task watches, and stops waiting once the transfer is over and the call is getting nowhere.
"""

import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

import trio

from occnet.coding.solver import Solver
from occnet.daemon.receive.claims import UnwantedError
from occnet.daemon.receive.decoder import BlockDecoder
from occnet.daemon.receive.unpacker import Unpacker
from occnet.datagrams import Bytes
from occnet.errors import TransferError
from occnet.protocol.blame import describe_fault
from occnet.protocol.receiver.progress import StorageProgress
from occnet.protocol.receiver.states import OPEN, TAKING_BLOCKS, State
from occnet.protocol.receiver.transfer import Job, ReceiverTransfer
from occnet.wire.end_to_end.envelope import Envelope

T = TypeVar("T")

_WATCH_INTERVAL = 0.2

# How long the reader of a pipe has for the last pieces of a transfer that is over.
_PIPE_PATIENCE = 1.0
# A disk that is merely busy can hold a call up for seconds, however short --timeout is.
_LEAST_DISK_PATIENCE = 10.0


class WorkerHost(Protocol):
    """What a worker needs of the storage that it works for."""

    into_pipe: bool
    salvage: bool
    timeout: float
    stopping: bool
    folder: Path | None
    wake: Callable[[], None]

    async def open_output(self, transfer: ReceiverTransfer, unpacker: Unpacker, first: Envelope) -> None: ...


class Worker:
    """Takes one transfer's jobs in turn, commits it if they complete it, and closes its output."""

    def __init__(self, transfer: ReceiverTransfer, host: WorkerHost) -> None:
        self._transfer = transfer
        self._host = host
        self._unpacker = Unpacker(transfer.context.key, transfer.id, transfer.one_way, transfer.version)
        self._decoder = BlockDecoder(transfer.id, host.folder)
        # The receiver's memory bounds this: a block is charged until its job has been reported on.
        self._inbox, self._jobs = trio.open_memory_channel[Job](math.inf)
        self._moved_at = trio.current_time()

    def give(self, job: Job) -> None:
        if job.solver:
            self._inbox.send_nowait(job)
        else:
            self._inbox.close()

    async def run(self) -> None:
        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch, nursery.cancel_scope)
                await self._store_all()
                await self._close()
                nursery.cancel_scope.cancel()

    async def _store_all(self) -> None:
        transfer = self._transfer
        try:
            async for job in self._jobs:
                if job.solver and transfer.state in TAKING_BLOCKS:
                    progress = await self._take(job, job.solver)
                    transfer.stored(job, progress, trio.current_time())
                    self._host.wake()
                if transfer.state not in TAKING_BLOCKS:
                    break
                if not self._host.into_pipe:
                    self._moved_at = trio.current_time()
                del job  # it must not pin its block while the next one is awaited
            if transfer.state == State.COMMITTING:
                digest, progress = await in_thread(self._unpacker.commit)
                self._pass_warnings_on()
                transfer.committed(digest, progress, trio.current_time())
        except UnwantedError as error:
            transfer.reject(str(error), trio.current_time())
        except TransferError as error:
            transfer.fault(error, trio.current_time())
        except Exception as error:
            # A bug, or a lack of memory. It ends this transfer, and the daemon goes on.
            transfer.context.drop("internal_error")
            transfer.fault(TransferError(describe_fault(error)), trio.current_time())
        self._moved_at = trio.current_time()
        self._host.wake()

    async def _close(self) -> None:
        context = self._transfer.context
        try:
            await in_thread(self._decoder.close)
            if self._unpacker.sink:
                failed = self._transfer.state in (State.DRAINING, State.FAILING)
                if salvaged := await in_thread(self._unpacker.close, failed and self._host.salvage):
                    self._transfer.salvaged(*salvaged)
        except Exception as error:
            context.drop("internal_error")
            message = f"could not close a transfer's output: {describe_fault(error)}"
            context.notice("closing", message, trio.current_time(), interval=10)
        self._pass_warnings_on()

    def _pass_warnings_on(self) -> None:
        transfer, warnings = self._transfer, self._unpacker.warnings
        for warning in dict.fromkeys(warnings):
            if warning not in transfer.reason:
                transfer.context.notice("storing", warning, trio.current_time(), interval=0)
        warnings.clear()

    async def _take(self, job: Job, solver: Solver) -> StorageProgress | None:
        if not job.header:
            return await self._store(job.number, solver.solve)
        blocks = self._decoder.decode(job.header, solver, self._transfer.room_to_retain())
        progress = None
        while not (progress and progress.complete) and (block := await in_thread(next, blocks, None)):
            progress = await self._store(block[0], block[1].view)
        self._transfer.decoded(self._decoder.progress())
        return progress

    async def _store(self, number: int, solve: Callable[[], Bytes]) -> StorageProgress:
        unpacker = self._unpacker
        if unpacker.sink:
            return await in_thread(lambda: unpacker.store(unpacker.open(number, solve()).piece))
        first = await in_thread(lambda: unpacker.open(number, solve()))
        await self._host.open_output(self._transfer, unpacker, first)
        return await in_thread(unpacker.store, first.piece)

    async def _watch(self, waiting: trio.CancelScope) -> None:
        transfer, host, work = self._transfer, self._host, 0
        patience = _PIPE_PATIENCE if host.into_pipe else max(_LEAST_DISK_PATIENCE, host.timeout)
        while trio.current_time() - self._moved_at < patience:
            await trio.sleep(_WATCH_INTERVAL)
            now, sink = trio.current_time(), self._unpacker.sink
            if sink and sink.work != work:
                work, self._moved_at = sink.work, now
                transfer.working(now)
            elif transfer.state in OPEN and not host.stopping:
                self._moved_at = now  # the protocol's own timeout applies
        if transfer.state == State.COMMITTING and host.into_pipe:
            transfer.fault(TransferError("the output has not taken the last bytes"), trio.current_time())
        elif transfer.state == State.COMMITTING:
            reason = (
                f"the disk has not answered for {patience:g} s; some of the files may yet get their names"
            )
            transfer.fault(TransferError(reason), trio.current_time())
        elif transfer.state in OPEN:
            transfer.give_up("the receiver was stopped", trio.current_time())
        threading.Thread(target=self._unpacker.close, args=(False,), daemon=True).start()
        waiting.cancel()


async def in_thread(call: Callable[..., T], *arguments: Any) -> T:
    return await trio.to_thread.run_sync(call, *arguments, abandon_on_cancel=True)
