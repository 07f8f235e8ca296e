"""The daemon at a tunnel's exit."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import NoReturn

import trio

from occnet.daemon.runtime import OnEvent, Runtime, open_runtime
from occnet.daemon.settings import ExitSettings
from occnet.daemon.tunnel.dialler import Dialler
from occnet.daemon.tunnel.journal import TunnelJournal
from occnet.daemon.tunnel.running import running
from occnet.daemon.tunnel.services import parse_service
from occnet.daemon.tunnel.stream import TunnelStream
from occnet.daemon.tunnel.udp import ServerSockets
from occnet.events import Listening
from occnet.protocol.supervisor import Supervisor
from occnet.protocol.tunnel.connection import Connection
from occnet.protocol.tunnel.exit import Exit
from occnet.wire.stream.records import Transport


async def run_exit(
    connect: str,
    settings: ExitSettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    transport, target = parse_service(connect, "--connect")
    async with _open_exit(settings, transport, on_event) as (runtime, node):
        if transport == Transport.TCP:
            dialler = Dialler(target, runtime.context, runtime.driver.wake, settings.timeout)
            await _serve_connections(runtime, node, dialler.start, on_event, task_status)
        proxies = ServerSockets(
            target, runtime.context, runtime.nursery, runtime.driver.wake, settings.timeout
        )
        await runtime.nursery.start(proxies.follow_name)
        deliver = partial(proxies.deliver, node.delivered)
        async with running(runtime, node, Supervisor(node), deliver, on_event):
            runtime.announce(task_status)
            await trio.sleep_forever()
    raise AssertionError("an exit runs until it is cancelled")


async def serve_streams(
    handler: Callable[[TunnelStream], Awaitable[object]],
    settings: ExitSettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    async with _open_exit(settings, Transport.TCP, on_event) as (runtime, node):

        async def handle(connection: Connection, task_status: trio.TaskStatus[None]) -> None:
            task_status.started()
            try:
                async with TunnelStream(connection, runtime.driver.wake) as stream:
                    await handler(stream)
            except* trio.BrokenResourceError:
                pass  # A client that goes away must not end the server. Any other error does.

        await _serve_connections(
            runtime, node, lambda each, tasks: tasks.start(handle, each), on_event, task_status
        )


@asynccontextmanager
async def _open_exit(
    settings: ExitSettings, transport: Transport, on_event: OnEvent
) -> AsyncIterator[tuple[Runtime, Exit]]:
    async with open_runtime(settings, "exit", on_event) as runtime:
        context = runtime.context
        journal = TunnelJournal(context.key, settings.state_dir) if context.key else None
        if journal:
            runtime.nursery.start_soon(journal.keep_synced)
        yield (
            runtime,
            Exit(context, transport, journal, settings.memory, settings.timeout, settings.rate),
        )


async def _serve_connections(
    runtime: Runtime,
    node: Exit,
    start: Callable[[Connection, trio.Nursery], Awaitable[object]],
    on_event: OnEvent,
    task_status: trio.TaskStatus[Listening],
) -> NoReturn:
    arrived = trio.lowlevel.ParkingLot()

    def deliver(now: float) -> None:
        if node.accepted:
            arrived.unpark_all()

    async with running(runtime, node, Supervisor(node), deliver, on_event), trio.open_nursery() as nursery:
        runtime.announce(task_status)
        while True:
            while node.accepted:
                await start(node.accepted.popleft(), nursery)  # in turn, since trio runs tasks in any order
            await arrived.park()
    raise AssertionError("an exit runs until it is cancelled")
