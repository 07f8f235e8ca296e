"""What is already there under a transfer's names when its manifest arrives, and what may be reused of it."""

import os
import stat
import time
from collections.abc import Iterator

from occnet.errors import RefusedError
from occnet.files.disk import read_at
from occnet.files.guard import TICK_NS, State, state_of
from occnet.files.storing.filesystem.areas import Areas
from occnet.files.storing.filesystem.tree import Tree
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.refusals import Refusals
from occnet.files.trouble import trouble, trying_to
from occnet.ranges import RangeSet
from occnet.wire.end_to_end.manifest import Entry, EntryKind

# Finding out that a file of another size differs early on costs a further attempt, so small ones are sent.
_SHORTEST_COMMON_START = 128 << 10

SENDERS_OWN = "the receiver's folder is the sender's own, so --remove-sent would remove the only copy"


class Survey:
    """Refuses each name that has something in its way."""

    def __init__(self, layout: StreamLayout, tree: Tree, areas: Areas, refusals: Refusals) -> None:
        self.found: dict[Slot, State] = {}  # regular files, where files are to go
        self.irreplaceable: dict[Slot, RefusedError] = {}  # what may be the same, and had better be
        self._tree, self._areas = tree, areas
        self._began_ns = time.time_ns()
        self._removes_source = bool(layout.markers)
        # The folders that exist, each with the reason why nothing can be put in it, if there is one.
        self._folders: dict[bytes, str | None] = {b"": None}
        for slot in layout.slots:
            path = slot.entry.path
            if slot.folder not in self._folders or path in refusals:
                continue
            if slot in layout.markers:
                with trying_to("inspect", path):
                    if tree.status(path):
                        raise RefusedError(SENDERS_OWN)
                continue
            try:
                self._inspect(slot)
            except OSError as error:
                refusals.add(path, trouble("inspect", path, error))
            except RefusedError as error:
                refusals.add(path, error)

    def reusable(self, distrust: int, any_size: bool) -> RangeSet:
        """With `any_size`, also the start of a file that has grown or shrunk."""
        stretches = RangeSet()
        for slot, (_, size, _, _) in self.found.items():
            common = min(slot.entry.size, size)
            fits = size == slot.entry.size or (any_size and common >= _SHORTEST_COMMON_START)
            if fits and distrust < 1 + self.has_same_time(slot):
                stretches.add(slot.start, slot.start + common)
        return stretches

    def has_same_time(self, slot: Slot) -> bool:
        _, _, mtime_ns, _ = self.found[slot]
        return mtime_ns == slot.entry.mtime_ns

    def is_unchanged(self, slot: Slot, status: os.stat_result) -> bool:
        """A file that had only just been written may have been written again within the clock's tick."""
        return self.found.get(slot) == state_of(status) and status.st_ctime_ns < self._began_ns - TICK_NS

    def has_been_replaced(self, slot: Slot, tree: Tree) -> bool:
        """Whether someone else has put a file there since."""
        status, before = tree.status(slot.entry.path), self.found.get(slot)
        if status is None or not stat.S_ISREG(status.st_mode):
            return False
        return before is None or before[1:3] != (status.st_size, status.st_mtime_ns)

    def is_there(self, slot: Slot) -> bool:
        self._tree.forget()
        return self._tree.status(slot.entry.path) is not None

    def read(self, slot: Slot, start: int, stop: int) -> Iterator[bytes]:
        """Bytes that are gone are left out, which the digest then shows."""
        with trying_to("read", slot.entry.path), self._tree.file(slot.entry.path) as descriptor:
            if descriptor is not None:
                yield from read_at(descriptor, start - slot.start, stop - slot.start)

    def _inspect(self, slot: Slot) -> None:
        entry, tree = slot.entry, self._tree
        if entry.path in self._areas.reserved:
            raise _cannot_store(entry.path, "that name is the receiver's own")
        status = tree.existing(entry.path)
        alike = status is not None and may_be_the_same(entry, status, tree)
        if status and alike and entry.kind == EntryKind.FOLDER:
            self._folders[entry.path] = self._areas.unserved.get(entry.path) or _obstacle(
                entry.path, status, tree
            )
            return
        if status and not (alike or tree.policy.overwrite):
            raise differs(entry.path)
        obstacle = self._folders[slot.folder]
        if status and tree.mounts.is_mount_point(entry.path):
            if self._removes_source:
                raise _cannot_store(entry.path, "it is a mount point, and so may be the sender's only copy")
            obstacle = "it is a mount point, which cannot be replaced"
        if obstacle and not alike:
            raise _cannot_store(entry.path, obstacle)
        if obstacle:
            self.irreplaceable[slot] = _cannot_store(entry.path, obstacle)
        if status and stat.S_ISREG(status.st_mode) and entry.kind in (EntryKind.FILE, EntryKind.PIPE):
            self.found[slot] = state_of(status)


def differs(path: bytes) -> RefusedError:
    return RefusedError(
        f"{os.fsdecode(path)} exists and differs; the receiver needs --overwrite to replace it"
    )


def may_be_the_same(entry: Entry, status: os.stat_result, tree: Tree) -> bool:
    """Raises RefusedError if it is not, and not even --overwrite would replace it."""
    if stat.S_ISDIR(status.st_mode):
        if entry.kind != EntryKind.FOLDER:
            raise RefusedError(f"{os.fsdecode(entry.path)} exists as a folder, which is never replaced")
        return True
    if entry.kind == EntryKind.LINK:
        return stat.S_ISLNK(status.st_mode) and tree.target(entry.path) == entry.target
    if entry.kind == EntryKind.FILE:
        return stat.S_ISREG(status.st_mode) and status.st_size == entry.size
    return entry.kind == EntryKind.PIPE and stat.S_ISREG(status.st_mode)


def _cannot_store(path: bytes, why: str) -> RefusedError:
    return RefusedError(f"cannot store {os.fsdecode(path)}: {why}")


def _obstacle(path: bytes, status: os.stat_result, tree: Tree) -> str | None:
    parent, name = tree.place_of(path)
    # A read-only folder of our own is opened for the moment of delivery.
    if status.st_uid != os.geteuid() and not os.access(name, os.W_OK, dir_fd=parent, effective_ids=True):
        return f"the receiver may not write in {os.fsdecode(path)}"
    return None
