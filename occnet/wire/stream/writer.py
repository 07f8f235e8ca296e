"""Lays frames out in the bodies of records."""

from occnet.wire.stream.frames import Data, Frame, cut_data, pack_frame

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
        frames, taken = cut_data(connection, offset, data, self.space, self.size, most)
        if frames:
            self._bodies += [self._body + frames[0], *frames[1:]]
            self._body = b""
        if len(frames) == most:
            return taken
        self.add(Data(connection, offset + taken, bytes(data[taken:]), is_last))
        return len(data)

    def finish(self) -> list[bytes]:
        self._end_record()
        return self._bodies

    def _end_record(self) -> None:
        if self._body:
            self._bodies.append(self._body)
            self._body = b""
