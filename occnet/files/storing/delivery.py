"""Gives verified files their names, and makes sure that it is those bytes which get them.

Verification has seen the right bytes go by, but other programs may have been at the disk since. So each file
is judged again here, by its digest, unless its guard or its unchanged state shows that nobody has touched it.

`prepare` decides everything, and finishes and syncs each file under its staged name. `move_in` then renames
each, with a look at its state just before and just after. Last, it looks at every name once more. A file that
was delivered and has since been taken away counts as delivered, since that is what collectors are for. One
that is there and wrong does not, and nor does one that was only found there and is gone.
"""

import errno
import os
import stat
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import zip_longest

from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError
from occnet.files.disk import copy_at, read_at, sync_filesystem, sync_if_possible, write_back
from occnet.files.guard import State, state_of
from occnet.files.storing.bulk import BulkDelivery
from occnet.files.storing.content import Content, changed_here
from occnet.files.storing.filesystem.attributes import Attributes, group_handed_down, make_folder
from occnet.files.storing.filesystem.tree import APPEARED, Tree
from occnet.files.storing.filesystem.volume import has_true_ctime
from occnet.files.storing.layout import Slot
from occnet.files.storing.refusals import Refusals
from occnet.files.storing.survey import differs, may_be_the_same
from occnet.files.trouble import trouble, trying_to
from occnet.wire.end_to_end.manifest import PERMISSIONS, Entry, EntryKind

# For more entries than this, syncing the whole filesystem is quicker than syncing each.
_FEW = 16

_NOTHING = blake3().digest()


class Delivery:
    """An entry that cannot be delivered goes to `refusals`, which decides whether it stops the others."""

    def __init__(
        self, content: Content, tree: Tree, slots: list[Slot], digests: dict[Slot, bytes], refusals: Refusals
    ) -> None:
        self.slots = slots  # those that have not failed
        self.attributes = Attributes()
        self._content, self._partial, self._areas = content, content.partial, content.staging.areas
        self._tree, self._policy = tree, tree.policy
        self._digests = digests
        self._refusals = refusals
        # Syncing a whole filesystem does not reach the program behind a FUSE mount.
        self._syncs_each = len(slots) <= _FEW or any(tree.mounts.is_fuse(area.folder) for area in self._areas)
        self._has_true_ctime = cache(has_true_ctime)
        self._states: dict[Slot, State] = {}  # of each file or link, when it was last known to be right
        self._bulk = BulkDelivery(self._areas, tree, self._states, content.progress)
        self._kept: set[Slot] = set()  # those that are there already
        self._to_refresh: set[Slot] = set()  # kept files that are to get another mode or time
        self._new_folders: set[bytes] = set()
        self._groups = {b"": group_handed_down(os.fstat(tree.out))}  # what each folder gives its files
        self._entered: list[Slot] = []  # the folders that have been made, or found, under their own names
        self._modes: dict[bytes, int] = {}  # of read-only folders that have been opened for now

    def prepare(self) -> None:
        if self._syncs_each:
            self._for_each(self._prepare, self.slots, tries_all=True)
            return
        # The disk works while the files are read back, and the second sync then finds little to do.
        with ThreadPoolExecutor(1) as thread:
            syncing = thread.submit(self._sync_filesystems)
            folders, others = self._by_kind()
            self._for_each(self._prepare, folders, tries_all=True)
            self._bulk.read_back(self._in_bulk(others), self._digests, self._groups)
            # One that is right, and whose folder is new, has nothing in its way.
            rest = [
                slot for slot in others if not (slot in self._states and slot.folder in self._new_folders)
            ]
            self._for_each(self._prepare, rest, tries_all=True)
            syncing.result()
        self._sync_filesystems()

    def move_in(self, outdated: Set[bytes]) -> None:
        """The names in `outdated` have gone to a later transfer."""

        def move_in(slot: Slot) -> None:
            (self._set_aside if slot.entry.path in outdated else self._move_in)(slot)

        try:
            folders, others = self._by_kind()
            self._for_each(move_in, folders)
            moved = self._rename_in_bulk(
                [slot for slot in self._in_bulk(others) if slot.entry.path not in outdated]
            )
            self._for_each(move_in, [slot for slot in others if slot not in moved])
            unchanged = self._bulk.unchanged(self._in_bulk(self.slots))
            self._for_each(self._look_again, [slot for slot in self.slots if slot not in unchanged])
        finally:
            self._finish_folders()

    def sync(self) -> None:
        if self._syncs_each:
            with trying_to("write", "the folders"):
                sync_if_possible(self._tree.out)
        else:
            self._sync_filesystems()

    def _sync_filesystems(self) -> None:
        with trying_to("write", "the files"):
            for area in self._areas:
                sync_filesystem(area.folder)

    def _by_kind(self) -> tuple[list[Slot], list[Slot]]:
        """The folders, and the other entries."""
        folder = EntryKind.FOLDER
        slots = self.slots
        return [slot for slot in slots if slot.entry.kind == folder], [
            slot for slot in slots if slot.entry.kind != folder
        ]

    def _in_bulk(self, slots: list[Slot]) -> list[Slot]:
        made = () if self._syncs_each else self._content.staging.made_in_bulk
        return [slot for slot in self._unrefused(slots) if slot in made and slot not in self._kept]

    def _unrefused(self, slots: list[Slot]) -> list[Slot]:
        return [slot for slot in slots if slot.entry.path not in self._refusals] if self._refusals else slots

    def _rename_in_bulk(self, slots: list[Slot]) -> set[Slot]:
        moved: set[Slot] = set()
        try:
            for suspect in self._bulk.rename(slots, moved):
                self._for_each(self._check_renamed, [suspect])
        finally:
            self._content.delivered |= moved
        return moved

    def _for_each(self, step: Callable[[Slot], None], slots: list[Slot], tries_all: bool = False) -> None:
        """`tries_all` goes on after damage, so that one further attempt can mend all of it."""
        self._tree.forget()
        refusals, damage = self._refusals, None
        for slot in slots:
            self._content.progress()
            if refusals.reasons and slot.entry.path in refusals:
                continue
            try:
                try:
                    step(slot)
                except (FileNotFoundError, NotADirectoryError):
                    raise changed_here(slot) from None
                except OSError as error:
                    raise trouble("write", slot.entry.path, error) from None
            except TransferError as error:
                if tries_all and isinstance(error, StaleCopyError) and not refusals.each_alone:
                    damage = damage or error
                else:
                    refusals.add(slot.entry.path, error)
        self.slots = self._unrefused(self.slots)
        if damage:
            raise damage

    def _prepare(self, slot: Slot) -> None:
        entry, parent = slot.entry, slot.folder
        status = None if parent in self._new_folders else self._tree.existing(entry.path)
        alike = status is not None and may_be_the_same(entry, status, self._tree)
        if entry.kind == EntryKind.FOLDER:
            if status and alike:
                self._groups[entry.path] = group_handed_down(status)
                return
            self._groups[entry.path] = self._groups[parent]
            self._new_folders.add(entry.path)
        elif status and alike and (entry.kind == EntryKind.LINK or self._is_already_there(slot, status)):
            self._keep(slot, status)
            return
        if status:
            self._check_replaceable(slot)
        if entry.kind == EntryKind.LINK:
            self._stage_link(slot)
        elif entry.kind != EntryKind.FOLDER and slot not in self._states:
            self._finish_staged(slot)

    def _keep(self, slot: Slot, status: os.stat_result) -> None:
        self._kept.add(slot)
        self._states[slot] = state_of(status)
        if (
            self._policy.overwrite
            and slot.entry.kind == EntryKind.FILE
            and not _is_stamped(status, slot.entry)
        ):
            self._to_refresh.add(slot)
        if self._syncs_each and slot.entry.kind != EntryKind.LINK:
            # Whoever wrote it may not have, and the sender is about to hear that it is safe.
            with self._tree.file(slot.entry.path) as descriptor:
                if descriptor is not None:
                    sync_if_possible(descriptor)

    def _check_replaceable(self, slot: Slot) -> None:
        """Whatever would stop its rename must come to light before any file has its name."""
        path, survey = slot.entry.path, self._content.survey
        if not self._policy.overwrite:
            raise differs(path) if slot in survey.found else FileExistsError(errno.EEXIST, APPEARED)
        if slot in survey.irreplaceable:
            raise survey.irreplaceable[slot]
        if self._policy.backup:
            with trying_to("keep a backup of", path):  # the name may be too long
                self._tree.status(os.path.join(os.path.dirname(path), self._tree.next_backup(path)))

    def _is_already_there(self, slot: Slot, status: os.stat_result) -> bool:
        if status.st_size != slot.size:
            return False
        return self._was_verified_in_place(slot, status) or self._has_right_content(slot)

    def _was_verified_in_place(self, slot: Slot, status: os.stat_result) -> bool:
        """What was skipped was verified from this very file. What was sent has yet to be compared with it."""
        content = self._content
        if not (content.survey.is_unchanged(slot, status) and self._has_true_ctime(self._areas.of(slot))):
            return False
        if self._partial.dropped.within(slot.start, slot.stop):
            return False  # it may be those bytes that were verified, and not this file's
        if not (staged := self._partial.have.within(slot.start, slot.stop)):
            return True
        if not (guard := content.staging.guard(slot)).is_intact:
            return False
        for stretch in staged:
            copies = content.staging.read(slot, *stretch), content.survey.read(slot, *stretch)
            for sent, there in zip_longest(*copies):
                content.progress()
                if sent != there:
                    return False
        with content.staging.writing(slot):
            pass
        return guard.is_intact

    def _stage_link(self, slot: Slot) -> None:
        name, folder = slot.staged_name, self._areas.of(slot).folder
        self._content.staging.remove(slot)
        os.symlink(slot.entry.target, name, dir_fd=folder)
        self.attributes.set_time(name, slot.entry, dir_fd=folder, follow_symlinks=False)
        if (
            group := self._group_lacking(slot, os.stat(name, dir_fd=folder, follow_symlinks=False))
        ) is not None:
            self.attributes.set_group(name, slot.entry, group, dir_fd=folder, follow_symlinks=False)
        self._states[slot] = state_of(os.stat(name, dir_fd=folder, follow_symlinks=False))
        if os.readlink(name, dir_fd=folder) != slot.entry.target:
            raise changed_here(slot)

    def _finish_staged(self, slot: Slot) -> None:
        content, guard = self._content, self._content.staging.guard(slot)
        have = self._partial.have
        gaps = [] if have.covers(slot.start, slot.stop) else have.gaps(slot.start, slot.stop)
        with content.staging.opened(slot, "write") as descriptor:
            if gaps or not guard.has_begun:
                guard.is_intact = False
            if gaps:
                self._fill_from_existing(slot, gaps, descriptor)
            with guard.holding(descriptor):
                if (status := os.fstat(descriptor)).st_size != slot.size:
                    os.ftruncate(descriptor, slot.size)
                if (group := self._group_lacking(slot, status)) is not None:
                    self.attributes.set_group(descriptor, slot.entry, group)
                if slot.entry.kind == EntryKind.FILE:
                    self.attributes.stamp_file(descriptor, slot.entry)
                self._states[slot] = state_of(os.fstat(descriptor))
            if not (guard.is_intact or self._matches(slot, descriptor)):
                content.drop(slot.start, slot.stop)
                content.staging.remove(slot)
                raise changed_here(slot)
            for _ in write_back(descriptor, slot.size):
                content.progress()
            if self._syncs_each:
                os.fsync(descriptor)

    def _group_lacking(self, slot: Slot, status: os.stat_result) -> int | None:
        """The group that a staged file would have if it had been made in its place, unless it has that."""
        group = self._groups[slot.folder]
        return None if group == status.st_gid else group

    def _fill_from_existing(self, slot: Slot, gaps: list[tuple[int, int]], staged: int) -> None:
        with self._tree.file(slot.entry.path) as existing:
            if existing is None:
                raise changed_here(slot)
            for start, stop in gaps:
                for _ in copy_at(existing, start - slot.start, stop - slot.start, staged, start - slot.start):
                    self._content.progress()

    def _move_in(self, slot: Slot) -> None:
        if slot.entry.kind == EntryKind.FOLDER:
            self._make_folder(slot)
        elif slot not in self._kept:
            self._rename(slot)
        elif slot in self._to_refresh:
            self._refresh(slot)

    def _set_aside(self, slot: Slot) -> None:
        """A file that came too late for its name is missing, but with --backup its content is not lost."""
        path = slot.entry.path
        reason = f"a later transfer has delivered {os.fsdecode(path)}"
        if self._policy.backup and slot.entry.kind != EntryKind.FOLDER and slot not in self._kept:
            backup = self._tree.move_to_backup(self._areas.of(slot).folder, slot.staged_name, path)
            reason += f", so this one's is kept as {os.fsdecode(backup)}"
        raise TransferError(reason)

    def _rename(self, slot: Slot) -> None:
        path, name, staged = slot.entry.path, slot.staged_name, self._areas.of(slot).folder
        if state_of(os.stat(name, dir_fd=staged, follow_symlinks=False)) != self._states[slot]:
            self._content.staging.guard(slot).is_intact = False
            (self._stage_link if slot.entry.kind == EntryKind.LINK else self._finish_staged)(slot)
        self._in_folder_of(path, lambda: self._tree.move_in(staged, name, path))
        self._content.delivered.add(slot)
        self._check_renamed(slot)

    def _check_renamed(self, slot: Slot) -> None:
        """A file that was changed at the last moment loses its name again."""
        path, name, staged = slot.entry.path, slot.staged_name, self._areas.of(slot).folder
        if (status := self._tree.status(path)) is None:
            return
        # The rename has moved the ctime.
        if state_of(status)[:-1] != self._states[slot][:-1] and not self._is_right(slot, status):
            with suppress(FileNotFoundError):
                parent, final = self._tree.place_of(path)
                os.rename(final, name, src_dir_fd=parent, dst_dir_fd=staged)
            self._content.drop(slot.start, slot.stop)
            raise changed_here(slot)
        self._states[slot] = state_of(status)

    def _refresh(self, slot: Slot) -> None:
        """A new mode or time changes the file's state, so the last look will read it again."""
        with self._tree.file(slot.entry.path) as descriptor:
            if descriptor is not None and state_of(os.fstat(descriptor)) == self._states[slot]:
                self.attributes.stamp_file(descriptor, slot.entry)

    def _make_folder(self, slot: Slot) -> None:
        path, tree, mode = slot.entry.path, self._tree, slot.entry.mode | stat.S_IRWXU
        if not ((status := tree.existing(path)) and stat.S_ISDIR(status.st_mode)):
            self._partial.note_made(slot.index)
            self._partial.flush()
            if status and self._policy.overwrite:
                self._in_folder_of(path, lambda: tree.clear(path))
            try:
                self._in_folder_of(path, lambda: make_folder(*tree.place_of(path), mode))
            except FileExistsError:
                tree.existing(path)  # another program's, which will do if it is spelt the same
            # At once, since an attempt with other files would take it for the user's folder and leave it so.
            if group_handed_down(os.fstat(folder := tree.folder(path))) is None:
                self.attributes.set_folder_mode(folder, path, mode)
        self._entered.append(slot)

    def _in_folder_of(self, path: bytes, change: Callable[[], None]) -> None:
        """A read-only folder of our own is opened for the change, and closed again in the end."""
        try:
            change()
        except PermissionError:
            if not (folder := path.rpartition(b"/")[0]) or folder in self._modes:
                raise
            descriptor = self._tree.folder(folder)
            self._modes[folder] = os.fstat(descriptor).st_mode & PERMISSIONS
            self.attributes.set_folder_mode(descriptor, folder, self._modes[folder] | stat.S_IRWXU)
            change()

    def _look_again(self, slot: Slot) -> None:
        status = self._tree.status(slot.entry.path)
        if slot.entry.kind == EntryKind.FOLDER:
            is_right = status is not None and stat.S_ISDIR(status.st_mode)
        elif status is None:
            is_right = slot not in self._kept
        else:
            is_right = state_of(status) == self._states[slot] or self._is_right(slot, status)
        if not is_right:
            raise changed_here(slot)

    def _is_right(self, slot: Slot, status: os.stat_result) -> bool:
        if slot.entry.kind == EntryKind.LINK:
            return stat.S_ISLNK(status.st_mode) and self._tree.target(slot.entry.path) == slot.entry.target
        return status.st_size == slot.size and self._has_right_content(slot)

    def _has_right_content(self, slot: Slot) -> bool:
        with self._tree.file(slot.entry.path) as descriptor:
            return descriptor is not None and self._matches(slot, descriptor)

    def _matches(self, slot: Slot, descriptor: int) -> bool:
        hashed = blake3()
        for data in read_at(descriptor, 0, slot.size + 1):
            hashed.update(data)
            self._content.progress()
        return hashed.digest() == self._digest_of(slot)

    def _digest_of(self, slot: Slot) -> bytes:
        return self._digests[slot] if slot.size else _NOTHING

    def _finish_folders(self) -> None:
        """Innermost first, since a folder's own mode may shut us out of it."""
        for slot in reversed(self._entered):
            entry, is_ours = slot.entry, slot.index in self._partial.made
            # One that has been taken away has nothing left to finish.
            with trying_to("write", entry.path), suppress(FileNotFoundError, NotADirectoryError):
                descriptor = self._tree.folder(entry.path)
                if self._policy.overwrite or is_ours:
                    self.attributes.set_folder_mode(descriptor, entry.path, entry.mode, at_any_price=is_ours)
                    self.attributes.set_time(descriptor, entry)
                elif entry.path in self._modes:
                    self.attributes.set_folder_mode(descriptor, entry.path, self._modes[entry.path])
                if self._syncs_each:
                    sync_if_possible(descriptor)


def _is_stamped(status: os.stat_result, entry: Entry) -> bool:
    return (status.st_mode & PERMISSIONS, status.st_mtime_ns) == (entry.mode, entry.mtime_ns)
