"""How a node says which numbers of a series it has: all below some number, but for a list of gaps."""

from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.varint import Reader, pack_varints


class Ack(NamedTuple):
    """Below `described`, what is in no gap has come. From `stop` on nothing has. The rest is not said."""

    stop: int = 0
    gaps: tuple[range, ...] = ()  # the lowest first
    described: int = 0


def pack_ack(ack: Ack) -> bytes:
    """The gaps are written from the highest down, each by its distance from the one before and its length."""
    numbers, edge = [ack.stop, ack.stop - ack.described, len(ack.gaps)], ack.described
    for gap in reversed(ack.gaps):
        numbers += edge - gap.stop, gap.stop - gap.start
        edge = gap.start
    return pack_varints(*numbers)


def read_ack(reader: Reader) -> Ack:
    stop, undescribed, count = reader.varints(3)
    edge, gaps = stop - undescribed, []
    numbers = iter(reader.varints(2 * count))
    for distance, length in zip(numbers, numbers, strict=True):
        gaps.append(range(edge - distance - length, edge - distance))
        edge -= distance + length
    if edge < 0:
        raise MalformedError("the acknowledgement reaches below zero")
    return Ack(stop, tuple(reversed(gaps)), stop - undescribed)
