"""What a one-way packet's header tells every node about time."""

import math

from occnet.datagrams import FRAME_OVERHEAD_IPV4
from occnet.wire.data import BlockHeader, LinkAssumptions

# A shorter silence may be a node upstream that is waiting for the processor, or a run of random losses.
_LEAST_SILENCE = 0.05
_PACKETS_OF_SILENCE = 30


def packets_per_second(assumptions: LinkAssumptions, packet_size: int) -> float:
    return (assumptions.rate or 0.0) / 8 / (packet_size + FRAME_OVERHEAD_IPV4)


def burst_of(header: BlockHeader, packet_size: int) -> int:
    """How many of a block's packets the expected outage takes."""
    assumptions = header.assumptions
    return math.ceil(assumptions.outage * packets_per_second(assumptions, packet_size) / header.depth)


def silence_of(header: BlockHeader, packet_size: int) -> float:
    """After this long without a packet of the block, no more are expected."""
    rate = max(1.0, packets_per_second(header.assumptions, packet_size))
    return max(_LEAST_SILENCE, _PACKETS_OF_SILENCE * header.depth / rate) + 2 * header.assumptions.outage
