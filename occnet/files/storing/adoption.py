"""Takes over the progress that attempts with another manifest have left, file by file.

Resume state is named after the whole stream, so changing one file gives a transfer a new folder. Staged bytes
of a file with the same path, size and time are probably still right, and are taken along. Digests are not, so
only what this attempt's sender vouches for is delivered.

Another stream counts as an *earlier attempt* if at least half of its files have their paths in ours. Its
state is used up and removed. Any other stream is someone else's, and so is one that is still open: from
those the bytes are copied.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from occnet.errors import MalformedError, TransferError
from occnet.files.disk import copy_at, open_to_read, read_at
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.partial import SPOOL, Partial, list_partials
from occnet.files.storing.staging import Staging
from occnet.limits import MAX_MANIFEST_BYTES
from occnet.wire.end_to_end.manifest import (
    EntryKind,
    have_same_manifest,
    manifest_matches,
    parse_manifest_at_start,
)

# Each one's manifest is read at the start of every transfer.
_MOST_VISITED = 16


class Adoption:
    """With `grown`, a file that has become longer is also taken to have kept its start."""

    def __init__(
        self, out: int, staging: Staging, layout: StreamLayout, grown: bool, progress: Callable[[], None]
    ) -> None:
        self._out, self._staging, self._partial, self._layout = out, staging, staging.areas.top, layout
        self._grown = grown
        self._progress = progress
        self._open_attempts: dict[bytes, int] = {}  # the length of each one's log when it was visited

    def take_over(self) -> None:
        found = sorted(list_partials(self._out), key=lambda each: -each[1].st_mtime_ns)
        others = [stream_id for stream_id, _ in found if stream_id != self._partial.stream_id]
        ours = {slot.entry.path: slot for slot in self._layout.filled} if others else {}
        for stream_id in others[:_MOST_VISITED]:
            # What cannot be taken over is sent again.
            with suppress(OSError, MalformedError, TransferError), self._visit(stream_id) as other:
                self._take_from(other, ours)

    def remove_dead_attempts(self) -> None:
        """A killed sender's transfer stays open until it times out. It has not stirred while ours ran.

        If it is alive after all, it finds its state gone, and has its sender try again.
        """
        for stream_id, log_size in self._open_attempts.items():
            with suppress(OSError, TransferError), self._visit(stream_id) as other:
                if other.lock() or (other.restartable and other.log_size == log_size):
                    other.remove()

    def _take_from(self, other: Partial, ours: dict[bytes, Slot]) -> None:
        theirs = [slot for slot in self._layout_of(other).filled if slot.entry.kind == EntryKind.FILE]
        pairs = [(old, ours[old.entry.path]) for old in theirs if old.entry.path in ours]
        is_earlier_attempt = bool(pairs) and 2 * len(pairs) >= len(theirs)
        # No sooner: a lock that is taken just to look would shut out a transfer that is about to resume.
        is_ours = is_earlier_attempt and other.lock()
        for old, new in pairs:
            if self._partial.dropped.within(new.start, new.stop):
                continue  # these may be the very bytes that spoilt the last attempt
            unchanged = (old.size, old.entry.mtime_ns) == (new.size, new.entry.mtime_ns)
            if (unchanged or (self._grown and new.size > old.size)) and (
                other.have.count(old.start, old.stop) > self._partial.have.count(new.start, new.stop)
            ):
                with suppress(FileNotFoundError):
                    self._take_file(other, old, new, is_ours and other.placed)
                self._progress()
        self._partial.flush()
        if is_ours:
            other.remove()
        elif is_earlier_attempt:
            self._open_attempts[other.stream_id] = other.log_size

    def _take_file(self, other: Partial, old: Slot, new: Slot, move: bool) -> None:
        partial, shift = self._partial, new.start - old.start
        stretches = other.have.within(old.start, old.stop)
        if move and self._staging.areas.of(new) is partial and not partial.have.within(new.start, new.stop):
            os.rename(old.staged_name, new.staged_name, src_dir_fd=other.folder, dst_dir_fd=partial.folder)
            for start, stop in stretches:
                partial.note_have(start + shift, stop + shift)
            return
        name, origin = (old.staged_name, old.start) if other.placed else (SPOOL, 0)
        with _reading(other, name) as source, self._staging.opened(new, "write") as target:
            for start, stop in stretches:
                for low, high in partial.have.gaps(start + shift, stop + shift):
                    there = low - shift - origin
                    for _ in copy_at(source, there, there + high - low, target, low - new.start):
                        self._progress()
                    partial.note_have(low, high)

    def _layout_of(self, other: Partial) -> StreamLayout:
        if have_same_manifest(other.stream_id, self._partial.stream_id):
            return self._layout
        with _reading(other, SPOOL) as spool:
            start = b"".join(read_at(spool, 0, min(MAX_MANIFEST_BYTES, other.have.reach(0))))
        entries, size = parse_manifest_at_start(start)
        if not manifest_matches(other.stream_id, start[:size]):
            raise MalformedError("the manifest has been damaged")
        return StreamLayout(entries, size)

    @contextmanager
    def _visit(self, stream_id: bytes) -> Iterator[Partial]:
        other = Partial(self._out, stream_id, visit=True)
        try:
            yield other
        finally:
            other.close()


@contextmanager
def _reading(other: Partial, name: bytes) -> Iterator[int]:
    descriptor = open_to_read(name, os.O_NOFOLLOW, other.folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
