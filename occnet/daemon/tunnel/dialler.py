"""Connects the exit to its server, in the order in which the clients connected to the entry.

Programs such as iperf3 tell their connections apart by that order. The system calls are made one after the
other without waiting for any to succeed, so a slow connect holds up no other.
"""

import errno
import os
import socket
from collections.abc import Callable

import trio

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.tunnel.splice import prepare_socket, splice
from occnet.errors import TransferError
from occnet.protocol.node import NEVER, Context
from occnet.protocol.tunnel.connection import Connection
from occnet.protocol.tunnel.diagnosis import warn
from occnet.wire.stream.frames import ResetCause

_LOOKUP_LASTS = 1.0
_NEXT_ADDRESS_AFTER = 0.25  # as RFC 8305 advises


class Dialler:
    """Gives each connection a socket to the server, and a task that copies between them."""

    def __init__(self, target: Address, context: Context, wake: Callable[[], None], timeout: float) -> None:
        self._target = target
        self._context = context
        self._wake = wake
        self._timeout = timeout
        self._addresses: list[Resolved] = []  # the one that last worked comes first
        self._failure = ""  # of the lookup
        self._lookup_due = 0.0

    async def start(self, connection: Connection, nursery: trio.Nursery) -> None:
        if connection.is_broken:
            connection.abort()
            return
        if trio.current_time() >= self._lookup_due:
            await self._look_up()
        addresses = list(self._addresses)
        try:
            sock = _dial_any(addresses) if addresses else None
        except OSError as error:
            self._refuse(connection, _describe(error))
            return
        if sock:
            await nursery.start(self._serve, connection, sock, addresses)
        else:
            self._refuse(connection, self._failure)

    async def _look_up(self) -> None:
        try:
            found = await resolve(self._target)
        except TransferError as error:
            found, self._failure = [], str(error)
        self._addresses = sorted(found, key=lambda each: each not in self._addresses[:1])
        self._lookup_due = trio.current_time() + _LOOKUP_LASTS

    async def _serve(
        self,
        connection: Connection,
        first: socket.socket,
        addresses: list[Resolved],
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        try:
            with first:
                task_status.started()
                with trio.fail_after(self._timeout):
                    sock = await self._complete(first, addresses)
        except (OSError, ValueError, trio.TooSlowError) as error:
            self._refuse(connection, _describe(error))
        else:
            await splice(sock, connection, self._wake, self._timeout)

    async def _complete(self, first: socket.socket, addresses: list[Resolved]) -> socket.socket:
        """If the first address fails or is slow, and there are others, trio races them all."""
        has_others = len(addresses) > 1
        with trio.move_on_after(_NEXT_ADDRESS_AFTER if has_others else NEVER):
            await trio.lowlevel.wait_writable(first)
            if not (code := first.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
                return socket.socket(fileno=first.detach())
            if not has_others:
                raise OSError(code, os.strerror(code))
        first.close()
        stream = await trio.open_tcp_stream(self._target.host, self._target.port)
        sock = socket.socket(fileno=stream.socket.detach())
        self._addresses.sort(key=lambda each: each.family != sock.family)
        return sock

    def _refuse(self, connection: Connection, reason: str) -> None:
        connection.abort(ResetCause.UNREACHABLE)
        warn(self._context, f"cannot connect to tcp:{self._target}: {reason}", trio.current_time())
        self._wake()


def _dial_any(addresses: list[Resolved]) -> socket.socket:
    """Takes off the list those that refuse at once, as one on this machine does."""
    while True:
        try:
            return _dial(addresses[0])
        except OSError:
            del addresses[0]
            if not addresses:
                raise


def _dial(address: Resolved) -> socket.socket:
    sock = socket.socket(address.family)
    try:
        prepare_socket(sock, address.is_loopback)
        code = sock.connect_ex(address.sockaddr)
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if code == errno.EINPROGRESS else code:
            raise OSError(code, os.strerror(code))
    except OSError:
        sock.close()
        raise
    return sock


def _describe(error: BaseException) -> str:
    """trio tries each of a name's addresses, and gives their errors as the cause of its own."""
    cause = error.__cause__ or error
    while isinstance(cause, BaseExceptionGroup):
        cause = cause.exceptions[0]
    if isinstance(cause, socket.gaierror):
        return str(cause.strerror).lower()
    return os.strerror(cause.errno).lower() if isinstance(cause, OSError) and cause.errno else "no answer"
