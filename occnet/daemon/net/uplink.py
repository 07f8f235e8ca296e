"""The sockets on which a node hears its previous hops, and answers them.

One socket listens. Each previous hop that has sent something authentic then gets a connected socket on the
same port, so the kernel keeps its datagrams apart from those of strangers. A flood of junk overflows only the
listening socket, which is read for a small share of the time. A tunnel's records go back through that
connected socket, with the same paced queue that a next hop has.
"""

import selectors
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import trio
from numpy.typing import NDArray

from occnet.daemon.net.addresses import Address, Resolved
from occnet.daemon.net.outlet import Outlet
from occnet.daemon.net.udp import UdpSocket
from occnet.datagrams import Datagrams
from occnet.protocol.node import NEVER, Context

# Further previous hops share the listening socket.
_MAX_CONNECTED = 32
# Longer than an idle link goes without a probe.
_CLOSE_AFTER, _REPLACE_AFTER = 15.0, 1.0

_JUNK_SHARE = 0.08  # of the node's time
_READS_AMONG_JUNK = 32

_INTERFACE_CHECK_INTERVAL = 0.5


class _Connection:
    """One previous hop's socket. It has none if there is no route back, as behind a data diode."""

    def __init__(self, udp: UdpSocket | None, now: float) -> None:
        self.udp = udp
        self.outlet: Outlet | None = None  # only for a tunnel, since it takes a thread
        self.last_heard = now


class Uplink:
    """It can be waited on as one descriptor. Raises OSError if it cannot listen."""

    def __init__(self, local: Resolved, interface: str | None, offload: bool, context: Context) -> None:
        self.outlets: dict[Any, Outlet] = {}  # by peer
        self.rests_until = NEVER  # when the listening socket is read again, after junk
        self._local = local
        self._interface = interface
        self._offload = offload
        self._context = context
        self._connections: dict[Any, _Connection] = {}
        self._is_stamping = self._has_junk = False
        self._past_drops = 0
        self._last_read = self._listener = self._open(local.sockaddr)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener.socket, selectors.EVENT_READ)
        self.address = Address(*self._listener.socket.getsockname()[:2])
        self.receive_buffer = self._listener.receive_buffer

    @property
    def kernel_drops(self) -> int:
        return self._past_drops + sum(udp.kernel_drops for udp in self._sockets())

    @property
    def stamped(self) -> list[tuple[Datagrams, NDArray[np.float64]]]:
        """Of the socket that was read last."""
        return self._last_read.stamped

    def fileno(self) -> int:
        return self._selector.fileno()  # type: ignore[attr-defined, no-any-return, unused-ignore]

    def stamp_arrivals(self) -> None:
        self._is_stamping = True
        self._listener.stamp_arrivals()

    def drains(self) -> Iterator[tuple[list[Datagrams], bool]]:
        """What each socket holds, and whether that was all. The node must take it before the next is read."""
        now = trio.current_time()
        if now >= self.rests_until:
            self.rests_until = NEVER
            self._selector.register(self._listener.socket, selectors.EVENT_READ)
        ready = [key.data for key, _ in self._selector.select(0)]
        for connection in filter(None, ready):
            connection.last_heard = now
        if None in ready:  # first, since it holds what came before a previous hop had its own
            yield from self._drain_listener()
        for peer, connection in list(self._connections.items()):
            if connection in ready and connection.udp:
                self._last_read = connection.udp
                yield connection.udp.drain(local=peer[1])
            elif now > connection.last_heard + _CLOSE_AFTER:
                self._disconnect(peer)

    def send(self, batch: Datagrams) -> None:
        connection = self._connections.get(batch.peer)
        if batch.is_data and connection and connection.udp and not connection.outlet:
            route = self._context.route_back(batch.peer)
            connection.outlet = self.outlets[batch.peer] = Outlet(connection.udp, self._offload, route)
        if not (connection and connection.outlet):
            self._listener.answer(batch)
        elif not connection.outlet.put(batch):
            self._context.drop("send_buffer_full", len(batch.rows))

    async def follow_interface(self) -> None:
        """A socket is tied to an interface's number, and one that is made again has a new number."""
        while self._interface:
            await trio.sleep(_INTERFACE_CHECK_INTERVAL)
            if (self._listener.origin[1] or b"").rstrip(b"\0") != self._interface.encode():
                try:
                    self._listen_again()
                except OSError as error:
                    message = f"cannot listen on {self._interface} for now: {str(error.strerror).lower()}"
                    self._context.notice(message, message, trio.current_time())

    def close(self) -> None:
        for peer in list(self._connections):
            self._disconnect(peer)
        self._listener.socket.close()
        self._selector.close()

    def _sockets(self) -> list[UdpSocket]:
        return [self._listener, *(each.udp for each in self._connections.values() if each.udp)]

    def _drain_listener(self) -> Iterator[tuple[list[Datagrams], bool]]:
        began, self._last_read = trio.current_time(), self._listener
        batches, is_empty = self._listener.drain(most=_READS_AMONG_JUNK if self._has_junk else None)
        yield batches, is_empty or self._has_junk
        now, junk = trio.current_time(), 0
        for batch in batches:
            if not self._context.is_neighbour(batch.peer):
                junk += len(batch.rows)
            elif connection := self._connections.get(batch.peer):
                connection.last_heard = now
            else:
                self._connect(batch.peer, now)
        self._has_junk = bool(junk)
        if junk:
            wasted = (now - began) * junk / sum(len(batch.rows) for batch in batches)
            self.rests_until = began + wasted / _JUNK_SHARE
            self._selector.unregister(self._listener.socket)

    def _open(self, sockaddr: tuple[Any, ...], beside: UdpSocket | None = None) -> UdpSocket:
        udp = UdpSocket(self._local.family, self._offload, beside)
        try:
            udp.tie_to(self._interface)
            udp.try_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, beside is not None)
            udp.listen(sockaddr)
        except OSError:
            udp.socket.close()
            raise
        if self._is_stamping:
            udp.stamp_arrivals()
        return udp

    def _connect(self, peer: Any, now: float) -> None:
        if len(self._connections) >= _MAX_CONNECTED:
            oldest = min(self._connections, key=lambda each: self._connections[each].last_heard)
            if now < self._connections[oldest].last_heard + _REPLACE_AFTER:
                return
            self._disconnect(oldest)
        connection = self._connections[peer] = _Connection(None, now)
        # The port is shared only for this moment, so that no other program can take it.
        self._listener.try_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        with suppress(OSError):
            udp = self._open(self._listener.sockaddr_for(peer), beside=self._listener)
            try:
                udp.connect(peer[0])
            except OSError:
                udp.socket.close()
            else:
                connection.udp = udp
                self._selector.register(udp.socket, selectors.EVENT_READ, connection)
        self._listener.try_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, False)

    def _disconnect(self, peer: Any) -> None:
        if outlet := self.outlets.pop(peer, None):
            outlet.close()
        if udp := self._connections.pop(peer).udp:
            self._past_drops += udp.kernel_drops
            self._selector.unregister(udp.socket)
            udp.socket.close()

    def _listen_again(self) -> None:
        host, _, *scope = self._local.sockaddr
        if scope and scope[1] and self._interface:  # a link-local address names the interface by number too
            scope[1] = socket.if_nametoindex(self._interface)
        fresh = self._open((host, self.address.port, *scope))
        for peer in list(self._connections):
            self._disconnect(peer)
        if self.rests_until == NEVER:
            self._selector.unregister(self._listener.socket)
        self._past_drops += self._listener.kernel_drops
        self._listener.socket.close()
        self._listener, self.rests_until = fresh, NEVER
        self._selector.register(fresh.socket, selectors.EVENT_READ)
        self._context.notice("listening", f"listening on {self._interface} again", trio.current_time(), 0.0)
