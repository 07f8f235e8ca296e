"""What stands between a node's steps and a connected socket, and lets the packets out evenly.

A node makes several milliseconds of packets in one step, because a step is costly. Sent at once, they would
overflow a shallow queue. So each batch comes with a *spacing*, the time that one of its packets takes at the
link's rate, and a thread in C sends it in bursts of about a millisecond. Packets keep their order.

Two clocks say when the next burst is due. One keeps the rate, and may fall `CATCH_UP` behind real time: so
much lateness, of the node or of the thread, is made up, and any more is given up for good. The other keeps a
peak rate of a tenth more, so that the making up is gentle. A link that carries the rate therefore never has
more than `CATCH_UP` of our packets queued, and one that carries the peak rate never more than two bursts.

Where the C extension was not built, `PlainQueue` sends each batch whole.
"""

import errno
import socket
import struct
from collections import deque
from typing import NamedTuple, Protocol

from occnet.limits import MAX_DATAGRAM
from occnet.protocol.node import CATCH_UP

UDP_SEGMENT = 103  # Linux has it; the socket module does not name it

_MAX_SEGMENTS = 64
OFFLOAD_ERRORS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT)


class QueueState(NamedTuple):
    """A queue just now, and what has gone wrong since it was last polled."""

    packets: int = 0  # waiting
    size: int = 0  # bytes held
    is_blocked: bool = False  # whether the socket's buffer is full: the interface is slower than the node
    backlog: float = 0.0  # seconds until a further packet would leave
    lateness: float = CATCH_UP  # seconds that may still be made up; below zero when ahead of the rate
    refused: int = 0  # packets that the kernel would not take
    refusal: int = 0  # the errno of the latest of those
    error: int = 0  # the latest errno, which may be about a packet that has left


class SendQueue(Protocol):
    """For use from one thread."""

    def put(self, rows: memoryview, size: int, spacing: float, picks: memoryview | None = None, /) -> None:
        """Take datagrams of one size that lie back to back. With a spacing of 0 they leave together.

        `picks` are 64-bit positions. With them, only those rows are sent.
        """

    def poll(self) -> tuple[int, int, bool, float, float, int, int, int]:
        """The fields of a `QueueState`. A queue without a thread needs this call to move on."""

    def close(self) -> None:
        """Drop what is waiting. The socket must stay open until then."""


class PlainQueue:
    """Ignores spacing, and holds only what finds the socket's buffer full."""

    def __init__(self, connected: socket.socket, offload: bool) -> None:
        self._socket = connected
        self._largest_segment = MAX_DATAGRAM if offload else 0
        self._waiting: deque[tuple[memoryview, int]] = deque()
        self._refused = self._refusal = self._error = 0

    def put(self, rows: memoryview, size: int, spacing: float, picks: memoryview | None = None, /) -> None:
        if picks is not None:
            rows = memoryview(b"".join(rows[pick * size : (pick + 1) * size] for pick in picks))
        if rest := rows if self._waiting else self._send(rows, size):
            self._waiting.append((memoryview(bytes(rest)), size))

    def poll(self) -> QueueState:
        while self._waiting:
            rows, size = self._waiting.popleft()
            if rest := self._send(rows, size):
                self._waiting.appendleft((rest, size))
                break
        state = QueueState(
            packets=sum(len(rows) // size for rows, size in self._waiting),
            size=sum(len(rows) for rows, _ in self._waiting),
            is_blocked=bool(self._waiting),
            refused=self._refused,
            refusal=self._refusal,
            error=self._error,
        )
        self._refused = self._refusal = self._error = 0
        return state

    def close(self) -> None:
        self._waiting.clear()

    def _send(self, rows: memoryview, size: int) -> memoryview:
        """Return the rows that found the buffer full."""
        is_retry = False
        while rows:
            fitting = min(len(rows) // size, _MAX_SEGMENTS, MAX_DATAGRAM // size)
            joined = not is_retry and fitting > 1 and size <= self._largest_segment
            count = fitting if joined else 1
            offload = [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))] if joined else []
            try:
                self._socket.sendmsg((rows[: count * size],), offload)
            except BlockingIOError:
                break
            except OSError as error:
                if joined and error.errno in OFFLOAD_ERRORS:
                    self._largest_segment = size - 1
                    continue
                self._error = error.errno or 0
                # An ICMP error about an earlier datagram fails this one instead, so it gets another try.
                if error.errno == errno.ECONNREFUSED or not (is_retry or error.errno == errno.ENOBUFS):
                    is_retry = True
                    continue
                self._refused, self._refusal = self._refused + count, self._error
            rows, is_retry = rows[count * size :], False
        return rows


def can_segment(udp: socket.socket) -> bool:
    """Linux before 4.18 ignores the request that comes with a batch, and sends one huge datagram.

    It does refuse the socket option of the same name.
    """
    try:
        udp.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 0)
        return udp.getsockopt(socket.IPPROTO_UDP, UDP_SEGMENT) == 0
    except OSError:
        return False


def open_send_queue(connected: socket.socket, offload: bool) -> SendQueue:
    """The queue that keeps to the spacing, if that was built and can have its thread."""
    offload = offload and can_segment(connected)
    try:
        from occnet.daemon.net._send_queue import Queue

        return Queue(connected.fileno(), offload, CATCH_UP)
    except (ImportError, OSError):
        return PlainQueue(connected, offload)
