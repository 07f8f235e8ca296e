"""The sending daemon that keeps sending what appears in a folder, one batch at a time."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NoReturn, TypeVar

import trio
from blake3 import blake3

from occnet.daemon.runtime import OnEvent, Runtime, open_runtime
from occnet.daemon.send.outcome import Removed, preparing_removal, remove_sent
from occnet.daemon.send.sender import send_source
from occnet.daemon.settings import SendSettings
from occnet.errors import RefusedError, TransferError, UsageError
from occnet.events import Done, Failed, Notice
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.scan import top_name
from occnet.files.reading.source import FileSource
from occnet.files.state import state_folder
from occnet.files.trouble import UnsendableError
from occnet.files.watching.ledger import Ledger
from occnet.files.watching.watcher import Shipment, Watcher
from occnet.units import format_time

_Result = TypeVar("_Result")


async def run_watcher(settings: SendSettings, on_event: OnEvent) -> NoReturn:
    async with open_runtime(settings, "sender", on_event) as runtime:
        with ExitStack() as cleanup:
            service = _Service(settings, runtime, on_event)
            watcher = await service.open_watcher(cleanup)
            cleanup.callback(lambda: on_event(runtime.statistics()))
            await service.run(watcher)


class _Service:
    """Takes turns between the watcher, which runs in a thread, and the transfer of a batch."""

    def __init__(self, settings: SendSettings, runtime: Runtime, on_event: OnEvent) -> None:
        self._settings, self._runtime, self._on_event = settings, runtime, on_event
        self._warnings: list[str] = []

    async def open_watcher(self, cleanup: ExitStack) -> Watcher:
        settings, warn = self._settings, self._warnings.append
        assert isinstance(settings.source, tuple)
        (folder,) = settings.source
        top, exclusion = top_name(folder, settings.name), Exclusion(settings.exclude)
        state = state_folder(settings.state_dir)
        if state.resolve() == folder.resolve():  # each batch would change a file there, and so cause another
            raise UsageError("--state-dir cannot be the watched folder itself; a folder inside it will do")
        ledger = await self._call(lambda: Ledger(_ledger_file(settings, folder, top), warn))
        cleanup.callback(ledger.close)
        watcher = Watcher(folder, top, exclusion, state, ledger, warn)
        cleanup.callback(watcher.close)
        self._on_event(Notice(message=f"watching {folder}"))
        return watcher

    async def run(self, watcher: Watcher) -> NoReturn:
        while True:
            if shipment := await self._call(watcher.poll):
                await self._send(watcher, shipment)

    async def _send(self, watcher: Watcher, shipment: Shipment) -> None:
        try:
            source, removed = await self._transfer(shipment)
        except (RefusedError, UnsendableError):  # the second where the wire version cannot withdraw a file
            watcher.refuse(shipment)
        except TransferError:
            self._on_event(Notice(message=f"trying again in {format_time(watcher.fail(shipment))}"))
        else:
            self._warnings += map(str, removed.failures)
            unfinished = [*source.withdrawn, *removed.kept]
            with trio.CancelScope(shield=True):  # or a restart would send the batch again
                await self._call(lambda: watcher.succeed(shipment, unfinished, removed.gone))

    async def _transfer(self, shipment: Shipment) -> tuple[FileSource, Removed]:
        """A failure is announced last, so that whoever hears of it finds the folder without its markers."""
        settings, on_event = self._settings, self._on_event
        failures: list[Failed] = []

        def on_end(end: Done | Failed) -> None:
            failures.append(end) if isinstance(end, Failed) else on_event(end)

        source = FileSource(shipment.found, keep_going=True)
        try:
            async with preparing_removal(
                source, settings.remove_sent, on_event, shipment.seen_to_end
            ) as removal:
                with closing(source):
                    await send_source(settings, self._runtime, source, on_event, on_end)
                return source, await remove_sent(removal)
        finally:
            for failure in failures:
                on_event(failure)

    async def _call(self, blocking: Callable[[], _Result]) -> _Result:
        result = await trio.to_thread.run_sync(blocking)
        for warning in self._warnings:
            self._on_event(Notice(message=warning))
        self._warnings.clear()
        return result


def _ledger_file(settings: SendSettings, folder: Path, top: bytes) -> Path | None:
    """What went to one destination, or went unconfirmed, has not thereby gone to another.

    Where files are removed, the folder is its own ledger: one that is still there needs a fresh confirmation.
    """
    if settings.remove_sent or settings.discard:
        return None
    subject = repr((os.fsencode(folder.resolve()), top, settings.to, settings.one_way, *settings.copy_to))
    return state_folder(settings.state_dir) / f"watch-{blake3(subject.encode()).hexdigest(8)}.sqlite"
