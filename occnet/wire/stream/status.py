"""What two neighbours tell each other of one tunnel. The same datagram serves both directions.

Like a file's feedback it is a snapshot, and it ends with the same report on the link.
"""

import struct
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.wire.feedback import HopState, LinkReport, TransferReport, pack_reports, parse_reports
from occnet.wire.header import PREFIX_SIZE
from occnet.wire.stream.acks import Ack, pack_ack, read_ack
from occnet.wire.stream.packets import BACKWARD, MAX_SPAN, Lane
from occnet.wire.varint import Reader, pack_varints
from occnet.wire.versions import LATEST_VERSION

# Flags, the sequence number, and the link that is reported on.
_HEADER = struct.Struct(">Bx6xI")
_ASKS = 0x01

# A node that is not yet sure of an address answers no more bytes than came from it, so a question pays.
_QUESTION_SIZE = 224
_LEAST_SIZE = 56

_NO_TRANSFER = TransferReport(0, 0, {}, 0, 0, (), b"").brief()


class TunnelOutlook(NamedTuple):
    """What a node knows of the rest of the way."""

    state: HopState = HopState.ANSWERING
    link: int = 0  # the first one whose far end does not answer
    max_payload: int = 0xFFFF  # the largest datagram that crosses all links unfragmented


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


def pack_status(status: Status) -> bytes:
    """What follows the prefix, but for the sequence number."""
    report, link_report = b"", status.link_report
    if link_report:
        report = next(pack_reports(LATEST_VERSION, lambda: link_report, _NO_TRANSFER))
    body = b"".join(
        [
            _HEADER.pack(status.backward * BACKWARD | status.asks * _ASKS, status.link),
            *(pack_ack(lane.ack) + pack_varints(lane.room) for lane in status.lanes),
            pack_varints(*status.outlook, len(report)),
            report,
        ]
    )
    return body.ljust(_QUESTION_SIZE if status.asks and not status.backward else _LEAST_SIZE, b"\0")


def parse_status(datagram: bytes) -> Status:
    """Takes the datagram without its tag."""
    reader = Reader(datagram, "the status", PREFIX_SIZE)
    flags, link = _HEADER.unpack(reader.take(_HEADER.size))
    lanes = tuple(LaneReport(read_ack(reader), min(MAX_SPAN, reader.varints(1)[0])) for _ in Lane)
    state, troubled, max_payload, size = reader.varints(4)
    if state > max(HopState) or troubled > 0xFF or max_payload > 0xFFFF:
        raise MalformedError("the status tells of an impossible way")
    report = parse_reports(LATEST_VERSION, bytes(PREFIX_SIZE) + reader.take(size))[0] if size else None
    outlook = TunnelOutlook(HopState(state), troubled, max_payload)
    return Status(bool(flags & BACKWARD), bool(flags & _ASKS), lanes, outlook, link, report)
