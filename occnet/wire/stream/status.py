"""What two neighbours tell each other of one tunnel. The same datagram serves both directions.

Like a file's feedback it is a snapshot, and it ends with the same report on the link.
"""

import math
import struct
from enum import IntEnum
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.data import MAX_REPORT_RATE, MIN_REPORT_RATE
from occnet.wire.feedback import HopState, LinkReport, TransferReport, pack_reports, parse_reports
from occnet.wire.header import PREFIX_SIZE
from occnet.wire.stream.acks import Ack, pack_ack, read_ack
from occnet.wire.stream.packets import BACKWARD, MAX_SPAN, Lane
from occnet.wire.varint import Reader, pack_section, pack_varints
from occnet.wire.versions import LATEST_VERSION

# Flags, the sequence number, and the link that is reported on.
_HEADER = struct.Struct(">Bx6xI")
_ASKS = 0x01

# A node that is not yet sure of an address answers no more bytes than came from it, so a probe may be padded.
_PADDED_SIZE = 224
_LEAST_SIZE = 56
_LARGEST_NUMBER = 1 << 40  # relays add round trips up

_NO_TRANSFER = TransferReport(0, 0, {}, 0, 0, (), b"").brief()


class Section(IntEnum):
    """The type that opens a section. Each holds one number, and an older node takes them all for padding."""

    RTT = 1  # ms
    LATENCY = 2  # ms
    REPORT_RATE = 3  # bits per second


class TunnelOutlook(NamedTuple):
    """What a node knows of the rest of the way to one end."""

    state: HopState = HopState.ANSWERING  # CLOSED: the way is a backup, and not in use
    link: int = 0  # the first one whose far end does not answer, or has not yet
    max_payload: int = 0xFFFF  # the largest datagram that crosses all links unfragmented
    rtt: float | None = None  # None if the node does not tell
    latency: float | None = None  # the entry's --latency, on the way to the entry

    def differs_from(self, other: "TunnelOutlook") -> bool:
        """The round trip does not count, since it always moves."""
        return self[:3] != other[:3] or self.latency != other.latency


class LaneReport(NamedTuple):
    """Which of a lane's symbols have come, and how many beyond the highest the node would take."""

    ack: Ack
    room: int


class Status(NamedTuple):
    """A parsed status."""

    backward: bool
    asks: bool  # for a status in return
    lanes: tuple[LaneReport, ...]
    outlook: TunnelOutlook
    link: int  # on which the neighbour sends
    link_report: LinkReport | None  # None until that has been heard
    report_rate: float | None = None  # what the neighbour's statuses are to keep to


def pack_status(status: Status, is_padded: bool = False) -> bytes:
    """What follows the prefix, but for the sequence number."""
    report, link_report = b"", status.link_report
    if link_report:
        report = next(pack_reports(LATEST_VERSION, lambda: link_report, _NO_TRANSFER))
    state, troubled, max_payload, rtt, latency = status.outlook
    numbers = {
        Section.RTT: rtt and 1000 * rtt,
        Section.LATENCY: latency and 1000 * latency,
        Section.REPORT_RATE: status.report_rate,
    }
    body = b"".join(
        [
            _HEADER.pack(status.backward * BACKWARD | status.asks * _ASKS, status.link),
            *(pack_ack(lane.ack) + pack_varints(lane.room) for lane in status.lanes),
            pack_varints(state, troubled, max_payload, len(report)),
            report,
            *(pack_section(kind, pack_varints(math.ceil(n))) for kind, n in numbers.items() if n is not None),
        ]
    )
    return body.ljust(_PADDED_SIZE if is_padded else _LEAST_SIZE, b"\0")


def parse_status(datagram: bytes) -> Status:
    """Takes the datagram without its tag."""
    reader = Reader(datagram, "the status", PREFIX_SIZE)
    flags, link = _HEADER.unpack(reader.take(_HEADER.size))
    lanes = tuple(LaneReport(read_ack(reader), min(MAX_SPAN, reader.varints(1)[0])) for _ in Lane)
    state, troubled, max_payload, size = reader.varints(4)
    if state > max(HopState) or troubled > 0xFF or max_payload > 0xFFFF:
        raise MalformedError("the status tells of an impossible way")
    report = parse_reports(LATEST_VERSION, bytes(PREFIX_SIZE) + reader.take(size))[0] if size else None
    numbers = _read_sections(reader)
    rtt, latency = (
        None if kind not in numbers else numbers[kind] / 1000 for kind in (Section.RTT, Section.LATENCY)
    )
    outlook = TunnelOutlook(HopState(state), troubled, max_payload, rtt, latency)
    rate = numbers.get(Section.REPORT_RATE)
    report_rate = rate and max(MIN_REPORT_RATE, min(MAX_REPORT_RATE, rate))
    return Status(bool(flags & BACKWARD), bool(flags & _ASKS), lanes, outlook, link, report, report_rate)


def _read_sections(reader: Reader) -> dict[int, int]:
    """They end where the padding begins."""
    numbers = {}
    while not reader.is_over and (kind := reader.varints(1)[0]):
        body = reader.take(reader.varints(1)[0])
        if kind <= max(Section):
            numbers[kind] = min(_LARGEST_NUMBER, Reader(body, "the status").varints(1)[0])
    return numbers
