"""When datagrams left, by the kernel's stamps on loopback. It does not matter how late a test reads them."""

import socket
import struct

import numpy as np

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")


def stamping_socket(address=("127.0.0.1", 0)):
    inlet = socket.socket(type=socket.SOCK_DGRAM)
    inlet.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    inlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    inlet.settimeout(10)
    inlet.bind(address)
    return inlet


def read_stamped(inlet):
    data, ((_, _, stamp),), _, _ = inlet.recvmsg(65536, 64)
    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
    return data, seconds + nanoseconds / 1e9


def queue_lengths(times, sizes, rate):
    """What would be waiting after each arrival, at a link that carries exactly `rate` of `sizes` a second."""
    offered = np.cumsum(sizes)
    surplus = offered - (np.asarray(times) - times[0]) * rate
    return surplus - np.minimum.accumulate(surplus - sizes)
