"""The one loop that runs a protocol node on real sockets: read, step, send, wait.

`tempo` decides how long it waits.
"""

import selectors
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import trio

from occnet.daemon.net.downlink import Downlink, is_one_way
from occnet.daemon.net.outlet import Outlet
from occnet.daemon.net.udp import SOCKET_BUFFER, UdpSocket
from occnet.daemon.net.uplink import Uplink
from occnet.daemon.tempo import TIMER_RESOLUTION, Tempo
from occnet.datagrams import Datagrams, NextHopId
from occnet.netem.shim import Shim
from occnet.protocol.node import MAX_BATCH, NEVER, Node
from occnet.units import format_size

if TYPE_CHECKING:
    from occnet.daemon.recording import Recording

_SHIM_RESOLUTION = 0.0015

# What the kernel charges a socket for one full-sized datagram, and how much of the buffer a pause may fill.
_KERNEL_BYTES_PER_PACKET = 2304
_BUFFER_SHARE = 1 / 3

_OVERFLOW = (
    "dropping one-way data: the kernel's receive buffer overflowed while this node was busy or kept waiting; "
    "raise net.core.rmem_max, or lower the sender's --rate"
)
_SMALL_BUFFER = (
    "the kernel's receive buffer of {} overflows, which counts as loss on the link and may slow it; "
    "raise net.core.rmem_max"
)
_NOTICE_INTERVAL = 60.0
_FEW_PACKETS = 8  # no buffer that overflowed holds so few


class Driver:
    """Holds a node's sockets and shims: one of each upstream, and one of each for every next hop."""

    def __init__(self) -> None:
        self.uplink: Uplink | None = None
        self.downlinks: dict[NextHopId, Downlink] = {}
        self.shims: dict[NextHopId, Shim] = {}
        self.shim_back: Shim | None = None
        self.recording: Recording | None = None
        self._selector = selectors.DefaultSelector()
        self._waiting = trio.CancelScope()
        self._tempo = Tempo()
        self._kernel_drops = 0

    def listen_on(self, uplink: Uplink) -> None:
        self.uplink = uplink
        self._selector.register(uplink, selectors.EVENT_READ)

    def change_downstream_socket(self, old: UdpSocket | None, fresh: UdpSocket | None) -> None:
        if old:
            self._selector.unregister(old.socket)
        if fresh:
            self._selector.register(fresh.socket, selectors.EVENT_READ)

    def wake(self) -> None:
        """Call after changing the node from outside the loop."""
        self._waiting.cancel()

    async def run(self, node: Node, after_step: Callable[[float], bool], until: Callable[[], float]) -> None:
        """Step until `after_step` returns true. It is called no later than the time that `until` gives."""
        while True:
            self._tempo.begin_step(trio.current_time())
            drained = self._receive(node)
            sent = self._transmit(node, trio.current_time())
            if after_step(trio.current_time()):
                return
            now = trio.current_time()
            gathered_at = self._tempo.end_step(
                now, self._batch_size(), self._reserve(now), node.context.hurry_until
            )
            if not drained or sent >= MAX_BATCH:  # there is more where that came from
                await trio.lowlevel.checkpoint()
            elif gathered_at is not None:
                await self._pause_until(gathered_at)
            else:
                await self._wait_until(min(until(), self._deadline(node)))

    async def finish(self, node: Node, patience: float) -> None:
        """Send the node's last words, and let the shims and the downlinks send what they hold."""
        with trio.move_on_after(patience):
            self._transmit(node, trio.current_time())
            while any(shim.pending for shim in self._all_shims()) or self._is_sending():
                await trio.sleep(_SHIM_RESOLUTION)
                self._release(trio.current_time())

    def close(self) -> None:
        for downlink in self.downlinks.values():
            downlink.close()
        if self.uplink:
            self.uplink.close()
        self._selector.close()

    def _receive(self, node: Node) -> bool:
        """Return whether the sockets are empty."""
        drained = True
        for downlink in self.downlinks.values():
            batches, is_empty = downlink.drain()
            drained &= is_empty
            shim = self.shims.get(downlink.route.id)
            self._hand_over(node, batches if not shim or shim.is_up(trio.current_time()) else [])
        for batches, is_empty in self.uplink.drains() if self.uplink else ():
            drained &= is_empty
            self._hand_over(node, batches)
            if self.uplink and sum(len(batch.rows) for batch in batches) > _FEW_PACKETS:
                self._notice_overflow(node, self.uplink, batches)
        return drained

    def _hand_over(self, node: Node, batches: list[Datagrams]) -> None:
        # Read afterwards: a time before a packet's arrival would spoil the link's base delay.
        now = trio.current_time()
        for batch in batches:
            for whole in node.context.sizing.receive(batch, now):
                node.receive(whole, now)
                if self.recording and batch.peer in node.context.routes_back:
                    self.recording.note_arrived(whole, now)
            if node.context.is_neighbour(batch.peer):
                self._tempo.note(batch)

    def _notice_overflow(self, node: Node, uplink: Uplink, batches: list[Datagrams]) -> None:
        if not (heard := [batch for batch in batches if node.context.is_neighbour(batch.peer)]):
            return
        before, self._kernel_drops = self._kernel_drops, uplink.kernel_drops
        if self._kernel_drops > before and any(map(is_one_way, heard)):
            node.context.notice("overflow", _OVERFLOW, trio.current_time(), _NOTICE_INTERVAL)
        elif self._kernel_drops > before and uplink.receive_buffer < SOCKET_BUFFER:
            message = _SMALL_BUFFER.format(format_size(uplink.receive_buffer // 2))
            node.context.notice("small buffer", message, trio.current_time())

    def _transmit(self, node: Node, now: float) -> int:
        node.context.tick = self._tempo.tick
        for next_hop, downlink in self.downlinks.items():
            self._update_route(downlink, self.shims.get(next_hop), now)
        for outlet in self._return_outlets():
            self._update_route(outlet, self.shim_back, now)
        count, batches = 0, node.transmit(now)
        if self.recording and self.recording.sent and not self.shims:  # a shim keeps the record itself
            (downlink,) = self.downlinks.values()
            self.recording.note_sent(
                batches, now + (downlink.outlet.state.backlog if downlink.outlet else 0.0)
            )
        for batch in node.context.sizing.transmit(batches, now):
            count += len(batch.rows)
            self._tempo.note(batch)
            if not (shim := self.shims.get(batch.peer) if batch.is_downstream else self.shim_back):
                self._send(batch)
            elif batch.is_downstream and (picks := shim.sift(batch, now)) is not None:
                self.downlinks[batch.peer].send(batch, picks)
            else:
                shim.submit(batch, now)
        self._release(now)
        return count

    def _update_route(self, way: Downlink | Outlet, shim: Shim | None, now: float) -> None:
        route, queue = way.route, way.poll()
        allowance = shim.allowance(now) if shim else None
        allowance = MAX_BATCH if allowance is None else min(MAX_BATCH, allowance)
        route.allowance = 0 if queue.is_blocked else allowance
        route.step, route.ahead, route.free_at = self._tempo.tick, self._tempo.ahead, now + queue.backlog
        route.room = max(0.0, queue.lateness + max(route.step, route.ahead))
        route.spaces_up_to = 0.0 if shim else way.spaces_up_to

    def _release(self, now: float) -> None:
        for shim in self._all_shims():
            for batch in shim.release(now):
                self._send(batch)

    def _send(self, batch: Datagrams) -> None:
        if batch.is_downstream:
            self.downlinks[batch.peer].send(batch)
        elif self.uplink:
            self.uplink.send(batch)

    def _is_blocked(self) -> bool:
        return any(downlink.poll().is_blocked for downlink in self.downlinks.values())

    def _is_sending(self) -> bool:
        ways: list[Downlink | Outlet] = [*self.downlinks.values(), *self._return_outlets()]
        return sum(way.poll().packets for way in ways) > 0

    def _return_outlets(self) -> Iterable[Outlet]:
        return self.uplink.outlets.values() if self.uplink else ()

    def _all_shims(self) -> list[Shim]:
        return [*self.shims.values(), *([self.shim_back] if self.shim_back else [])]

    def _batch_size(self) -> float:
        """How many packets a pause may let gather."""
        fitting = (
            self.uplink.receive_buffer * _BUFFER_SHARE / _KERNEL_BYTES_PER_PACKET if self.uplink else NEVER
        )
        return min(MAX_BATCH, fitting)

    def _reserve(self, now: float) -> float | None:
        """A listening node's work waits for it in the kernel. A sender has only what is in its queues."""
        if self.shims or any(link.socket and not link.spaces_up_to for link in self.downlinks.values()):
            return None
        if self.uplink:
            return NEVER
        return max((link.route.free_at - now for link in self.downlinks.values()), default=0.0)

    def _deadline(self, node: Node) -> float:
        if self._is_blocked():
            return trio.current_time() + TIMER_RESOLUTION
        rest_ends = self.uplink.rests_until if self.uplink else NEVER
        return min(node.deadline(), node.context.sizing.deadline(), self._shim_deadline(), rest_ends)

    def _shim_deadline(self) -> float:
        if not (self.shims or self.shim_back):
            return NEVER
        deadlines = (shim.deadline() for shim in self._all_shims())
        return min((deadline for deadline in deadlines if deadline is not None), default=NEVER)

    async def _pause_until(self, end: float) -> None:
        """The node rests, but delayed packets still leave on time."""
        while (
            due := max(self._shim_deadline(), trio.current_time() + _SHIM_RESOLUTION)
        ) < end - TIMER_RESOLUTION:
            await trio.sleep_until(due)
            self._release(trio.current_time())
        await trio.sleep_until(end)

    async def _wait_until(self, deadline: float) -> None:
        if deadline <= trio.current_time():
            await trio.lowlevel.checkpoint()
            return
        with trio.CancelScope(deadline=deadline) as self._waiting:
            await trio.lowlevel.wait_readable(self._selector.fileno())  # type: ignore[attr-defined, unused-ignore]
