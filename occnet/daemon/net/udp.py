"""A non-blocking UDP socket that reads in batches, with Linux's receive offload where that works."""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from occnet.daemon.net.send_queue import OFFLOAD_ERRORS, UDP_SEGMENT, can_segment
from occnet.daemon.net.syscalls import LONGEST_READ, Run, read_runs
from occnet.datagrams import Bytes, Datagrams, NextHopId
from occnet.limits import MAX_DATAGRAM

# Linux has these; the socket module does not name them.
_UDP_GRO = 104
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_MEMINFO = 32, 33, 35, 55
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_RECVFRAGSIZE, _IPV6_RECVFRAGSIZE = 8, 10, 25, 77
_IP_PMTUDISC_DONT = 0
_MEMINFO = struct.Struct("9I")

_ANCILLARY_SIZE = 256
_ANSWERS_IN_A_BURST = 10
_LARGEST_SEGMENT = MAX_DATAGRAM // _ANSWERS_IN_A_BURST
SOCKET_BUFFER = 8 << 20

# A drain is bounded, to leave the node time for its other duties.
_DRAIN_BYTES = 6 << 20
_DRAIN_READS = 4096

_IP_AND_UDP_HEADERS = {socket.AF_INET: 20 + 8, socket.AF_INET6: 40 + 8}

Ancillary = tuple[tuple[int, int, bytes], ...]


def kernel_drops(sock: socket.socket) -> int:
    """How many datagrams have found its buffer full."""
    with suppress(OSError, struct.error):
        return int(_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[8])
    return 0


class UdpSocket:
    """It either listens and answers, or is connected and has a `SendQueue` to send for it."""

    def __init__(
        self, family: socket.AddressFamily, offload: bool, beside: "UdpSocket | None" = None
    ) -> None:
        """It shares the buffer of the one `beside` it, so only one of them can be drained at a time."""
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.error: OSError | None = None  # the latest; on UDP, an error is only loss
        # After `stamp_arrivals`: each batch of the latest drain, with the Unix time at which each row
        # arrived.
        self.stamped: list[tuple[Datagrams, NDArray[np.float64]]] = []
        self._stamps: memoryview[float] | None = None  # one for each read
        self._buffer: Bytes = beside._buffer if beside else np.empty(_DRAIN_BYTES + LONGEST_READ, np.uint8)
        for forced, plain in ((_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF)):
            if not self.try_option(socket.SOL_SOCKET, forced, SOCKET_BUFFER):
                self.try_option(socket.SOL_SOCKET, plain, SOCKET_BUFFER)
        self.receive_buffer = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._largest_segment = _LARGEST_SEGMENT if offload and can_segment(self.socket) else 0
        self.try_option(socket.IPPROTO_IP, _IP_RECVFRAGSIZE, 1)
        self.try_option(socket.IPPROTO_IPV6, _IPV6_RECVFRAGSIZE, 1)
        if offload:
            self.try_option(socket.IPPROTO_UDP, _UDP_GRO, 1)

    def try_option(self, level: int, option: int, value: int) -> bool:
        try:
            self.socket.setsockopt(level, option, value)
        except OSError:
            return False
        return True

    def stamp_arrivals(self) -> None:
        if self.try_option(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1):
            self._stamps = memoryview(bytearray(8 * _DRAIN_READS)).cast("d")

    def tie_to(self, interface: str | None) -> None:
        if interface:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())

    def listen(self, sockaddr: tuple[Any, ...]) -> None:
        """On a wildcard, also learn which address each datagram was written to, so as to answer from it."""
        wildcard = sockaddr[0] in ("0.0.0.0", "::")
        if self.socket.family == socket.AF_INET6:
            self.try_option(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self.try_option(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, wildcard)
        else:
            self.try_option(socket.IPPROTO_IP, _IP_PKTINFO, wildcard)
        self.socket.bind(sockaddr)

    def connect(self, sockaddr: tuple[Any, ...]) -> None:
        # Fragments are better than silence: ICMP that asks for smaller packets may never get back.
        self.try_option(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)
        self.socket.connect(sockaddr)

    def sockaddr_for(self, peer: Any) -> tuple[Any, ...]:
        """The address to which a peer that `drain` has named has written."""
        source, local = peer
        host, port, *_ = self.socket.getsockname()
        for level, _, value in local:
            host = socket.inet_ntop(
                self.socket.family, value[4:8] if level == socket.IPPROTO_IP else value[:16]
            )
        return host, port, *source[2:]

    @property
    def origin(self) -> tuple[str, bytes | None]:
        """The local address, and the interface that the socket is tied to: None if that is gone."""
        interface = None
        with suppress(OSError):
            interface = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16)
        return self.socket.getsockname()[0], interface

    @property
    def kernel_drops(self) -> int:
        return kernel_drops(self.socket)

    def drain(
        self, next_hop: NextHopId | None = None, local: Ancillary = (), most: int | None = None
    ) -> tuple[list[Datagrams], bool]:
        """Read what is waiting, sorted by peer and size, and say whether that was all.

        The peer is `next_hop`, or else the source and the local address, which a socket that is bound to one
        must be given. The rows are valid until the next call.
        """
        runs, error = read_runs(self.socket, self._buffer.data, most or _DRAIN_READS, self._stamps)
        if error not in (0, errno.EAGAIN):
            self.error = OSError(error, os.strerror(error))
        if not runs:
            return [], error == errno.EAGAIN
        groups: dict[tuple[Any, ...], list[list[int]]] = {}
        at = 0
        for size, count, ancillary, source in runs:
            segment, told, unfragmented = self._interpret(ancillary, size) if ancillary else (size, (), 0)
            local = told or local
            rest = size % segment if segment else 0  # the last of a coalesced batch may be shorter
            for length in [size] * count if rest or not size else [size * count]:
                _extend(groups.setdefault((source, local, segment, unfragmented), []), at, at + length - rest)
                at += length
                if rest:
                    _extend(groups.setdefault((source, local, rest, 0), []), at - rest, at)
        batches = self._batches(groups, next_hop)
        if self._stamps is not None:
            self.stamped = list(
                zip(batches, _stamps_by_row(runs, np.asarray(self._stamps), groups), strict=True)
            )
        return batches, error == errno.EAGAIN

    def read_in_order(self, most: int) -> Iterator[tuple[bytes, Any]]:
        """Datagrams one by one, each with a peer for `answer`. For a socket without offload."""
        for _ in range(most):
            try:
                data, ancillary, _, source = self.socket.recvmsg(LONGEST_READ, _ANCILLARY_SIZE)
            except OSError:
                return
            yield data, (source, self._interpret(ancillary, len(data))[1])

    def answer(self, batch: Datagrams) -> None:
        """Send to a peer that `drain` has named. What cannot go at once is lost, as on the link."""
        source, local = batch.peer
        rows, size = batch.rows.tobytes(), batch.rows.shape[1]
        at = 0
        for count in self._joined(len(batch.rows), size):
            offload = [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))] if count > 1 else []
            try:
                self.socket.sendmsg((rows[at : at + count * size],), [*local, *offload], 0, source)
            except OSError as error:
                self.error = error
                if offload and error.errno in OFFLOAD_ERRORS:
                    self._largest_segment = size - 1
                    self.answer(batch._replace(rows=batch.rows[at // size :]))
                    return
            at += count * size

    def _joined(self, count: int, size: int) -> list[int]:
        """How many datagrams go in each call."""
        most = _ANSWERS_IN_A_BURST if 0 < size <= self._largest_segment else 1
        return [min(most, count - start) for start in range(0, count, most)]

    def _interpret(self, ancillary: list[tuple[int, int, bytes]], size: int) -> tuple[int, Ancillary, int]:
        """The size of each datagram, what makes an answer leave from its address, and `unfragmented`."""
        segment, unfragmented = size, 0
        local: Ancillary = ()
        for level, kind, value in ancillary:
            if (level, kind) == (socket.IPPROTO_UDP, _UDP_GRO):
                segment = struct.unpack("i", value)[0]
            elif (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
                local = ((level, kind, bytes(4) + value[4:8] + bytes(4)),)
            elif (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
                local = ((level, kind, value[:16] + bytes(4)),)
            elif kind in (_IP_RECVFRAGSIZE, _IPV6_RECVFRAGSIZE):
                family = socket.AF_INET if level == socket.IPPROTO_IP else socket.AF_INET6
                unfragmented = max(0, struct.unpack("i", value)[0] - _IP_AND_UDP_HEADERS[family])
        return segment, local, unfragmented

    def _batches(
        self, groups: dict[tuple[Any, ...], list[list[int]]], next_hop: NextHopId | None
    ) -> list[Datagrams]:
        batches = []
        for (source, local, size, unfragmented), spans in groups.items():
            parts = [self._buffer[start:stop] for start, stop in spans]
            flat = parts[0] if len(parts) == 1 else np.concatenate(parts)
            rows = flat.reshape(-1, size) if size else flat.reshape(len(spans), 0)
            batches.append(Datagrams(rows, next_hop or (source, local), unfragmented=unfragmented))
        return batches


def _stamps_by_row(
    runs: list[Run], stamps: NDArray[np.float64], groups: dict[tuple[Any, ...], list[list[int]]]
) -> Iterator[NDArray[np.float64]]:
    ends = np.repeat([run[0] for run in runs], [run[1] for run in runs]).cumsum()
    for (_, _, size, _), spans in groups.items():
        starts = np.concatenate([np.arange(start, stop, size or 1) for start, stop in spans])
        yield stamps[ends.searchsorted(starts, "right")]


def _extend(spans: list[list[int]], start: int, stop: int) -> None:
    if spans and spans[-1][1] == start < stop:
        spans[-1][1] = stop
    else:
        spans.append([start, stop])
