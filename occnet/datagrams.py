"""The unit in which packets move between sockets, shims and the protocol."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

ETHERNET_HEADER = 14
USUAL_MTU = 1500
USUAL_FRAME = ETHERNET_HEADER + USUAL_MTU

# Ethernet, IP and UDP headers. A rate counts them, as tc does.
FRAME_OVERHEAD_IPV4 = ETHERNET_HEADER + 20 + 8
FRAME_OVERHEAD_IPV6 = ETHERNET_HEADER + 40 + 8


@dataclass(frozen=True, slots=True)
class NextHopId:
    """Names one of a node's next hops, to the protocol and to its driver alike."""

    index: int


class Datagrams(NamedTuple):
    """Datagrams of one length on one path, one to a row.

    `rows` may be a view of a buffer that its maker uses again: whoever keeps rows past the call that
    handed them over copies them.
    """

    rows: Bytes
    # The neighbour: a NextHopId, or else a previous hop's address, which only the driver can read.
    peer: Any
    # Whether the rows carry coded symbols. Schedules and records count only those.
    is_data: bool = False
    # Seconds from one row's departure to the next one's. With 0 they leave together.
    spacing: float = 0.0
    # If they have arrived in IP fragments, the UDP payload that would not have.
    unfragmented: int = 0

    @property
    def is_downstream(self) -> bool:
        """Whether they go to a next hop, or have come from one."""
        return isinstance(self.peer, NextHopId)

    @classmethod
    def single(cls, datagram: bytes | bytearray, peer: Any) -> "Datagrams":
        return cls(np.frombuffer(datagram, np.uint8).reshape(1, len(datagram)), peer)
