"""The way out to one neighbour, upstream or downstream: a connected socket behind its paced queue."""

import socket
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from occnet.daemon.net.addresses import Resolved
from occnet.daemon.net.send_queue import PlainQueue, QueueState, open_send_queue
from occnet.daemon.net.udp import UdpSocket
from occnet.datagrams import ETHERNET_HEADER, FRAME_OVERHEAD_IPV4, FRAME_OVERHEAD_IPV6, Datagrams
from occnet.protocol.node import MAX_BATCH, Route

_IP_MTU, _IPV6_MTU = 14, 24
_MAX_QUEUED_BYTES = 32 << 20

# Above these rates the processor is the limit, and whole batches cost it less. Loopback has no queue to
# overflow unless someone has put one there.
_FASTEST_SPACED = 1.5e9
_FASTEST_SPACED_ON_LOOPBACK = 250e6


class Outlet:
    """It tells the neighbour's `Route` what the socket knows. The socket must outlive it."""

    def __init__(self, udp: UdpSocket, offload: bool, route: Route) -> None:
        self.route = route
        self.state = QueueState()  # as of the latest `poll`
        self._udp = udp
        self._queue = open_send_queue(udp.socket, offload)
        peer = Resolved(udp.socket.family, udp.socket.getpeername())
        fastest = _FASTEST_SPACED_ON_LOOPBACK if peer.is_loopback else _FASTEST_SPACED
        # The highest rate at which it is worth keeping to a batch's spacing.
        self.spaces_up_to = 0.0 if isinstance(self._queue, PlainQueue) else fastest
        self._is_ipv6 = peer.family == socket.AF_INET6 and not peer.sockaddr[0].startswith("::ffff:")
        route.frame_overhead = FRAME_OVERHEAD_IPV6 if self._is_ipv6 else FRAME_OVERHEAD_IPV4
        self.read_mtu()

    def put(self, batch: Datagrams, picks: NDArray[np.int64] | None = None) -> bool:
        """With `picks`, only those rows. Return whether the queue had room."""
        has_room = self.state.size < _MAX_QUEUED_BYTES
        if has_room and batch.rows.size:
            rows = np.ascontiguousarray(batch.rows).reshape(-1).data
            positions = None if picks is None else np.ascontiguousarray(picks, np.int64).data
            self._queue.put(rows, batch.rows.shape[1], batch.spacing, positions)
        return has_room

    def poll(self) -> QueueState:
        """Let the queue move on, and take note of how it stands."""
        self.state = QueueState(*self._queue.poll())
        return self.state

    def read_mtu(self) -> None:
        option = (socket.IPPROTO_IPV6, _IPV6_MTU) if self._is_ipv6 else (socket.IPPROTO_IP, _IP_MTU)
        with suppress(OSError):
            mtu = self._udp.socket.getsockopt(*option)
            self.route.max_payload = mtu + ETHERNET_HEADER - self.route.frame_overhead

    def close(self) -> None:
        self._queue.close()
        self.route.spaces_up_to, self.route.allowance = 0.0, MAX_BATCH
