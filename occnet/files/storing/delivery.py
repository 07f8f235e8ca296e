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
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import zip_longest

from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError
from occnet.files.disk import READ_SIZE, copy_at, read_at, sync_filesystem, write_back
from occnet.files.guard import State, state_of
from occnet.files.storing.content import Content, changed_here
from occnet.files.storing.layout import Slot
from occnet.files.storing.partial import FILE_FLAGS
from occnet.files.storing.survey import differs, may_be_the_same
from occnet.files.storing.tree import APPEARED, Tree
from occnet.files.storing.volume import has_true_ctime
from occnet.files.trouble import trouble, trying_to
from occnet.wire.end_to_end.manifest import PERMISSIONS, Entry, EntryKind

# For more entries than this, syncing the whole filesystem is quicker than syncing each.
_FEW = 16

_NOTHING = blake3().digest()
# A filesystem may have no modes or times, and an existing file or folder may be someone else's.
_CANNOT = (errno.EPERM, errno.EACCES, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.EOVERFLOW)


class Delivery:
    """With `each_alone`, an entry that cannot be delivered is left out; otherwise it stops them all."""

    def __init__(
        self, content: Content, tree: Tree, slots: list[Slot], digests: dict[Slot, bytes], *, each_alone: bool
    ) -> None:
        self.slots = slots  # those that have not failed
        self._content, self._partial, self._tree = content, content.partial, tree
        self._digests = digests
        self._overwrite = tree.overwrite
        self._each_alone = each_alone
        self._few = len(slots) <= _FEW
        self._states: dict[Slot, State] = {}  # of each file or link, when it was last known to be right
        self._kept: set[Slot] = set()  # those that are there already
        self._to_refresh: set[Slot] = set()  # kept files that are to get another mode or time
        self._new_folders: set[bytes] = set()
        self._modes: dict[bytes, int] = {}  # of read-only folders that have been opened for now

    def prepare(self) -> None:
        self._for_each(self._prepare, tries_all=True)
        if not self._few:
            with trying_to("write", "the files"):
                sync_filesystem(self._partial.folder)

    def move_in(self) -> None:
        try:
            self._for_each(self._move_in)
            self._for_each(self._look_again)
        finally:
            self._finish_folders()

    def sync(self) -> None:
        with trying_to("write", "the folders"):
            if self._few:
                _if_possible(os.fsync, self._tree.out)
            else:
                sync_filesystem(self._partial.folder)

    def _for_each(self, step: Callable[[Slot], None], tries_all: bool = False) -> None:
        """`tries_all` goes on after damage, so that one further attempt can mend all of it."""
        self._tree.forget()
        passed, damage = [], None
        for slot in self.slots:
            self._content.progress()
            try:
                try:
                    step(slot)
                except (FileNotFoundError, NotADirectoryError):
                    raise changed_here(slot) from None
                except OSError as error:
                    raise trouble("write", slot.entry.path, error) from None
                passed.append(slot)
            except TransferError as error:
                if not (self._each_alone or (tries_all and isinstance(error, StaleCopyError))):
                    raise
                damage = damage or error
        self.slots = passed
        if damage and not self._each_alone:
            raise damage

    def _prepare(self, slot: Slot) -> None:
        entry = slot.entry
        status = (
            None if entry.path.rpartition(b"/")[0] in self._new_folders else self._tree.status(entry.path)
        )
        if not status and entry.kind == EntryKind.FOLDER:
            self._new_folders.add(entry.path)
        if status and may_be_the_same(entry, status, self._tree):
            if entry.kind == EntryKind.FOLDER:
                return
            if entry.kind == EntryKind.LINK or self._is_already_there(slot, status):
                self._kept.add(slot)
                self._states[slot] = state_of(status)
                if self._overwrite and entry.kind == EntryKind.FILE and not _is_stamped(status, entry):
                    self._to_refresh.add(slot)
                return
        if status and not self._overwrite:
            if slot in self._content.survey.found:
                raise differs(entry.path)
            raise FileExistsError(errno.EEXIST, APPEARED)
        if entry.kind == EntryKind.LINK:
            self._stage_link(slot)
        elif entry.kind != EntryKind.FOLDER:
            self._finish_staged(slot)

    def _is_already_there(self, slot: Slot, status: os.stat_result) -> bool:
        if status.st_size != slot.size:
            return False
        return self._was_verified_in_place(slot, status) or self._has_right_content(slot)

    def _was_verified_in_place(self, slot: Slot, status: os.stat_result) -> bool:
        """What was skipped was verified from this very file. What was sent has yet to be compared with it."""
        content = self._content
        if not (content.survey.is_unchanged(slot, status) and self._has_true_ctime):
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

    @cached_property
    def _has_true_ctime(self) -> bool:
        return has_true_ctime(self._partial)

    def _stage_link(self, slot: Slot) -> None:
        name, folder = slot.staged_name, self._partial.folder
        self._partial.remove_file(name)
        os.symlink(slot.entry.target, name, dir_fd=folder)
        _if_possible(os.utime, name, ns=(slot.entry.mtime_ns,) * 2, dir_fd=folder, follow_symlinks=False)
        self._states[slot] = state_of(os.stat(name, dir_fd=folder, follow_symlinks=False))
        if os.readlink(name, dir_fd=folder) != slot.entry.target:
            raise changed_here(slot)

    def _finish_staged(self, slot: Slot) -> None:
        content, guard = self._content, self._content.staging.guard(slot)
        have = self._partial.have
        gaps = [] if have.covers(slot.start, slot.stop) else have.gaps(slot.start, slot.stop)
        if not (gaps or guard.is_intact or self._few) and self._finish_small(slot):
            return
        with content.staging.opened(slot, "write") as descriptor:
            if gaps or not guard.has_begun:
                guard.is_intact = False
            if gaps:
                self._fill_from_existing(slot, gaps, descriptor)
            with guard.holding(descriptor):
                if os.fstat(descriptor).st_size != slot.size:
                    os.ftruncate(descriptor, slot.size)
                if slot.entry.kind == EntryKind.FILE:
                    _stamp(descriptor, slot.entry)
                self._states[slot] = state_of(os.fstat(descriptor))
            if not (guard.is_intact or self._matches(slot, descriptor)):
                content.drop(slot.start, slot.stop)
                self._partial.remove_file(slot.staged_name)
                raise changed_here(slot)
            for _ in write_back(descriptor, slot.size):
                content.progress()
            if self._few:
                os.fsync(descriptor)

    def _finish_small(self, slot: Slot) -> bool:
        """The short way, for one of many small files. False if anything about it is amiss."""
        if slot.size > READ_SIZE or slot.entry.kind != EntryKind.FILE:
            return False
        try:
            # A new access time or a needless chmod would each cost a write to the filesystem's journal.
            descriptor = os.open(slot.staged_name, FILE_FLAGS | os.O_NOATIME, dir_fd=self._partial.folder)
            try:
                _if_possible(os.utime, descriptor, ns=(slot.entry.mtime_ns,) * 2)
                if stat.S_IMODE((status := os.fstat(descriptor)).st_mode) != slot.entry.mode:
                    _if_possible(os.fchmod, descriptor, slot.entry.mode)
                    status = os.fstat(descriptor)
                self._states[slot] = state_of(status)
                data = os.pread(descriptor, slot.size + 1, 0)
            finally:
                os.close(descriptor)
        except OSError:
            return False
        return blake3(data).digest() == self._digest_of(slot)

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

    def _rename(self, slot: Slot) -> None:
        path, name, staged = slot.entry.path, slot.staged_name, self._partial.folder
        if state_of(os.stat(name, dir_fd=staged, follow_symlinks=False)) != self._states[slot]:
            self._content.staging.guard(slot).is_intact = False
            (self._stage_link if slot.entry.kind == EntryKind.LINK else self._finish_staged)(slot)
        self._in_folder_of(path, lambda: self._tree.move_in(staged, name, path))
        self._content.delivered.add(slot)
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
                _stamp(descriptor, slot.entry)

    def _make_folder(self, slot: Slot) -> None:
        path, tree = slot.entry.path, self._tree
        if (status := tree.status(path)) and stat.S_ISDIR(status.st_mode):
            return
        self._partial.note_made(slot.index)
        self._partial.flush()
        parent, name = tree.place_of(path)
        if status and self._overwrite:
            self._in_folder_of(path, lambda: os.unlink(name, dir_fd=parent))
        with suppress(FileExistsError):  # then it is another receiver's folder, or cannot be opened as one
            self._in_folder_of(path, lambda: os.mkdir(name, 0o700, dir_fd=parent))
        # At once, since an attempt with other files would take it for the user's folder and leave it so.
        _set_folder_mode(tree.folder(path), slot.entry.mode | stat.S_IRWXU)

    def _in_folder_of(self, path: bytes, change: Callable[[], None]) -> None:
        """A read-only folder of our own is opened for the change, and closed again in the end."""
        try:
            change()
        except PermissionError:
            if not (folder := path.rpartition(b"/")[0]) or folder in self._modes:
                raise
            descriptor = self._tree.folder(folder)
            self._modes[folder] = os.fstat(descriptor).st_mode & PERMISSIONS
            _set_folder_mode(descriptor, self._modes[folder] | stat.S_IRWXU)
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
        for slot in reversed(self.slots):
            if (entry := slot.entry).kind != EntryKind.FOLDER:
                continue
            with trying_to("write", entry.path), suppress(FileNotFoundError, NotADirectoryError):
                descriptor = self._tree.folder(entry.path)
                if self._overwrite or slot.index in self._partial.made:
                    _stamp(descriptor, entry)
                elif entry.path in self._modes:
                    _set_folder_mode(descriptor, self._modes[entry.path])
                if self._few:
                    _if_possible(os.fsync, descriptor)


def _is_stamped(status: os.stat_result, entry: Entry) -> bool:
    return (status.st_mode & PERMISSIONS, status.st_mtime_ns) == (entry.mode, entry.mtime_ns)


def _stamp(descriptor: int, entry: Entry) -> None:
    if entry.kind == EntryKind.FOLDER:
        _set_folder_mode(descriptor, entry.mode)
    else:
        _if_possible(os.fchmod, descriptor, entry.mode)
    _if_possible(os.utime, descriptor, ns=(entry.mtime_ns,) * 2)


def _set_folder_mode(descriptor: int, mode: int) -> None:
    """Its setgid and sticky bits are the receiver's own business, and stay."""
    _if_possible(os.fchmod, descriptor, mode | stat.S_IMODE(os.fstat(descriptor).st_mode) & ~PERMISSIONS)


def _if_possible(call: Callable[..., None], *arguments: object, **options: object) -> None:
    try:
        call(*arguments, **options)
    except OverflowError:  # a time that this machine cannot hold
        pass
    except OSError as error:
        if error.errno not in _CANNOT:
            raise
