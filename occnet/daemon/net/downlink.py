"""The way to one next hop. It follows the hop's name and route as they change.

A name may have several addresses. While the hop is silent they take turns, and the sockets to those already
tried stay open, because an answer may take longer than a turn. The first to be answered becomes the one in
use.
"""

import errno
import os
import socket
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import trio

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.net.send_queue import PlainQueue, QueueState, SendQueue, open_send_queue
from occnet.daemon.net.udp import UdpSocket
from occnet.datagrams import FRAME_OVERHEAD_IPV4, FRAME_OVERHEAD_IPV6, Datagrams
from occnet.errors import TransferError
from occnet.protocol.node import Context, Route

_IP_MTU_DISCOVER, _IP_MTU, _IPV6_MTU = 10, 14, 24
_IP_PMTUDISC_DONT = 0

_CHECK_INTERVAL = 0.5
# While traffic flows, the name is looked up this often: a one-way node has no silence to go by.
_LOOKUP_INTERVAL = 3.0
_MAX_SOCKETS = 8
_MAX_QUEUED_BYTES = 32 << 20

# Above these rates the processor is the limit, and whole batches cost it less. Loopback has no queue to
# overflow unless someone has put one there.
_FASTEST_SPACED = 1.5e9
_FASTEST_SPACED_ON_LOOPBACK = 250e6


class Downlink:
    """Sends to one next hop, reads what it answers, and keeps its `Route` up to date."""

    def __init__(
        self,
        address: Address,
        offload: bool,
        context: Context,
        route: Route,
        on_socket: Callable[[UdpSocket | None, UdpSocket | None], None],
    ) -> None:
        self.socket: UdpSocket | None = None  # the one in use
        self.route = route
        self.state = QueueState()  # as of the latest `poll`
        self.spaces_up_to = 0.0  # the highest rate at which it is worth keeping to a batch's spacing
        self._address = address
        self._offload = offload
        self._context = context
        self._on_socket = on_socket  # told of a socket that is about to close, or of a new one
        self._sockets: dict[Resolved, UdpSocket] = {}
        self._target: Resolved | None = None  # the address whose turn it is
        self._is_answered = False  # whether it has been, during this turn
        self._queue: SendQueue | None = None
        self._error: int | None = None
        self._used = trio.Event()
        route.name = str(address)

    async def connect(self) -> None:
        """Raises TransferError if the name does not resolve. A missing route is only loss."""
        self._use_first(await resolve(self._address))

    async def maintain(self, awaits_answer: Callable[[float], bool]) -> None:
        looked_up = trio.current_time()
        while True:
            await self._used.wait()
            await trio.sleep(_CHECK_INTERVAL)
            self._used = trio.Event()
            now = trio.current_time()
            error, self._error = self._error, None
            troubled = not self.socket or error is not None or awaits_answer(now)
            if troubled or now - looked_up >= _LOOKUP_INTERVAL:
                looked_up = now
                await self._look_again(troubled, merely_refused=error == errno.ECONNREFUSED)
            self._read_mtu()

    def send(self, batch: Datagrams) -> None:
        self._used.set()
        count, size = batch.rows.shape
        if not self._queue or self.state.size >= _MAX_QUEUED_BYTES:
            self._context.drop("send_buffer_full" if self._queue else "no_route", count)
        elif count and size:
            self._queue.put(np.ascontiguousarray(batch.rows).reshape(-1).data, size, batch.spacing)

    def poll(self) -> QueueState:
        """Let the queue move on, and take note of how it stands."""
        self.state = state = QueueState(*self._queue.poll()) if self._queue else QueueState()
        if state.error:
            self._note_error(state.error)
            self._context.drop("refused_by_kernel", state.refused)
        return state

    def drain(self) -> tuple[list[Datagrams], bool]:
        """Read what the hop has answered, and say whether that was all."""
        batches, drained = [], True
        for target, udp in self._sockets.items():
            answers, emptied = udp.drain(self.route.id)
            if answers and not self._is_answered:
                self._use(target)
                self._is_answered = True
            if udp.error and udp is self.socket:
                self._note_error(udp.error.errno or 0)
            udp.error = None
            batches += answers
            drained &= emptied
        return batches, drained

    def close(self) -> None:
        for target in list(self._sockets):
            self._close(target)

    async def _look_again(self, troubled: bool, merely_refused: bool) -> None:
        self._is_answered &= not troubled
        try:
            targets = await resolve(self._address)
        except TransferError as error:
            self.route.trouble = str(error)
            return
        for stale in self._sockets.keys() - targets:
            self._close(stale)
        if self._target not in targets:
            self._use_first(targets)
        elif troubled and not self._is_answered:
            if not merely_refused:
                self._close_if_rerouted(self._target)
            turn = targets.index(self._target) + 1
            self._use_first(targets[turn:] + targets[:turn])

    def _use_first(self, targets: list[Resolved]) -> None:
        """The first that has a socket or can be given one."""
        self._is_answered = False
        for target in targets:
            if target not in self._sockets and (udp := self._open(target)):
                if len(self._sockets) >= _MAX_SOCKETS:
                    self._close(next(iter(self._sockets)))
                self._sockets[target] = udp
                self._on_socket(None, udp)
            if target in self._sockets:
                self._use(target)
                return

    def _use(self, target: Resolved) -> None:
        udp, self._target = self._sockets[target], target
        if udp is self.socket:
            return
        self._close_queue()
        self.socket, self._queue, self._error = udp, open_send_queue(udp.socket, self._offload), None
        fastest = _FASTEST_SPACED_ON_LOOPBACK if target.is_loopback else _FASTEST_SPACED
        self.spaces_up_to = 0.0 if isinstance(self._queue, PlainQueue) else fastest
        is_ipv6 = target.family == socket.AF_INET6
        self.route.frame_overhead = FRAME_OVERHEAD_IPV6 if is_ipv6 else FRAME_OVERHEAD_IPV4
        self._read_mtu()

    def _open(self, target: Resolved) -> UdpSocket | None:
        udp = None
        try:
            udp = UdpSocket(target.family, self._offload)
            # Fragments are better than silence: ICMP that asks for smaller packets may never get back.
            udp.try_option(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)
            udp.socket.connect(target.sockaddr)
        except OSError as error:
            self.route.trouble = _describe(error.errno or 0)
            if udp:
                udp.socket.close()
            return None
        return udp

    def _close_if_rerouted(self, target: Resolved) -> None:
        """Connecting fixes the source address, which the interface may since have lost."""
        if target in self._sockets and (fresh := self._open(target)):
            with fresh.socket:
                if fresh.socket.getsockname()[0] != self._sockets[target].socket.getsockname()[0]:
                    self._close(target)

    def _close(self, target: Resolved) -> None:
        udp = self._sockets.pop(target)
        if udp is self.socket:
            self._close_queue()
        self._on_socket(udp, None)
        udp.socket.close()

    def _close_queue(self) -> None:
        if self._queue:
            self._context.drop("no_route", self.poll().packets)
            self._queue.close()
        self.socket, self._queue, self.state = None, None, QueueState()

    def _note_error(self, number: int) -> None:
        self._error = number
        self.route.trouble = _describe(number)

    def _read_mtu(self) -> None:
        if self.socket:
            is_ipv6 = self.socket.socket.family == socket.AF_INET6
            option = (socket.IPPROTO_IPV6, _IPV6_MTU) if is_ipv6 else (socket.IPPROTO_IP, _IP_MTU)
            with suppress(OSError):
                self.route.max_payload = self.socket.socket.getsockopt(*option) - self.socket.headers


def _describe(number: int) -> str:
    return "nothing listens on that port" if number == errno.ECONNREFUSED else os.strerror(number).lower()
