"""Fills a block with compressed data, and chooses how hard to compress.

A block should be full, but nobody knows how small data gets before compressing it. So
the block is first filled with plain data, which is left as it is if it does not compress. Otherwise it is
compressed, and the room that this frees is filled in steps, each no larger than what is left. So a step
always fits, and the steps shrink geometrically until the block is full.
"""

import time
from typing import TYPE_CHECKING, NamedTuple

from occnet.files.reading.piece_builder import PieceBuilder
from occnet.files.reading.source import Source
from occnet.wire.end_to_end.compression import MAX_EXPANDED_BYTES, MAX_WINDOW_BYTES, DataForm
from occnet.wire.end_to_end.records import RESERVE

if TYPE_CHECKING:
    import zstandard


class _Rung(NamedTuple):
    """A level of zstd, and the bytes of text that it takes in a second on a modest server."""

    level: int
    speed: float


# The levels between these cost more for next to nothing.
_LADDER = (_Rung(16, 3.5e6), _Rung(9, 25e6), _Rung(6, 50e6), _Rung(3, 130e6), _Rung(1, 220e6))
# The compressor must outrun the line by this much, or the search for the line's rate would find its own.
_HEADROOM = 1.5
# A change of level ends the frame, and loses its history. So the level in use may eat into the headroom.
_LOYALTY = 1.2
_USUAL_RATIO = 4.0
_SHORTEST_TELLING = 64 << 10

_LEAST_SAVING = 0.02
# A block for a fast line is judged by samples, since even a failed try would cost speed.
_SAMPLES, _SAMPLE_SIZE = 16, 2 << 10
_SAMPLED_BELOW_LEVEL = 6
_SOURCE_SAMPLE_SIZE = 32 << 10

# For the frame's end, and for data that grows: zstd adds 3 bytes to each block that it cannot shrink.
_FRAME_MARGIN = 16
_LONGEST_STEP = 1 << 20


class Compressor:
    """It learns the data's ratio and the machine's speed as it goes.

    If the blocks will be expanded `in_order`, a frame runs on for as long as the level stays the same.
    """

    def __init__(self, in_order: bool) -> None:
        self._in_order = in_order
        self._running: tuple[int, zstandard.ZstdCompressionObj] | None = None  # a frame, and its level
        self._ratio = _USUAL_RATIO
        self._pace = 1.0  # this machine's speed with this data, over the ladder's

    def level_for(self, rate: float) -> int:
        """The strongest level that keeps a line of so many bits a second busy. 0 if none is a gain."""
        needed = _HEADROOM * rate / 8 / self._pace
        running = self._running and self._running[0]
        for level, speed in _LADDER:
            if speed * (_LOYALTY if level == running else 1) >= needed * self._ratio:
                return level
        # The line may then wait for the compressor, and still carry more than without.
        return _LADDER[-1].level if _LADDER[-1].speed >= needed else 0

    def fill(self, space: memoryview, size: int, builder: PieceBuilder, level: int) -> tuple[DataForm, int]:
        """`space` starts with `size` plain bytes. Return the form and the size of what it then holds."""
        # Imported here so that the daemons start sooner.
        import zstandard

        sample = space[:size] if level >= _SAMPLED_BELOW_LEVEL else _sample_of(space[:size])
        if len(zstandard.compress(sample, 1)) >= (1 - _LEAST_SAVING) * len(sample):
            return DataForm.PLAIN, size
        form, stream = self._frame_for(level, size, builder)
        frame, plain, step, seconds = bytearray(), 0, size, 0.0
        while True:
            started = time.thread_time()
            frame += stream.compress(space[:step]) + stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
            seconds += time.thread_time() - started
            if not plain and len(frame) + _FRAME_MARGIN >= size:
                return DataForm.PLAIN, size
            plain += step
            room = len(space) - len(frame) - builder.table_size - _FRAME_MARGIN
            room = min(room - (room >> 8), _LONGEST_STEP, MAX_EXPANDED_BYTES - plain)
            if builder.is_finished or room < 2 * RESERVE:
                break
            if not (step := builder.fill(space[:room])):
                break
        if form == DataForm.FRAME:
            frame += stream.flush()
        else:
            self._running = level, stream
        space[: len(frame)] = frame
        self._learn(level, plain, len(frame), seconds)
        return form, len(frame)

    def _frame_for(
        self, level: int, size: int, builder: PieceBuilder
    ) -> tuple[DataForm, "zstandard.ZstdCompressionObj"]:
        import zstandard

        running, self._running = self._running, None  # it cannot go on unless this block uses it
        if running and running[0] == level:
            return DataForm.FRAME_PART, running[1]
        form = DataForm.FRAME_START if self._in_order and not builder.has_ended else DataForm.FRAME
        # The tables are sized for the input, and clearing large ones would be most of a short frame's cost.
        expected = (
            MAX_WINDOW_BYTES if form == DataForm.FRAME_START else size if builder.is_finished else 8 * size
        )
        settings = zstandard.ZstdCompressionParameters.from_level(
            level, source_size=min(MAX_WINDOW_BYTES, expected)
        )
        return form, zstandard.ZstdCompressor(compression_params=settings).compressobj()

    def _learn(self, level: int, plain: int, packed: int, seconds: float) -> None:
        if plain >= _SHORTEST_TELLING and seconds > 0:
            pace = plain / seconds / next(rung.speed for rung in _LADDER if rung.level == level)
            # Geometric means, since a run of zeros is a thousand times as quick and as small.
            self._pace = (self._pace * pace) ** 0.5
            self._ratio = (self._ratio * plain / packed) ** 0.5


def expected_size(source: Source, compress: bool) -> int | None:
    """About how many bytes of blocks the stream will take, without its holes. None for a pipe."""
    import zstandard

    if source.stream_size is None:
        return None
    content = source.stream_size - source.manifest_size - source.hole_size
    if sample := compress and b"".join(source.samples(_SAMPLES, _SOURCE_SAMPLE_SIZE)):
        content = min(content, content * len(zstandard.compress(sample, 1)) // len(sample))
    return source.manifest_size + content


def _sample_of(data: memoryview) -> memoryview | bytes:
    if len(data) <= _SAMPLES * _SAMPLE_SIZE:
        return data
    stride = len(data) // _SAMPLES
    return b"".join(data[start : start + _SAMPLE_SIZE] for start in range(0, _SAMPLES * stride, stride))
