"""The forms that a block's data can take, and their expansion within bounds.

One-way, any block may be lost, so each holds a zstd frame of its own. With feedback every block arrives, and
is stored in order. There one frame runs on through many blocks, so that each draws on those before it: on a
slow line, where blocks are short, that saves a further tenth.
"""

from enum import IntEnum
from typing import TYPE_CHECKING

from occnet.errors import MalformedError

if TYPE_CHECKING:
    import zstandard

MAX_EXPANDED_BYTES = 16 << 20  # of one block
MAX_WINDOW_BYTES = 2 << 20  # how far back a frame may refer, and so what a receiver keeps of it


class DataForm(IntEnum):
    """What a block's data is."""

    PLAIN = 0
    FRAME = 1
    FRAME_START = 2
    FRAME_PART = 3  # the next part of the frame that started last. Plain blocks may have come between


class Expander:
    """Expands one transfer's blocks, and remembers the frame that is running."""

    def __init__(self) -> None:
        self._running: zstandard.ZstdDecompressionReader | None = None
        self._input = _Input()

    def expand(self, data: memoryview, form: DataForm, size: int) -> memoryview:
        """`size` is what the block's table adds up to. No more is made, whatever the frame claims."""
        if form != DataForm.PLAIN:
            data = self._decompress(data, form, size)
        if len(data) != size:
            raise MalformedError("the block's data does not fit its table")
        return data

    def _decompress(self, data: memoryview, form: DataForm, size: int) -> memoryview:
        # Imported here so that the daemons start sooner.
        import zstandard

        if size > MAX_EXPANDED_BYTES:
            raise MalformedError("the block would expand beyond the limit")
        reader, self._running = self._running, None
        if form != DataForm.FRAME_PART:
            decompressor = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES)
            reader = decompressor.stream_reader(self._input)  # type: ignore[arg-type]
        if reader is None:
            raise MalformedError("the block continues a frame that has not started")
        self._input.waiting = bytes(data)
        try:
            plain = reader.read(size)
        except zstandard.ZstdError:
            raise MalformedError("the block's data does not expand") from None
        self._running = None if form == DataForm.FRAME else reader
        return memoryview(plain)


class _Input:
    """What the decompressor reads from: one block's data, and then nothing."""

    def __init__(self) -> None:
        self.waiting = b""

    def read(self, _: int) -> bytes:
        data, self.waiting = self.waiting, b""
        return data
