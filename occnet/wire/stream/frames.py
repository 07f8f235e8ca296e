"""What a record holds: a run of frames, each a type and some numbers, and perhaps data."""

from enum import IntEnum
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.limits import MAX_DATAGRAM
from occnet.wire.stream.acks import Ack, pack_ack, read_ack
from occnet.wire.stream.packets import Lane
from occnet.wire.varint import Reader, pack_varints


class ResetCause(IntEnum):
    """Why a connection was reset."""

    ABORTED = 0
    UNREACHABLE = 1  # the exit could not connect
    TOO_MANY = 2


class Data(NamedTuple):
    """Bytes of a connection. Any frame for a new number opens one."""

    connection: int
    offset: int
    data: bytes
    is_last: bool = False


class Window(NamedTuple):
    """The other end may send up to this offset."""

    connection: int
    limit: int


class Stop(NamedTuple):
    """Nobody will read any more."""

    connection: int


class Reset(NamedTuple):
    """The connection has failed, after this many bytes."""

    connection: int
    size: int
    cause: ResetCause


class Fragment(NamedTuple):
    """A datagram, or a part of one."""

    flow: int  # stands for one client
    number: int
    sent_ms: int  # by the sending end's clock
    size: int  # of the whole
    offset: int
    data: bytes


class Acknowledgement(NamedTuple):
    """Which records of a lane's track have come."""

    lane: Lane
    ack: Ack


class Ping(NamedTuple):
    """Asks for any answer."""


class Goodbye(NamedTuple):
    """This end is stopping."""


class MaxRecordSize(NamedTuple):
    """From the entry: the largest record that crosses the chain in one piece. It only ever falls."""

    size: int


class Census(NamedTuple):
    """One-way: how many datagrams or connections there have been, with the open connections as the gaps."""

    ack: Ack


Frame = Data | Window | Stop | Reset | Fragment | Acknowledgement | Ping | Goodbye | MaxRecordSize | Census


class _Type(IntEnum):
    """The number that opens a frame."""

    DATA = 0
    LAST_DATA = 1
    WINDOW = 2
    STOP = 3
    RESET = 4
    FRAGMENT = 5
    PROMPT_ACK = 6
    BULK_ACK = 7
    PING = 8
    GOODBYE = 9
    CEILING = 10
    CENSUS = 11


# The frames that are nothing but numbers.
_PLAIN: dict[int, type[Window | Stop | Ping | Goodbye | MaxRecordSize]] = {
    _Type.WINDOW: Window,
    _Type.STOP: Stop,
    _Type.PING: Ping,
    _Type.GOODBYE: Goodbye,
    _Type.CEILING: MaxRecordSize,
}
_TYPE_OF = {kind: number for number, kind in _PLAIN.items()}

_LENGTH_SIZE = 2  # of a length below 16,384


def room_for_data(space: int, *numbers: int) -> int:
    """How much data a frame can have in `space` bytes, after these numbers."""
    return space - 1 - len(pack_varints(*numbers)) - _LENGTH_SIZE


def pack_frame(frame: Frame) -> bytes:
    match frame:
        case Data():
            connection, offset, data, is_last = frame
            return pack_varints(_Type.DATA + is_last, connection, offset, len(data)) + data
        case Fragment():
            return pack_varints(_Type.FRAGMENT, *frame[:-1], len(frame.data)) + frame.data
        case Acknowledgement(lane, ack):
            return pack_varints(_Type.PROMPT_ACK + lane) + pack_ack(ack)
        case Census(ack):
            return pack_varints(_Type.CENSUS) + pack_ack(ack)
        case Reset():
            return pack_varints(_Type.RESET, *frame)
    return pack_varints(_TYPE_OF[type(frame)], *frame)


def parse_frames(body: bytes) -> list[Frame]:
    reader = Reader(body, "the record")
    frames: list[Frame] = []
    while not reader.is_over:
        frames.append(_read_frame(reader.take(1)[0], reader))
    return frames


def _read_frame(kind: int, reader: Reader) -> Frame:
    if kind <= _Type.LAST_DATA:
        connection, offset, length = reader.varints(3)
        return Data(connection, offset, reader.take(length), kind == _Type.LAST_DATA)
    if kind == _Type.FRAGMENT:
        flow, number, sent_ms, size, offset, length = reader.varints(6)
        if not offset + length <= size <= MAX_DATAGRAM:
            raise MalformedError("the fragment lies outside its datagram")
        return Fragment(flow, number, sent_ms, size, offset, reader.take(length))
    if kind in (_Type.PROMPT_ACK, _Type.BULK_ACK):
        return Acknowledgement(Lane(kind - _Type.PROMPT_ACK), read_ack(reader))
    if kind == _Type.CENSUS:
        return Census(read_ack(reader))
    if kind == _Type.RESET:
        connection, size, cause = reader.varints(3)
        return Reset(connection, size, ResetCause(cause) if cause <= max(ResetCause) else ResetCause.ABORTED)
    if kind not in _PLAIN:
        raise MalformedError("the record has an unknown frame")
    return _PLAIN[kind](*reader.varints(len(_PLAIN[kind]._fields)))
