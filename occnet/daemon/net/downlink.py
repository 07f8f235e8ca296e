"""The way to one next hop. It follows the hop's name and route as they change.

A name may have several addresses. While the hop is silent they take turns, and the sockets to those already
tried stay open, because an answer may take longer than a turn. The first to be answered becomes the one in
use.

Nobody else will hear of one-way packets that never leave this machine, so the downlink logs why they did not.
"""

import errno
import socket
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import trio
from numpy.typing import NDArray

from occnet.daemon.net.addresses import Address, Resolved, resolve
from occnet.daemon.net.errors import (
    NO_NEIGHBOUR,
    QueuedError,
    ask_for_errors,
    describe,
    holds_packets,
    read_errors,
)
from occnet.daemon.net.outlet import Outlet
from occnet.daemon.net.send_queue import QueueState
from occnet.daemon.net.udp import UdpSocket
from occnet.datagrams import Datagrams
from occnet.errors import MalformedError, TransferError
from occnet.protocol.node import NEVER, Context, Route
from occnet.wire.header import PREFIX_SIZE, Prefix, parse_prefix

_CHECK_INTERVAL = 0.5
# While traffic flows, the name is looked up this often: a one-way node has no silence to go by.
_LOOKUP_INTERVAL = 3.0
# Linux gives up on a neighbour after three seconds.
_NEIGHBOUR_PATIENCE = 3.5
_NOTICE_INTERVAL = 60.0
_MAX_SOCKETS = 8
_NOT_ABOUT_THE_ADDRESS = (errno.ENOBUFS, errno.EMSGSIZE)

# A firewall or a NAT may have begun to drop this node's port, so a next hop that stays silent is tried from
# another, after twice as long each time.
_FIRST_NEW_PORT, _LATEST_NEW_PORT = 5.0, 60.0


@dataclass(eq=False)
class SendCounts:
    """What has become of the packets for one next hop."""

    name: str
    offered: int = 0  # to the kernel
    refused: int = 0  # those of them that never left this machine
    cause: str = ""  # why the latest did not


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
        self.tally = SendCounts(str(address))
        self.outlet: Outlet | None = None  # of that socket
        self._address = address
        self._offload = offload
        self._context = context
        self._on_socket = on_socket  # told of a socket that is about to close, or of a new one
        self._sockets: dict[Resolved, UdpSocket] = {}
        self._target: Resolved | None = None  # the address whose turn it is
        self._is_answered = False  # whether it has been, during this turn
        self._error: int | None = None
        self._one_way_until = -NEVER  # until when an error may be about a one-way packet
        self._queued = 0  # packets that were waiting at the last poll, or have been put in since
        self._passed = 0  # packets that are known to have left the machine
        self._used = trio.Event()
        route.name = str(address)

    async def connect(self) -> None:
        """Raises TransferError if the name does not resolve. A missing route is only loss."""
        self._use_first(await resolve(self._address))
        if not self.socket:
            self._notice(f"cannot send to {self.route.name} for now: {self.route.trouble}")

    async def maintain(self) -> None:
        looked_up, silent_since, silence_to_move = trio.current_time(), NEVER, _FIRST_NEW_PORT
        while True:
            await self._used.wait()
            await trio.sleep(_CHECK_INTERVAL)
            self._used = trio.Event()
            now = trio.current_time()
            error, self._error = self._error, None
            if not self.route.is_silent or error == errno.ECONNREFUSED:  # that has got through
                silent_since, silence_to_move = NEVER, _FIRST_NEW_PORT
            elif now >= (silent_since := min(silent_since, now)) + silence_to_move:
                silent_since, silence_to_move = now, min(_LATEST_NEW_PORT, 2 * silence_to_move)
                self._change_ports()
            troubled = not self.socket or error is not None or self.route.is_silent
            if troubled or now - looked_up >= _LOOKUP_INTERVAL:
                looked_up = now
                await self._look_again(troubled, merely_refused=error == errno.ECONNREFUSED)
            if self.outlet:
                self.outlet.read_mtu()

    def send(self, batch: Datagrams, picks: NDArray[np.int64] | None = None) -> None:
        """With `picks`, only those rows."""
        count, size = len(batch.rows if picks is None else picks), batch.rows.shape[1]
        if not (count and size):
            return
        self._used.set()
        if is_one_way(batch):
            self._one_way_until = trio.current_time() + _NEIGHBOUR_PATIENCE
        if self.outlet and self.outlet.put(batch, picks):
            self._queued += count
            return
        self.tally.offered += count
        if self.outlet:
            self._refuse("send_buffer_full", count, "the send queue is full, since the interface is too slow")
        else:
            self._refuse("no_route", count, self.route.trouble)

    @property
    def spaces_up_to(self) -> float:
        return self.outlet.spaces_up_to if self.outlet else 0.0

    def poll(self) -> QueueState:
        """Let the queue move on, and take note of how it stands."""
        state = self.outlet.poll() if self.outlet else QueueState()
        self.tally.offered += self._queued - state.packets
        self._queued = state.packets
        if state.error:
            self._note_error(state.error)
            self._refuse("refused_by_kernel", state.refused, describe(state.refusal))
        return state

    async def settle(self) -> None:
        """Wait until the last packets have left the machine, or the kernel has given them up."""
        with trio.move_on_after(_NEIGHBOUR_PATIENCE):
            while self.socket and holds_packets(self.socket.socket):  # noqa: ASYNC110 - no event tells
                await trio.sleep(0.002)
        self.drain()
        self._refuse("send_buffer_full", self.poll().packets, "the interface takes no more")

    def drain(self) -> tuple[list[Datagrams], bool]:
        """Read what the hop has answered, and say whether that was all."""
        batches, drained = [], True
        is_clear = not (self._carries_one_way and self.socket and holds_packets(self.socket.socket))
        for target, udp in self._sockets.items():
            for report in read_errors(udp.socket):
                if udp is self.socket:
                    self._take_report(report)
            answers, emptied = udp.drain(self.route.id)
            if answers and not self._is_answered:
                self._use(target)
                self._is_answered = True
            if udp.error and udp is self.socket:
                self._note_error(udp.error.errno or 0)
            udp.error = None
            batches += answers
            drained &= emptied
        if is_clear:
            self._passed = self.tally.offered - self.tally.refused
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

    def _change_ports(self) -> None:
        targets = list(self._sockets)
        self.close()
        self._use_first(sorted(targets, key=lambda target: target != self._target))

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
        self.socket, self.outlet, self._error = udp, Outlet(udp, self._offload, self.route), None

    def _open(self, target: Resolved) -> UdpSocket | None:
        udp = None
        try:
            udp = UdpSocket(target.family, self._offload)
            ask_for_errors(udp.socket)
            udp.tie_to(self._address.interface)
            udp.connect(target.sockaddr)
        except OSError as error:
            self.route.trouble = self._explain(error.errno or 0, target)
            if udp:
                udp.socket.close()
            return None
        return udp

    def _explain(self, number: int, target: Resolved) -> str:
        """Why a socket could not be opened."""
        if number == errno.EPERM and self._address.interface:
            return "before Linux 5.7, keeping to an interface needs CAP_NET_RAW"
        if number == errno.EINVAL and target.family == socket.AF_INET6:
            return "a link-local address needs its interface, as in [fe80::1%eth0]:9000"
        return describe(number)

    def _close_if_rerouted(self, target: Resolved) -> None:
        """Connecting fixes the source address, which the interface may since have lost, and the interface."""
        if target in self._sockets and (fresh := self._open(target)):
            with fresh.socket:
                if fresh.origin != self._sockets[target].origin:
                    self._close(target)

    def _close(self, target: Resolved) -> None:
        udp = self._sockets.pop(target)
        if udp is self.socket:
            self._close_queue()
        self._on_socket(udp, None)
        udp.socket.close()

    def _close_queue(self) -> None:
        if self.outlet:
            waiting, self._queued = self.poll().packets, 0
            self.outlet.close()
            self._context.drop("no_route", waiting)
        self.socket = self.outlet = None

    @property
    def _carries_one_way(self) -> bool:
        return trio.current_time() < self._one_way_until

    def _take_report(self, report: QueuedError) -> None:
        self._note_error(report.number)
        if not self._carries_one_way or report.number == errno.EMSGSIZE:
            return
        if report == QueuedError(errno.EHOSTUNREACH, is_local=True):
            # The kernel names only the last few that it had kept back.
            self._refuse("no_route", self.tally.offered - self.tally.refused - self._passed, NO_NEIGHBOUR)
        else:
            self._notice(f"one-way data is not reaching {self.route.name}: {describe(report.number)}")

    def _note_error(self, number: int) -> None:
        if number not in _NOT_ABOUT_THE_ADDRESS:
            self._error, self.route.trouble = number, describe(number)

    def _refuse(self, reason: str, count: int, words: str) -> None:
        self._context.drop(reason, count)
        if count:
            self.tally.refused += count
            self.tally.cause = words
            if self._carries_one_way:
                self._notice(f"dropping one-way data for {self.route.name}: {words}")

    def _notice(self, message: str) -> None:
        self._context.notice(message, message, trio.current_time(), _NOTICE_INTERVAL)


def glance(batch: Datagrams) -> Prefix | None:
    """What the first row says that it is. That proves nothing, but will do to choose a rest or a log line."""
    try:
        return parse_prefix(batch.rows[0, :PREFIX_SIZE].tobytes()) if len(batch.rows) else None
    except MalformedError:
        return None


def is_one_way(batch: Datagrams) -> bool:
    return bool((prefix := glance(batch)) and prefix.one_way)
