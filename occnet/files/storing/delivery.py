"""Gives a verified transfer's staged files their names.

First everything is decided, finished and made durable under its staged name. Only then does anything move,
each file by one rename, so no name ever stands for a partial file.
"""

import os
from contextlib import suppress
from itertools import zip_longest

from occnet.errors import StaleCopyError
from occnet.files.reading.scan import signature_of
from occnet.files.storing.partial import Partial
from occnet.files.storing.staging import Slot, Staging, differs
from occnet.files.storing.tree import Tree, sync_filesystem
from occnet.files.trouble import trouble, trying_to
from occnet.wire.manifest import Entry, EntryKind

# For more entries than this, syncing the whole filesystem is quicker than syncing each.
_FEW = 16


class Delivery:
    def __init__(
        self, staging: Staging, partial: Partial, tree: Tree, overwrite: bool, stream_size: int
    ) -> None:
        self._staging = staging
        self._partial = partial
        self._tree = tree
        self._overwrite = overwrite
        self._slots = [slot._replace(stop=min(slot.stop, stream_size)) for slot in staging.slots]
        self._few = len(self._slots) <= _FEW
        self._kept: set[bytes] = set()

    def prepare(self) -> None:
        for slot in self._slots:
            try:
                if slot.entry.kind == EntryKind.FOLDER:
                    continue
                if slot.existing and self._is_already_there(slot):
                    self._kept.add(slot.entry.path)
                elif slot.existing and not self._overwrite:
                    raise differs(slot.entry.path)
                else:
                    self._finish_staged(slot)
            except OSError as error:
                raise trouble("write", slot.entry.path, error) from None
        if not self._few:
            with trying_to("write", "the files"):
                sync_filesystem(self._partial.folder)

    def move_in(self) -> None:
        tree = self._tree
        for entry, staged_name, *_ in self._slots:
            try:
                if entry.kind == EntryKind.FOLDER:
                    tree.make_folder(entry.path, self._overwrite)
                elif entry.path not in self._kept:
                    tree.move_in(self._partial.folder, staged_name, entry.path, self._overwrite)
                elif entry.kind == EntryKind.FILE and self._overwrite:
                    self._refresh(entry)
            except OSError as error:
                raise trouble("write", entry.path, error) from None
        with trying_to("write", "the folders"):
            # Innermost first, since a folder's own mode may shut us out of it.
            for entry in (
                slot.entry for slot in reversed(self._slots) if slot.entry.kind == EntryKind.FOLDER
            ):
                _stamp(tree.folder(entry.path), entry)
                if self._few:
                    os.fsync(tree.folder(entry.path))
            (os.fsync if self._few else sync_filesystem)(tree.folder(b""))

    def _is_already_there(self, slot: Slot) -> bool:
        status = self._tree.status(slot.entry.path)
        if status is None or signature_of(status) != slot.existing:
            if self._partial.have.gaps(slot.start, slot.stop):
                raise StaleCopyError(f"{os.fsdecode(slot.entry.path)} changed at the receiver meanwhile")
            return False
        if slot.entry.kind == EntryKind.LINK:
            return True
        # What was skipped has been verified by the digest. What was sent has yet to be compared.
        read = self._staging.read
        return status.st_size == slot.stop - slot.start and all(
            sent == there
            for stretch in self._partial.have.within(slot.start, slot.stop)
            for sent, there in zip_longest(read(*stretch, staged=True), read(*stretch, staged=False))
        )

    def _finish_staged(self, slot: Slot) -> None:
        entry, folder = slot.entry, self._partial.folder
        if entry.kind == EntryKind.LINK:
            with suppress(FileNotFoundError):
                os.unlink(slot.staged_name, dir_fd=folder)
            os.symlink(entry.target, slot.staged_name, dir_fd=folder)
            os.utime(slot.staged_name, ns=(entry.mtime_ns,) * 2, dir_fd=folder, follow_symlinks=False)
            return
        for start, stop in self._partial.have.gaps(slot.start, slot.stop) if slot.existing else ():
            for data in self._staging.read(start, stop, staged=False):
                self._staging.write(start, memoryview(data))
                start += len(data)
        descriptor = self._staging.open_staged(slot)
        try:
            if entry.kind == EntryKind.FILE:
                _stamp(descriptor, entry)
            else:
                os.ftruncate(descriptor, slot.stop - slot.start)
            if self._few:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _refresh(self, entry: Entry) -> None:
        descriptor = self._tree.open_file(entry.path)
        try:
            _stamp(descriptor, entry)
        finally:
            os.close(descriptor)


def _stamp(descriptor: int, entry: Entry) -> None:
    # Some filesystems have no modes, and an existing folder may be someone else's.
    with suppress(PermissionError):
        os.fchmod(descriptor, entry.mode)
        os.utime(descriptor, ns=(entry.mtime_ns,) * 2)
