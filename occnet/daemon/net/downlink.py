"""The socket towards one next hop. It follows the hop's name and route as they change."""

import errno
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import trio

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.net.udp import UdpSocket
from occnet.datagrams import FRAME_OVERHEAD_IPV4, FRAME_OVERHEAD_IPV6, Bytes, Datagrams
from occnet.errors import TransferError
from occnet.protocol.node import Context, Route

_IP_MTU_DISCOVER, _IP_MTU, _IPV6_MTU = 10, 14, 24
_IP_PMTUDISC_DONT = 0

_CHECK_INTERVAL = 0.5
# While traffic flows, the name is looked up this often: a one-way node has no silence to go by.
_LOOKUP_INTERVAL = 3.0
_MAX_UNSENT_BATCHES = 1024


class Downlink:
    def __init__(
        self,
        address: Address,
        offload: bool,
        context: Context,
        route: Route,
        on_socket: Callable[[UdpSocket | None, UdpSocket | None], None],
    ) -> None:
        self.socket: UdpSocket | None = None
        self.route = route
        self._address = address
        self._offload = offload
        self._context = context
        self._on_socket = on_socket  # told the old socket and the new, before they change
        self._target: Resolved | None = None
        self._unsent: deque[Bytes] = deque()
        self._used = trio.Event()
        route.name = str(address)

    @property
    def is_blocked(self) -> bool:
        """Whether the socket's buffer is full: the interface is slower than the node."""
        return bool(self._unsent)

    async def connect(self) -> None:
        """Raises TransferError if the name does not resolve. A missing route is only loss."""
        for target in await resolve(self._address):
            if self._open(target):
                return

    async def maintain(self, awaits_answer: Callable[[float], bool]) -> None:
        looked_up = trio.current_time()
        while True:
            await self._used.wait()
            await trio.sleep(_CHECK_INTERVAL)
            self._used = trio.Event()
            now = trio.current_time()
            error = self._take_error()
            troubled = not self.socket or error is not None or awaits_answer(now)
            if troubled or now - looked_up >= _LOOKUP_INTERVAL:
                looked_up = now
                await self._look_again(troubled, merely_refused=error == errno.ECONNREFUSED)
            self._read_mtu()

    def send(self, batch: Datagrams) -> None:
        self._used.set()
        if not self.socket or len(self._unsent) >= _MAX_UNSENT_BATCHES:
            self._context.drop("send_buffer_full" if self.socket else "no_route", len(batch.rows))
            return
        sent = 0 if self._unsent else self.socket.send(batch.rows)
        if sent < len(batch.rows):
            self._unsent.append(batch.rows[sent:].copy())

    def flush(self) -> None:
        while self._unsent and self.socket:
            rows = self._unsent.popleft()
            if (sent := self.socket.send(rows)) < len(rows):
                self._unsent.appendleft(rows[sent:])
                return

    def close(self) -> None:
        self._replace(None)

    async def _look_again(self, troubled: bool, merely_refused: bool) -> None:
        try:
            targets = await resolve(self._address)
        except TransferError as error:
            self.route.trouble = str(error)
            return
        if self._target not in targets:
            self._open(targets[0])
        elif troubled and len(targets) > 1:
            self._open(targets[(targets.index(self._target) + 1) % len(targets)])
        elif troubled and not merely_refused:
            # Connecting fixes the source address, which the interface may since have lost.
            self._open(self._target, only_if_rerouted=True)

    def _open(self, target: Resolved, only_if_rerouted: bool = False) -> bool:
        route = self.route
        self._target = target
        fresh = None
        try:
            fresh = UdpSocket(target.family, self._offload)
            # Fragments are better than silence: ICMP that asks for smaller packets may never get back.
            fresh.try_option(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)
            fresh.socket.connect(target.sockaddr)
        except OSError as error:
            route.trouble = _describe(error)
            if fresh:
                fresh.socket.close()
            return False
        if (
            only_if_rerouted
            and self.socket
            and self.socket.socket.getsockname()[0] == fresh.socket.getsockname()[0]
        ):
            fresh.socket.close()
            self.socket.largest_segment = fresh.largest_segment
            return True
        self._replace(fresh)
        route.frame_overhead = (
            FRAME_OVERHEAD_IPV6 if target.family == socket.AF_INET6 else FRAME_OVERHEAD_IPV4
        )
        self._read_mtu()
        return True

    def _replace(self, fresh: UdpSocket | None) -> None:
        self._on_socket(self.socket, fresh)
        if self.socket:
            self.socket.socket.close()
        self.socket = fresh

    def _take_error(self) -> int | None:
        if not self.socket:
            return None
        error, self.socket.error = self.socket.error, None
        if error:
            self.route.trouble = _describe(error)
        return error.errno if error else None

    def _read_mtu(self) -> None:
        if self.socket:
            is_ipv6 = self.socket.socket.family == socket.AF_INET6
            option = (socket.IPPROTO_IPV6, _IPV6_MTU) if is_ipv6 else (socket.IPPROTO_IP, _IP_MTU)
            with suppress(OSError):
                self.route.max_payload = self.socket.socket.getsockopt(*option) - self.socket.headers


def _describe(error: OSError) -> str:
    return (
        "nothing listens on that port" if error.errno == errno.ECONNREFUSED else str(error.strerror).lower()
    )
