"""The sockets of a UDP tunnel: one at the entry for all clients, and at the exit one for each client."""

import socket
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import trio

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.net.udp import UdpSocket, kernel_drops
from occnet.datagrams import Datagrams
from occnet.errors import TransferError
from occnet.limits import MAX_DATAGRAM, MAX_UDP_CLIENTS
from occnet.protocol.node import Context
from occnet.protocol.tunnel.datagrams import DatagramFlows, Delivery
from occnet.protocol.tunnel.diagnosis import warn
from occnet.wire.stream.frames import FLOWS

_LONGEST_READ = 1 << 16
_READS_IN_A_TURN = 1024
_RECEIVE_BUFFER = 1 << 20
_LOOKUP_INTERVAL = 10.0

_TOO_LARGE = f"dropping datagrams: a tunnel carries none of more than {MAX_DATAGRAM:,} bytes"
_FORGOTTEN = (
    f"dropping replies: their client has been forgotten, since more than {MAX_UDP_CLIENTS:,} others came"
)
_OVERFLOW = "dropping datagrams: they came faster than they could be read; raise net.core.rmem_max"


def _drop(context: Context, reason: str, message: str, count: int = 1) -> None:
    if count:
        context.drop(reason, count)
        context.counters.datagrams_lost += count
        warn(context, message, trio.current_time())


class ClientSocket:
    """The entry's socket. Each address that writes to it is a flow."""

    def __init__(
        self, sock: UdpSocket, flows: DatagramFlows, context: Context, wake: Callable[[], None]
    ) -> None:
        self._socket = sock
        self._flows = flows
        self._context = context
        self._wake = wake
        self._numbers: OrderedDict[Any, int] = OrderedDict()  # the least recently heard first
        self._peers: dict[int, Any] = {}
        self._next = self._overflowed = 0

    async def serve(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._socket.socket)
            now = trio.current_time()
            for data, peer in self._socket.read_in_order(_READS_IN_A_TURN):
                if len(data) > MAX_DATAGRAM:
                    _drop(self._context, "too_large", _TOO_LARGE)
                else:
                    self._flows.send(self._flow_of(peer), data, now)
            before, self._overflowed = self._overflowed, kernel_drops(self._socket.socket)
            _drop(self._context, "overflow", _OVERFLOW, max(0, self._overflowed - before))
            self._wake()

    def deliver(self) -> None:
        while self._flows.delivered:
            _, flow, data = self._flows.delivered.popleft()
            if peer := self._peers.get(flow):
                self._socket.answer(Datagrams.single(data, peer))
            else:
                _drop(self._context, "unknown_client", _FORGOTTEN)

    def _flow_of(self, peer: Any) -> int:
        if peer not in self._numbers:
            if len(self._numbers) >= MAX_UDP_CLIENTS:
                del self._peers[self._numbers.popitem(last=False)[1]]
            self._numbers[peer], self._peers[self._next] = self._next, peer
            self._next = (self._next + 1) % FLOWS
        self._numbers.move_to_end(peer)
        return self._numbers[peer]


@dataclass
class _Proxy:
    """Stands for one client, so that the server can tell them apart and answer each."""

    socket: socket.socket
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class ServerSockets:
    """The exit's sockets. One is closed when it has been idle for `timeout`, or to make room."""

    def __init__(
        self,
        target: Address,
        context: Context,
        nursery: trio.Nursery,
        wake: Callable[[], None],
        timeout: float,
    ) -> None:
        self._target = target
        self._resolved: Resolved | None = None
        self._context = context
        self._nursery = nursery
        self._wake = wake
        self._timeout = timeout
        self._proxies: OrderedDict[tuple[DatagramFlows, int], _Proxy] = OrderedDict()

    async def follow_name(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        self._resolved = (await resolve(self._target))[0]
        task_status.started()
        while True:
            await trio.sleep(_LOOKUP_INTERVAL)
            with suppress(TransferError):
                if self._resolved not in (found := await resolve(self._target)):
                    self._resolved = found[0]
                    for client in list(self._proxies):
                        self._proxies.pop(client).scope.cancel()

    def deliver(self, delivered: deque[Delivery], now: float) -> None:
        while delivered:
            flows, flow, data = delivered.popleft()
            try:
                proxy = self._proxies.get((flows, flow)) or self._open(flows, flow)
                self._proxies.move_to_end((flows, flow))
                proxy.scope.deadline = now + self._timeout
                try:
                    proxy.socket.send(data)
                except ConnectionRefusedError:  # about an earlier datagram
                    proxy.socket.send(data)
            except OSError as error:
                self._context.drop("undeliverable")
                self._complain(error, now)

    def _open(self, flows: DatagramFlows, flow: int) -> _Proxy:
        assert self._resolved, "follow_name has started"
        if len(self._proxies) >= MAX_UDP_CLIENTS:
            self._proxies.popitem(last=False)[1].scope.cancel()
        sock = socket.socket(self._resolved.family, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            sock.connect(self._resolved.sockaddr)
        except OSError:
            sock.close()
            raise
        proxy = self._proxies[flows, flow] = _Proxy(sock)
        self._nursery.start_soon(self._pass_replies, proxy, flows, flow)
        return proxy

    async def _pass_replies(self, proxy: _Proxy, flows: DatagramFlows, flow: int) -> None:
        overflowed = 0
        with proxy.socket, proxy.scope:
            while True:
                await trio.lowlevel.wait_readable(proxy.socket)
                now = trio.current_time()
                try:
                    for _ in range(_READS_IN_A_TURN):
                        if len(data := proxy.socket.recv(_LONGEST_READ)) > MAX_DATAGRAM:
                            _drop(self._context, "too_large", _TOO_LARGE)
                        elif not flows.is_mute:
                            flows.send(flow, data, now)
                            proxy.scope.deadline = now + self._timeout
                except BlockingIOError:
                    pass
                except OSError as error:
                    self._complain(error, now)
                if not flows.is_mute:
                    before, overflowed = overflowed, kernel_drops(proxy.socket)
                    _drop(self._context, "overflow", _OVERFLOW, max(0, overflowed - before))
                self._wake()
        if self._proxies.get((flows, flow)) is proxy:
            del self._proxies[flows, flow]

    def _complain(self, error: OSError, now: float) -> None:
        warn(self._context, f"cannot send to udp:{self._target}: {str(error.strerror).lower()}", now)
