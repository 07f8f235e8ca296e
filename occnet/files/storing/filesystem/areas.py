"""Chooses where each entry is staged, so that one rename makes it what it would be if written in place.

A rename cannot leave its mount, and a file takes its group from the folder that it is made in. So a folder
under --out that is another mount, or that hands down another group, gets a staging *area* of its own: a
`Partial` in which only the files count. The log and the spool are always those of the area at the top.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from occnet.errors import TransferError
from occnet.files.storing.filesystem.attributes import group_handed_down
from occnet.files.storing.filesystem.tree import Tree
from occnet.files.storing.layout import Slot, StreamLayout
from occnet.files.storing.partial import Partial, remove_stale
from occnet.wire.end_to_end.manifest import PARTIAL_FOLDER, EntryKind

# Each holds three descriptors.
_MAX_AREAS = 64


class _Service(NamedTuple):
    """The area that serves a folder, and what its files are like."""

    area: Partial
    device: int
    group: int | None


class Areas:
    """Iterating gives them all, `top` first."""

    def __init__(self, top: Partial) -> None:
        self.top = top
        self.unserved: dict[bytes, str] = {}  # folders that no rename can reach, and why
        self.reserved: set[bytes] = set()  # the paths that the other areas take up
        self._others: list[Partial] = []
        self._elsewhere: dict[Slot, Partial] = {}

    def __iter__(self) -> Iterator[Partial]:
        return iter([self.top, *self._others])

    def of(self, slot: Slot) -> Partial:
        return self._elsewhere.get(slot, self.top)

    def assign(self, layout: StreamLayout, tree: Tree) -> None:
        if self._others:
            return
        status = os.fstat(tree.out)
        services: dict[bytes, _Service | None] = {
            b"": _Service(self.top, status.st_dev, group_handed_down(status))
        }
        for slot in layout.slots:
            if slot.entry.kind == EntryKind.FOLDER:
                path = slot.entry.path
                services[path] = self._serve(path, services[slot.folder], tree)
        for slot in layout.slots if self._others else ():
            if service := services[slot.folder]:
                self._elsewhere[slot] = service.area

    def _serve(self, path: bytes, inherited: _Service | None, tree: Tree) -> _Service | None:
        status = None
        with suppress(OSError):  # the survey looks at the same name next, and says what is wrong with it
            status = tree.status(path)
        if not (status and stat.S_ISDIR(status.st_mode)):
            return inherited
        if inherited and (inherited.device != status.st_dev or tree.mounts.is_mount_point(path)):
            inherited = None
        group = group_handed_down(status)
        if inherited and group in (None, inherited.group):
            return inherited
        try:
            return _Service(self._open(path, tree), status.st_dev, group)
        except (OSError, TransferError) as error:
            # Where only the group is at stake, delivery tries to change that, and warns if it cannot.
            if not inherited:
                reason = str(getattr(error, "strerror", None) or error).lower()
                self.unserved[path] = f"the receiver cannot write in {os.fsdecode(path)}: {reason}"
            return inherited

    def _open(self, path: bytes, tree: Tree) -> Partial:
        if len(self._others) >= _MAX_AREAS:
            raise TransferError(f"one transfer reaches at most {_MAX_AREAS} mounts")
        remove_stale(tree.folder(path))
        self._others.append(Partial(tree.folder(path), self.top.stream_id))
        self.reserved.add(path + b"/" + PARTIAL_FOLDER)
        return self._others[-1]
