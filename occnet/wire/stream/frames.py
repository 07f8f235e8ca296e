"""What a record holds: a run of frames, each a type and some numbers, and perhaps data."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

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


class Release(NamedTuple):
    """The sender will stay this far below every limit of a window, in all. Only for an end that knows it."""

    connection: int
    total: int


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
    latency_ms: int = (
        0  # in the flow's upper bits, which an exit that knows nothing of it sends back as they are
    )


class Acknowledgement(NamedTuple):
    """Which records of a lane's track have come."""

    lane: Lane
    ack: Ack


class Ping(NamedTuple):
    """Asks for any answer."""


class Goodbye(NamedTuple):
    """This end is stopping."""


class MaxRecordSize(NamedTuple):
    """From the entry: the largest record that crosses the chain in one piece. The latest holds."""

    size: int


class Census(NamedTuple):
    """One-way: how many datagrams or connections there have been, with the open connections as the gaps."""

    ack: Ack


ConnectionFrame = Data | Window | Release | Stop | Reset
Frame = ConnectionFrame | Fragment | Acknowledgement | Ping | Goodbye | MaxRecordSize | Census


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
    RELEASE = 12


# The frames that are nothing but numbers.
_PLAIN: dict[int, type[Window | Release | Stop | Ping | Goodbye | MaxRecordSize]] = {
    _Type.WINDOW: Window,
    _Type.RELEASE: Release,
    _Type.STOP: Stop,
    _Type.PING: Ping,
    _Type.GOODBYE: Goodbye,
    _Type.CEILING: MaxRecordSize,
}
_TYPE_OF = {kind: number for number, kind in _PLAIN.items()}

_LENGTH_SIZE = 2  # of a length below 16,384
_HIGHEST_OFFSET = 1 << 62
_FEW_HEADS, _MANY_HEADS = 12, 512  # numpy makes many for the price of those few


FLOWS = 1 << 32  # their numbers wrap around here


def room_for_fragment(space: int, fragment: Fragment) -> int:
    """How much of its data fits in `space` bytes."""
    return space - len(_fragment_head(fragment)) - _LENGTH_SIZE


def room_for_data(space: int, connection: int, offset: int) -> int:
    return space - len(pack_varints(_Type.DATA, connection, offset)) - _LENGTH_SIZE


def data_heads(connection: int, offset: int, length: int) -> Iterator[bytes]:
    """What opens each of a run of frames with so much data, for as long as their offsets have one width."""
    before, after, width = (
        pack_varints(_Type.DATA, connection),
        pack_varints(length),
        len(pack_varints(offset)),
    )
    offsets = range(offset, min(1 << 7 * width, _HIGHEST_OFFSET), length or _HIGHEST_OFFSET)
    for each in offsets[:_FEW_HEADS]:
        yield before + pack_varints(each) + after
    blank = np.frombuffer(before + b"\x80" * (width - 1) + b"\0" + after, np.uint8)
    while some := offsets[_FEW_HEADS : _FEW_HEADS + _MANY_HEADS]:
        heads, numbers = (
            np.tile(blank, (len(some), 1)),
            some.start + length * np.arange(len(some), dtype=np.int64),
        )
        digits = numbers[:, None] >> 7 * np.arange(width) & 0x7F
        heads[:, len(before) : len(before) + width] |= digits.astype(np.uint8)
        yield from heads.view(f"V{len(blank)}")[:, 0].tolist()
        offsets = offsets[_MANY_HEADS:]


def pack_frame(frame: Frame) -> bytes:
    match frame:
        case Data():
            connection, offset, data, is_last = frame
            return pack_varints(_Type.DATA + is_last, connection, offset, len(data)) + data
        case Fragment():
            return _fragment_head(frame) + pack_varints(len(frame.data)) + frame.data
        case Acknowledgement(lane, ack):
            return pack_varints(_Type.PROMPT_ACK + lane) + pack_ack(ack)
        case Census(ack):
            return pack_varints(_Type.CENSUS) + pack_ack(ack)
        case Reset():
            return pack_varints(_Type.RESET, *frame)
    return pack_varints(_TYPE_OF[type(frame)], *frame)


def pack_frames(*frames: Frame) -> bytes:
    return b"".join(map(pack_frame, frames))


def parse_frames(body: bytes) -> list[Frame]:
    reader = Reader(body, "the record")
    frames: list[Frame] = []
    while not reader.is_over:
        frames.append(_read_frame(reader.take(1)[0], reader))
    return frames


def parse_bodies(bodies: list[bytes]) -> tuple[list[Frame], int]:
    """The frames of all, and how many were malformed. Data that runs on through several is joined."""
    frames: list[Frame] = []
    malformed = at = 0
    while at < len(bodies):
        try:
            frames += parse_frames(bodies[at])
        except MalformedError:
            malformed += 1
        at += 1
        if at < len(bodies) and frames and isinstance(last := frames[-1], Data) and not last.is_last:
            frames[-1], at = _join_data(last, bodies, at)
    return frames, malformed


def _join_data(first: Data, bodies: list[bytes], start: int) -> tuple[Data, int]:
    """Comparing a body with the head that would continue the data costs far less than parsing it."""
    length, parts = len(first.data), [first.data]
    heads = data_heads(first.connection, first.offset + length, length)
    for at, head in zip(range(start, len(bodies)), heads, strict=False):
        part = (body := bodies[at]).removeprefix(head)
        if not len(body) > len(part) == length:
            break
        parts.append(part)
    return Data(first.connection, first.offset, b"".join(parts)), start + len(parts) - 1


def _fragment_head(fragment: Fragment) -> bytes:
    return pack_varints(_Type.FRAGMENT, fragment.latency_ms * FLOWS + fragment.flow, *fragment[1:5])


def _read_frame(kind: int, reader: Reader) -> Frame:
    if kind <= _Type.LAST_DATA:
        connection, offset, length = reader.varints(3)
        return Data(connection, offset, reader.take(length), kind == _Type.LAST_DATA)
    if kind == _Type.FRAGMENT:
        flow, number, sent_ms, size, offset, length = reader.varints(6)
        if not offset + length <= size <= MAX_DATAGRAM:
            raise MalformedError("the fragment lies outside its datagram")
        latency_ms, flow = divmod(flow, FLOWS)
        return Fragment(flow, number, sent_ms, size, offset, reader.take(length), latency_ms)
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
