"""The daemon at a tunnel's entry."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NoReturn

import trio

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.net.udp import UdpSocket
from occnet.daemon.runtime import OnEvent, Runtime, open_runtime
from occnet.daemon.send.clock import start_time_ns
from occnet.daemon.settings import EntrySettings
from occnet.daemon.tunnel.running import running, wait_for
from occnet.daemon.tunnel.services import parse_service
from occnet.daemon.tunnel.splice import prepare_socket, splice
from occnet.daemon.tunnel.stream import TunnelStream
from occnet.daemon.tunnel.udp import ClientSocket
from occnet.errors import TransferError, UsageError
from occnet.events import Listening
from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.connections import Connections
from occnet.protocol.tunnel.datagrams import DatagramFlows
from occnet.protocol.tunnel.diagnosis import NOTICE_INTERVAL
from occnet.protocol.tunnel.entry import EntryNode, EntrySpec, FeedbackEntry
from occnet.protocol.tunnel.one_way import OneWayEntry
from occnet.wire.stream.records import Transport

_BACKLOG = 4096
_PAUSE_AFTER_ERROR = 0.1


class Tunnel:
    """An open entry. Any number of streams share it."""

    def __init__(self, connections: Connections, runtime: Runtime) -> None:
        self._connections = connections
        self._runtime = runtime
        self._is_open = True

    async def open_stream(self) -> TunnelStream:
        """Return at once, without a round trip. If the exit refuses it, using the stream raises why."""
        await trio.lowlevel.checkpoint()
        if not self._is_open:
            raise trio.ClosedResourceError("this tunnel has been closed")
        connection = self._connections.open(trio.current_time())
        self._runtime.driver.wake()
        if connection is None:
            raise TransferError("the tunnel has reached its limit of connections")
        return TunnelStream(connection, self._runtime.driver.wake)


@asynccontextmanager
async def open_entry(settings: EntrySettings, on_event: OnEvent) -> AsyncIterator[Tunnel]:
    """A block that ends normally waits until the exit has all that was sent, or raises why it has not."""
    async with open_runtime(settings, "entry", on_event) as runtime:
        entry = _new_entry(settings, Transport.TCP, runtime)
        assert isinstance(entry.payload, Connections)
        tunnel = Tunnel(entry.payload, runtime)
        async with running(runtime, entry, entry, lambda now: None, on_event):
            try:
                yield tunnel
            finally:
                tunnel._is_open = False
            await wait_for(lambda: entry.is_flushed, NEVER)
            if entry.payload.undelivered:
                raise TransferError(
                    f"a closed stream's data may not have arrived: {entry.payload.undelivered}"
                )


async def run_entry(
    accept: str,
    settings: EntrySettings,
    on_event: OnEvent,
    *,
    task_status: trio.TaskStatus[Listening] = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    transport, address = parse_service(accept, "--accept", any_port=True)
    if transport == Transport.TCP and settings.latency is not None:
        raise UsageError("--latency is for udp: a TCP connection is always in order, and gives nothing up")
    async with open_runtime(settings, "entry", on_event) as runtime:
        local = (await resolve(address))[0]
        if not (local.is_loopback or settings.insecure):
            raise UsageError(
                f"anyone who can reach {address} could use the tunnel, and would need no key; "
                "accept on 127.0.0.1, or give --insecure"
            )
        entry = _new_entry(settings, transport, runtime)
        if isinstance(entry.payload, DatagramFlows):
            udp = UdpSocket(local.family, offload=False)
            with udp.socket:
                _bind(lambda: udp.listen(local.sockaddr), address)
                clients = ClientSocket(udp, entry.payload, runtime.context, runtime.driver.wake)
                async with running(runtime, entry, entry, lambda now: clients.deliver(), on_event):
                    runtime.announce(task_status, Address(*udp.socket.getsockname()[:2]))
                    await clients.serve()
        else:
            with socket.socket(local.family) as listener:
                _bind(lambda: _listen(listener, local), address)
                async with running(runtime, entry, entry, lambda now: None, on_event):
                    runtime.announce(task_status, Address(*listener.getsockname()[:2]))
                    await _accept(listener, entry.payload, runtime, settings.timeout)
    raise AssertionError("an entry runs until it is cancelled")


def _new_entry(settings: EntrySettings, transport: Transport, runtime: Runtime) -> EntryNode:
    context = runtime.context
    spec = EntrySpec(
        transport=transport,
        max_payload=context.first_payload(settings.mtu),
        rate=settings.rates or settings.rate,
        expected_loss=settings.expect_loss,
        latency=settings.latency,
        memory=settings.memory,
        timeout=settings.timeout,
    )
    if not settings.one_way:
        return FeedbackEntry(context, spec, trio.current_time())
    started_ms = start_time_ns(context.key, settings.state_dir, step=1_000_000) // 1_000_000
    return OneWayEntry(context, spec, started_ms, trio.current_time())


def _bind(bind: Callable[[], None], address: Address) -> None:
    try:
        bind()
    except OSError as error:
        raise TransferError(f"cannot listen on {address}: {str(error.strerror).lower()}") from None


def _listen(listener: socket.socket, local: Resolved) -> None:
    prepare_socket(listener, local.is_loopback)  # the accepted sockets inherit its options
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if local.family == socket.AF_INET6:
        listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    listener.bind(local.sockaddr)
    listener.listen(_BACKLOG)


async def _accept(
    listener: socket.socket, connections: Connections, runtime: Runtime, timeout: float
) -> None:
    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                while True:
                    sock, _ = listener.accept()
                    if connection := connections.open(trio.current_time()):
                        nursery.start_soon(splice, sock, connection, runtime.driver.wake, timeout)
                    else:
                        sock.close()
                        break
            except (BlockingIOError, ConnectionAbortedError):
                pass
            except OSError as error:  # most likely there is no descriptor to spare
                message = f"cannot accept a connection: {str(error.strerror).lower()}"
                runtime.context.notice("accept", message, trio.current_time(), NOTICE_INTERVAL)
                await trio.sleep(_PAUSE_AFTER_ERROR)
            runtime.driver.wake()
