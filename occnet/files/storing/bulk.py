"""The short way for many small files: the same steps and checks, but with one call into C for each batch.

Each function does what goes smoothly, and leaves the rest untouched for the ordinary way, which takes one
file at a time and reports what is wrong. Without the C extension, that is every file.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import compress, groupby
from operator import attrgetter
from typing import NamedTuple

from blake3 import blake3

from occnet.files.disk import Buffer
from occnet.files.guard import State
from occnet.files.storing.filesystem.areas import Areas
from occnet.files.storing.filesystem.tree import Tree
from occnet.files.storing.layout import Slot

try:
    from occnet.files.storing import _bulk
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

# A batch is read back into memory, and shows no progress while it lasts.
_LARGEST_FILE = 64 << 10
_MOST_FILES = 256
_LATEST_TIME = 2**63 - 1


class WholeFile(NamedTuple):
    """A small file that has come in one piece, with the sender's digest of it."""

    slot: Slot
    data: Buffer
    digest: bytes


def create(files: Sequence[WholeFile], areas: Areas) -> set[Slot]:
    """Stage files with their modes and times, and return those that have been."""
    data = {slot: data for slot, data, _ in files if IS_BUILT and _is_ordinary(slot)}
    created: set[Slot] = set()
    for batch in _batches(data):
        items = tuple(
            [(slot.staged_name, slot.entry.mode, slot.entry.mtime_ns, data[slot]) for slot in batch]
        )
        answers = _bulk.create(areas.of(batch[0]).folder, items)
        created.update(compress(batch, answers))
    return created


class BulkDelivery:
    """Works on files that `create` has staged, and keeps in `states` when each was last known to be right."""

    def __init__(
        self, areas: Areas, tree: Tree, states: dict[Slot, State], progress: Callable[[], None]
    ) -> None:
        self._areas, self._tree, self._states, self._progress = areas, tree, states, progress

    def read_back(
        self, slots: Iterable[Slot], digests: Mapping[Slot, bytes], groups: Mapping[bytes, int | None]
    ) -> None:
        """Give a state to each file that has its digest, its mode, its time and its folder's group."""
        for batch in self._batches(slots):
            group = groups[batch[0].folder]
            gid = -1 if group is None else group
            items = tuple(
                [(s.staged_name, s.entry.mode, s.entry.mtime_ns, gid, bytearray(s.size)) for s in batch]
            )
            states = _bulk.read_back(self._areas.of(batch[0]).folder, items)
            for slot, item, state in zip(batch, items, states, strict=True):
                if state and blake3(item[-1]).digest() == digests[slot]:
                    self._states[slot] = state

    def rename(self, slots: Iterable[Slot], delivered: set[Slot]) -> Iterator[Slot]:
        """Move files to names that are free. Yields each that was not the same afterwards, at once."""
        states = self._states
        for batch in self._batches(slots):
            if (folder := self._folder_of(batch)) is None:
                continue
            start = _start_of_names(batch)
            items = tuple(
                [(slot.staged_name, states[slot], folder, slot.entry.path[start:]) for slot in batch]
            )
            for slot, state in zip(batch, _bulk.move(self._areas.of(batch[0]).folder, items), strict=True):
                if state:
                    delivered.add(slot)
                    if state[:-1] == states[slot][:-1]:
                        states[slot] = state
                    else:
                        yield slot

    def unchanged(self, slots: Iterable[Slot]) -> set[Slot]:
        """Those that have their names, and are still in their states."""
        found: set[Slot] = set()
        for batch in self._batches(slots):
            if (folder := self._folder_of(batch)) is not None:
                start = _start_of_names(batch)
                states = _bulk.look(folder, tuple([slot.entry.path[start:] for slot in batch]))
                found.update(
                    slot for slot, state in zip(batch, states, strict=True) if state == self._states[slot]
                )
        return found

    def _batches(self, slots: Iterable[Slot]) -> Iterator[list[Slot]]:
        self._tree.forget()
        for batch in _batches(slots):
            self._progress()
            yield batch

    def _folder_of(self, batch: list[Slot]) -> int | None:
        try:
            return self._tree.folder(batch[0].folder)
        except OSError:
            return None


def _is_ordinary(slot: Slot) -> bool:
    return slot.size <= _LARGEST_FILE and 0 <= slot.entry.mtime_ns <= _LATEST_TIME


def _batches(slots: Iterable[Slot]) -> Iterator[list[Slot]]:
    """Each has files of one folder, and so of one area."""
    for _, together in groupby(slots, attrgetter("folder")):
        run = list(together)
        for start in range(0, len(run), _MOST_FILES):
            yield run[start : start + _MOST_FILES]


def _start_of_names(batch: list[Slot]) -> int:
    return batch[0].entry.path.rfind(b"/") + 1
