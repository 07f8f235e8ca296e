"""Copies between a TCP socket and a connection through a tunnel, until both directions have ended.

A program must be able to trust an end of file. So the socket is set to reset its peer when it is closed, even
by the death of this process, and that is undone only once both directions have ended well.
"""

import fcntl
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress

import trio

from occnet.daemon.net.addresses import Resolved
from occnet.protocol.node import NEVER
from occnet.protocol.tunnel.connection import Connection, Direction

_MOST_AT_ONCE = 2 << 20

# What queues in the kernel delays all that the program says next, such as a keystroke that shares an ssh
# connection with a copy. A program's send buffer grows with the size of the segments, to 4 MiB on loopback.
_LOOPBACK_SEGMENT, _FIRST_RECEIVE_BUFFER = 7400, 64 << 10
# A program that does not read is not to look as if it did, or its connection would be lent a wide window.
_MOST_UNSENT = 256 << 10

# Bytes that came before a failure get this long to reach the program. They may be its only explanation.
_GRACE = 1.0
_DRAIN_POLL = 0.02


def reset_on_close(sock: socket.socket, resets: bool = True) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))


def prepare_socket(sock: socket.socket, is_loopback: bool) -> None:
    """Call before it connects or listens."""
    sock.setblocking(False)
    reset_on_close(sock)
    if is_loopback:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _LOOPBACK_SEGMENT)


def _is_on_this_machine(sock: socket.socket) -> bool:
    try:
        return Resolved(sock.family, sock.getpeername()).is_loopback
    except OSError:
        return False


async def splice(
    sock: socket.socket, connection: Connection, wake: Callable[[], None], timeout: float
) -> None:
    """Closes both, also when it is cancelled."""
    with sock:
        try:
            await _Splice(sock, connection, wake, timeout).run()
        finally:
            connection.abort()
            wake()


class _Splice:
    """The socket is a plain one, so that no other task runs between an error and its being noted."""

    def __init__(
        self, sock: socket.socket, connection: Connection, wake: Callable[[], None], timeout: float
    ) -> None:
        self._socket = sock
        self._connection = connection
        self._wake = wake
        self._timeout = timeout
        self._readable, self._writable = trio.lowlevel.ParkingLot(), trio.lowlevel.ParkingLot()
        self._scope = trio.CancelScope()
        self._has_sent_all = self._has_delivered_all = self._is_socket_broken = False
        self._receive_buffer = 0  # while the kernel chooses it

    async def run(self) -> None:
        sock, connection = self._socket, self._connection
        sock.setblocking(False)
        reset_on_close(sock)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if connection.direction == Direction.BOTH:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _MOST_UNSENT)
        if _is_on_this_machine(sock):  # from further away it has to cover a round trip
            self._set_receive_buffer(_FIRST_RECEIVE_BUFFER)
        connection.on_change = self._notice_change
        self._notice_change()
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._deliver)
                await self._forward()
        has_sent_all = self._has_sent_all or connection.direction == Direction.IN
        if has_sent_all and self._has_delivered_all and not self._is_socket_broken:
            reset_on_close(sock, resets=False)
            connection.close()
        elif not self._is_socket_broken:
            with trio.move_on_after(self._timeout if self._has_delivered_all else _GRACE), suppress(OSError):
                while any(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4))):  # noqa: ASYNC110
                    await trio.sleep(_DRAIN_POLL)

    def _notice_change(self) -> None:
        connection = self._connection
        if self._readable and (connection.is_readable or connection.is_closed):
            self._readable.unpark_all()
        if self._writable and (connection.writable or connection.is_cut_off):
            self._writable.unpark_all()
        if connection.failure and (self._has_delivered_all or not connection.incoming.is_complete):
            self._end_within(_GRACE)

    def _end_within(self, seconds: float) -> None:
        self._scope.deadline = min(self._scope.deadline, trio.current_time() + seconds)

    async def _forward(self) -> None:
        connection = self._connection
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            while not (connection.writable or connection.is_cut_off):
                await self._writable.park()
            try:
                data = self._socket.recv(min(_MOST_AT_ONCE, connection.writable or 1))
            except BlockingIOError:
                continue
            except OSError:
                self._is_socket_broken, data = True, b""
            if not data:
                break
            if connection.is_cut_off:
                return  # these bytes have nowhere to go, so the program will be reset
            if (
                0 < self._receive_buffer <= len(data) < connection.writable
            ):  # it was full, and still too little
                self._set_receive_buffer(2 * self._receive_buffer)
            connection.write(data)
            self._wake()
        # Once a write has taken the socket's error, a read finds what looks like an end of file.
        if self._is_socket_broken:
            self._scope.cancel()
        else:
            self._has_sent_all = True
            connection.finish()
            self._wake()

    def _set_receive_buffer(self, size: int) -> None:
        """It is never lowered: the kernel would drop what it had already made room for."""
        self._receive_buffer = size
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)

    async def _deliver(self) -> None:
        connection = self._connection
        try:
            while await self._deliver_some():
                if connection.is_readable:  # or it waits anyway
                    await trio.lowlevel.checkpoint()
            if connection.is_broken or connection.is_closed:
                self._scope.cancel()
                return
            self._socket.shutdown(socket.SHUT_WR)
        except OSError:
            self._is_socket_broken = True
            self._end_within(0.0 if self._has_sent_all else _GRACE)
            return
        self._has_delivered_all = True
        self._notice_change()
        # One-way, no client can end a connection whose server never hangs up.
        self._end_within(self._timeout if connection.direction == Direction.IN else NEVER)

    async def _deliver_some(self) -> bool:
        connection = self._connection
        while not (connection.is_readable or connection.is_closed):
            await self._readable.park()
        rest = data = memoryview(connection.read(_MOST_AT_ONCE))
        if connection.owes_window:
            self._wake()
        while rest:
            try:
                rest = rest[self._socket.send(rest, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
        return bool(data)
