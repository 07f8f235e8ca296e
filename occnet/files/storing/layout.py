"""Where each entry of a manifest lies in the stream."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

from occnet.files.markers import is_marker
from occnet.wire.end_to_end.manifest import Entry, EntryKind

# Beyond any real stream, and within what the system calls take.
ENDLESS = 1 << 62


def stands_for_marker(entry: Entry) -> bool:
    """Such an entry is no file of the user's. It says that the sender will remove what is confirmed."""
    return entry.size == 1 and is_marker(entry.path)


@dataclass(slots=True, eq=False)
class Slot:
    """An entry and its stretch of the stream. A pipe's is endless until its last piece has come."""

    index: int
    entry: Entry
    start: int
    stop: int
    size: int
    staged_name: bytes
    folder: bytes  # the path of the one that it lies in


class StreamLayout:
    """The slots of one stream."""

    def __init__(self, entries: list[Entry], manifest_size: int) -> None:
        self.start = start = manifest_size
        self.slots: list[Slot] = []
        folders: dict[bytes, bytes] = {}  # so that each path is held once
        for index, entry in enumerate(entries):
            stop = ENDLESS if entry.kind == EntryKind.PIPE else start + entry.size
            folder = entry.path.rpartition(b"/")[0]
            self.slots.append(
                Slot(
                    index, entry, start, stop, stop - start, b"%d" % index, folders.setdefault(folder, folder)
                )
            )
            start = stop
        self.filled = [slot for slot in self.slots if slot.size]
        self.markers = {slot for slot in self.filled if stands_for_marker(slot.entry)}
        self._starts = [slot.start for slot in self.filled]

    @property
    def stop(self) -> int:
        return self.slots[-1].stop

    def slots_in(self, start: int, stop: int) -> list[Slot]:
        first = max(0, bisect_right(self._starts, start) - 1)
        return self.filled[first : bisect_left(self._starts, stop)] if start < stop else []

    def slot_before(self, position: int) -> Slot:
        """The one with the byte before `position`, which must be content."""
        return self.filled[bisect_left(self._starts, position) - 1]
