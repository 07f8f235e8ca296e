"""Lays frames out in the bodies of records."""

from occnet.wire.stream.frames import Data, Frame, data_heads, pack_frame, room_for_data

# Less space than this is not worth a frame of data.
_LEAST_SPACE = 64


class RecordWriter:
    """Gathers frames into the bodies of about `most` records. It refuses none, so ask for `room` first."""

    def __init__(self, size: int, most: int) -> None:
        self.size = size
        self._most = most
        self._bodies: list[bytes] = []
        self._body = b""

    @property
    def room(self) -> int:
        return max(0, self._most - len(self._bodies))

    @property
    def is_empty(self) -> bool:
        return not (self._body or self._bodies)

    @property
    def space(self) -> int:
        return self.size - len(self._body)

    def add(self, frame: Frame) -> None:
        packed = pack_frame(frame)
        if len(packed) > self.space:
            self._end_record()
        self._body += packed
        if self.space < _LEAST_SPACE:
            self._end_record()

    def add_data(self, connection: int, offset: int, data: bytearray, is_last: bool, most: int) -> int:
        """Return how much of it went into at most so many records."""
        at, stop = 0, len(self._bodies) + most
        with memoryview(data) as view:
            while len(self._bodies) < stop:
                length = room_for_data(self.space, connection, offset + at)
                if len(data) - at <= length:
                    self.add(Data(connection, offset + at, bytes(view[at:]), is_last))
                    return len(data)
                count = 1 if self._body else min(stop - len(self._bodies), (len(data) - at - 1) // length)
                starts = range(at, at + count * length, length)
                run = zip(starts, data_heads(connection, offset + at, length), strict=False)
                frames = [head + view[start : start + length] for start, head in run]
                self._bodies += [self._body + frames[0], *frames[1:]]
                self._body, at = b"", at + len(frames) * length
        return at

    def finish(self) -> list[bytes]:
        self._end_record()
        return self._bodies

    def _end_record(self) -> None:
        if self._body:
            self._bodies.append(self._body)
            self._body = b""
