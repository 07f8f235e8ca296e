"""The wire's parsers by themselves. With no node behind them, they get a thousand times as many runs."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from occnet.errors import MalformedError
from occnet.wire.data import BLOCK_HEADER, SHORTEST_DATAGRAM, parse_block_header
from occnet.wire.end_to_end.records import parse_records
from occnet.wire.feedback import parse_reports
from occnet.wire.probe import parse_probe
from occnet.wire.sizing import parse_sizing
from occnet.wire.stream.frames import parse_frames
from occnet.wire.stream.packets import parse_packets
from occnet.wire.stream.status import parse_status
from occnet.wire.versions import LATEST_VERSION


def _tunnel_packets(data: bytes) -> None:
    if len(data) >= SHORTEST_DATAGRAM:  # a node drops shorter ones unread
        parse_packets(np.frombuffer(data, np.uint8).reshape(1, -1), 64, 4)


_PARSERS: list[Callable[[bytes], object]] = [
    parse_frames,
    parse_status,
    _tunnel_packets,
    parse_probe,
    parse_sizing,
    lambda data: parse_reports(LATEST_VERSION, data),
    lambda data: parse_block_header(data[BLOCK_HEADER], False, outer=True),
    lambda data: parse_records(data, 0, 100),
]


def parsers(data: bytes) -> None:
    """The first byte chooses one."""
    with suppress(MalformedError):
        _PARSERS[sum(data[:1]) % len(_PARSERS)](data[1:])


def seeds_from(samples: list[bytes]) -> list[bytes]:
    return [bytes([index]) + sample for index in range(len(_PARSERS)) for sample in samples]
