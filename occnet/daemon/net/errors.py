"""What the kernel says against a connected UDP socket's packets, and the words for it.

By default Linux keeps quiet when an interface's queue drops a packet, or when a neighbour's hardware address
cannot be found. `ask_for_errors` makes it tell, through a queue that must then be read.
"""

import errno
import fcntl
import os
import socket
import struct
import termios
from contextlib import suppress
from typing import NamedTuple

_RECVERR = {socket.AF_INET: (socket.IPPROTO_IP, 11), socket.AF_INET6: (socket.IPPROTO_IPV6, 25)}
_EXTENDED_ERROR = struct.Struct("I12x")  # the errno; the address of whoever reports it follows
_ADDRESS_IN = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}
_MOST_AT_ONCE = 256

_WORDS = {
    errno.ECONNREFUSED: "nothing listens on that port",
    errno.ENOBUFS: "the interface's queue is full, so --rate is more than it can carry",
    errno.EPERM: "a firewall rule drops them",
    errno.ENODEV: "there is no such interface",
}
NO_NEIGHBOUR = "the next machine on the link does not answer ARP; a one-way link needs `ip neighbour add`"


class QueuedError(NamedTuple):
    """An error about a packet that the kernel had already taken."""

    number: int
    is_local: bool  # whether this machine reports it, so that the packet never left


def ask_for_errors(udp: socket.socket) -> None:
    for option in _RECVERR.values():  # an IPv6 socket may reach a mapped IPv4 address
        with suppress(OSError):
            udp.setsockopt(*option, 1)


def read_errors(udp: socket.socket) -> set[QueuedError]:
    reports = set()
    with suppress(OSError):
        for _ in range(_MOST_AT_ONCE):
            for level, kind, value in udp.recvmsg(0, 256, socket.MSG_ERRQUEUE)[1]:
                if (level, kind) == _RECVERR[udp.family]:
                    reporter = value[_EXTENDED_ERROR.size :][_ADDRESS_IN[udp.family]]
                    own = socket.inet_pton(udp.family, udp.getsockname()[0].partition("%")[0])
                    reports.add(QueuedError(_EXTENDED_ERROR.unpack_from(value)[0], reporter == own))
    return reports


def holds_packets(udp: socket.socket) -> bool:
    """Whether some that the kernel has taken are still in this machine."""
    try:
        return any(fcntl.ioctl(udp, termios.TIOCOUTQ, bytes(4)))
    except OSError:
        return False


def describe(number: int) -> str:
    return _WORDS.get(number) or os.strerror(number).lower()
