"""Runs a daemon until it ends or a signal stops it, and works out the exit status.

A signal cancels the daemon, which then tells the other end and reports the transfers that it cut. A failure
that has been reported as an event is not raised as well, so it is printed once.
"""

import signal
from collections.abc import Awaitable, Callable
from contextlib import closing

import trio

from occnet.cli.allocator import recycle_memory
from occnet.cli.display.reports import Display
from occnet.errors import TransferError
from occnet.events import Done, Event, Failed

Daemon = Callable[[Callable[[Event], None]], Awaitable[object]]


def serve(daemon: Daemon, report: Display, *, one_transfer: bool) -> int:
    with closing(report):
        return trio.run(_Service(report, one_transfer).run, daemon)


class _Service:
    """One daemon's run, beside the signals that may end it."""

    def __init__(self, report: Display, one_transfer: bool) -> None:
        self._report = report
        self._one_transfer = one_transfer
        self._scope = trio.CancelScope()
        self._watching = trio.Event()
        self._latest: Event | None = None
        self._cut_a_transfer = False

    async def run(self, daemon: Daemon) -> int:
        # The watcher is a system task, not a nursery's, so that the daemon's errors come out ungrouped.
        trio.lowlevel.spawn_system_task(self._watch_signals)
        trio.lowlevel.spawn_system_task(recycle_memory)
        await self._watching.wait()
        try:
            with self._scope:
                await daemon(self._on_event)
        except TransferError:
            if not (self._one_transfer and isinstance(self._latest, Failed)):
                raise
        if not self._one_transfer:
            return int(self._cut_a_transfer)
        if not isinstance(self._latest, Done | Failed):
            raise TransferError("interrupted before a transfer had finished")
        return int(isinstance(self._latest, Failed))

    def _on_event(self, event: Event) -> None:
        self._latest = event
        self._cut_a_transfer |= isinstance(event, Failed) and self._scope.cancel_called
        self._report.show(event)

    async def _watch_signals(self) -> None:
        stops = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            stops.append(signal.SIGHUP)
        with trio.open_signal_receiver(*stops) as signals:
            self._watching.set()
            async for _ in signals:
                self._scope.cancel()
