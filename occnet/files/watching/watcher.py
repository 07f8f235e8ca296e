"""Turns what happens in a folder into batches of complete files.

A name that differs from the ledger is *unsettled* until it is complete, then waits in the backlog, and enters
the ledger when its batch has gone. A change at any point sends it back to the start. Nothing but the ledger
needs to outlast the process, since the first walk finds the rest again.
"""

import os
import stat
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.removal import KeptError
from occnet.files.reading.scan import SPECIAL, Inspector, ScannedEntry
from occnet.files.reading.working_files import identity_of
from occnet.files.reading.writers import OPEN, why_unfinished
from occnet.files.trouble import UnsendableError, unreadable
from occnet.files.watching.backlog import Backlog, Batch, CompleteFile
from occnet.files.watching.changes import Activity, Change, Changes
from occnet.files.watching.ledger import Ledger, stamp_of
from occnet.files.watching.settling import SETTLING_TIME, UnsettledFile
from occnet.limits import MAX_ENTRIES
from occnet.text import some_of
from occnet.units import format_time

_BUSY_PATIENCE, _IDLE_PATIENCE = 0.05, 0.25
_REPORT_OPEN_AFTER = 60.0


class Shipment(NamedTuple):
    """A batch, and the entries of its transfer: its files, and the folders that they lie in."""

    batch: Batch
    found: list[ScannedEntry]
    seen_to_end: set[bytes]  # the locations of the files that the watcher saw to be complete


class Watcher:
    """Call `poll` until it gives a shipment, and say what became of that before calling it again.

    Every method blocks, so the daemon calls them from a thread, one at a time. `private` is a folder of the
    sender's own, which is never sent.
    """

    def __init__(
        self,
        folder: Path,
        top: bytes,
        exclusion: Exclusion,
        private: Path,
        ledger: Ledger,
        warn: Callable[[str], None],
    ) -> None:
        self._root, self._top = os.fsencode(folder), top
        self._exclusion, self._ledger, self._warn = exclusion, ledger, warn
        self._private = private
        self._changes = Changes(self._root, self._is_excluded, warn)
        self._unsettled: dict[bytes, UnsettledFile] = {}
        self._backlog = Backlog()
        self._patience = 0.0

    def poll(self) -> Shipment | None:
        """Waits a fraction of a second at most."""
        self._hear()
        self._settle(now := time.monotonic())
        more_are_near = any(now < each.quiet_since + SETTLING_TIME for each in self._unsettled.values())
        batch = self._backlog.take(more_are_near, now)
        shipment = self._prepare(batch) if batch else None
        waiting = self._unsettled or self._backlog
        self._patience = 0.0 if batch else _BUSY_PATIENCE if waiting else _IDLE_PATIENCE
        return shipment

    def succeed(self, shipment: Shipment, unfinished: Sequence[UnsendableError], removed: set[bytes]) -> None:
        """`unfinished` are the files that must go again, and `removed` the locations that are gone."""
        files = {self._location(file.path): file for file in shipment.batch.files}
        for error in unfinished:
            if isinstance(error, KeptError) and error.put_back_as:
                self._changes.disregard_move(error.put_back_as[len(self._root) + 1 :])
        self._postpone([(files.pop(error.location), error) for error in unfinished], shipment.batch)
        self._ledger.record({file.path: file.stamp for at, file in files.items() if at not in removed})
        self._backlog.succeed()

    def fail(self, shipment: Shipment) -> float:
        """Return the pause before the next try."""
        return self._backlog.fail(shipment.batch, time.monotonic())

    def refuse(self, shipment: Shipment) -> None:
        if delay := self._backlog.refuse(shipment.batch, time.monotonic()):
            name = os.fsdecode(self._location(shipment.batch.files[0].path))
            self._warn(f"could not deliver {name}; trying again in {format_time(delay)}")

    def close(self) -> None:
        self._changes.close()

    def _hear(self) -> None:
        changes, is_everything, has_gap = self._changes.read(self._patience)
        for each in self._unsettled.values() if has_gap else ():
            each.activity = Activity.UNKNOWN
        # A log that is rotated is still being written, so a rename does not undo what is known of it.
        rotated = [path for path, change in changes.items() if self._was_being_written(change.earlier_path)]
        changes |= dict.fromkeys(rotated, Change(Activity.WRITTEN, True))
        for path, change in changes.items():
            self._note(path, change)
        if is_everything:
            self._ledger.prune(changes)

    def _was_being_written(self, path: bytes | None) -> bool:
        before = self._unsettled.get(path) if path else None
        return before is not None and before.activity == Activity.WRITTEN

    def _note(self, path: bytes, change: Change) -> None:
        if (status := self._status(path)) is None:
            return
        stamp, before = stamp_of(status), self._unsettled.get(path)
        known = before or self._backlog.get(path)
        if not change.is_certain and stamp == (known.stamp if known else self._ledger.get(path)):
            if before and change.activity == Activity.CLOSED:
                before.activity = Activity.CLOSED
            return
        if not known and len(self._unsettled) + len(self._backlog) >= MAX_ENTRIES:
            return  # a later walk will find it
        self._backlog.discard(path)
        now, activity = time.monotonic(), _activity_after(known, change.activity, status)
        is_reported = before is not None and before.is_reported
        self._unsettled[path] = UnsettledFile(
            stamp, status.st_size, activity, now, now + SETTLING_TIME, is_reported
        )

    def _settle(self, now: float) -> None:
        to_report: dict[str, list[str]] = {}  # by what they are waited for
        for path, each in [item for item in self._unsettled.items() if item[1].next_look <= now]:
            if (status := self._status(path)) is None:
                continue
            seen_to_end = each.is_seen_to_end(now)
            if stamp_of(status) != each.stamp:
                self._note(path, Change())
            elif stat.S_ISREG(status.st_mode) and (why := self._why_unfinished(path, seen_to_end)):
                each.next_look = now + SETTLING_TIME
                if not each.is_reported and now >= each.quiet_since + _REPORT_OPEN_AFTER * (why == OPEN):
                    each.is_reported = True
                    to_report.setdefault(why, []).append(os.fsdecode(self._location(path)))
            else:
                del self._unsettled[path]
                is_resent = bool(self._ledger.get(path))
                self._backlog.add(CompleteFile(path, each.stamp, each.size, is_resent, seen_to_end), now)
        for why, names in to_report.items():
            self._warn(f"waiting for {some_of(names)}, {'each of ' * (len(names) > 1)}which {why}")

    def _prepare(self, batch: Batch) -> Shipment | None:
        inspector, files, troubles = Inspector(), [], []
        found: dict[bytes, ScannedEntry] = {}
        for file in batch.files:
            try:
                if entries := self._inspect(file, inspector, found):
                    found |= entries
                    files.append(file)
            except UnsendableError as error:
                troubles.append((file, error))
        self._postpone(troubles, batch)
        batch.files = files
        in_order = sorted(found.values(), key=lambda each: each.entry.path.split(b"/"))
        seen_to_end = {self._location(file.path) for file in files if file.seen_to_end}
        return Shipment(batch, in_order, seen_to_end) if files else None

    def _inspect(
        self, file: CompleteFile, inspector: Inspector, found: dict[bytes, ScannedEntry]
    ) -> dict[bytes, ScannedEntry]:
        """What a file adds to a transfer: itself, and the folders above it that are not in yet."""
        entries: dict[bytes, ScannedEntry] = {}
        path = file.path
        while not entries or path not in found:
            location = self._location(path)
            try:
                status = os.stat(location, follow_symlinks=not path)
            except (FileNotFoundError, NotADirectoryError):
                return {}
            except OSError as error:
                raise unreadable(location, error) from None
            if not (stat.S_ISDIR(status.st_mode) if entries else stamp_of(status) == file.stamp):
                self._note(path, Change())
                return {}
            if not (entry := inspector.inspect(location, self._top + b"/" * bool(path) + path, status)):
                self._warn(f"skipping {os.fsdecode(location)}, which is {SPECIAL}")
                self._ledger.record({path: file.stamp})
                return {}
            entries[path] = entry
            if not path:
                break
            path = os.path.dirname(path)
        return entries

    def _postpone(self, troubles: list[tuple[CompleteFile, UnsendableError]], batch: Batch) -> None:
        """A file that has changed since, or is gone, has not failed: its events will follow."""
        failed = []
        for file, error in troubles:
            if (status := self._status(file.path)) and stamp_of(status) == file.stamp:
                self._warn(f"{error}; trying again later")
                failed.append(file)
            else:
                self._note(file.path, Change(is_certain=True))
        self._backlog.postpone(failed, batch, time.monotonic())

    def _status(self, path: bytes) -> os.stat_result | None:
        """A name that cannot be looked at is dropped. If it comes back, an event or a walk will find it."""
        try:
            return os.lstat(self._location(path))
        except OSError as error:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                self._warn(f"{unreadable(self._location(path), error)}; trying again later")
            self._unsettled.pop(path, None)
            self._backlog.discard(path)
            return None

    def _why_unfinished(self, path: bytes, seen_to_end: bool) -> str | None:
        try:
            descriptor = os.open(self._location(path), os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
        except BlockingIOError:
            return OPEN  # a file server holds it for a client, which may yet write
        except FileNotFoundError:
            return None  # it is dropped when its batch is made
        except OSError as error:
            return f"cannot be read: {(error.strerror or '').lower()}"
        try:
            return why_unfinished(descriptor, seen_to_end)
        finally:
            os.close(descriptor)

    def _is_excluded(self, path: bytes, is_folder: bool) -> bool:
        if is_folder and (private := identity_of(self._private)):
            with suppress(OSError):  # the walk will report it
                status = os.lstat(self._location(path))
                if (status.st_dev, status.st_ino) == private:
                    return True
        return self._exclusion.covers(path, is_folder)

    def _location(self, path: bytes) -> bytes:
        return self._root + b"/" + path if path else self._root


def _activity_after(
    known: UnsettledFile | CompleteFile | None, heard: Activity, status: os.stat_result
) -> Activity:
    """A close vouches for the file as it was then. A new mode or time leaves that so, but no other change."""
    if heard in (Activity.WRITTEN, Activity.CLOSED):
        return heard
    is_the_same = known is not None and heard == Activity.RESTAMPED and known.size == status.st_size
    if isinstance(known, UnsettledFile):
        return known.activity if is_the_same or known.activity == Activity.WRITTEN else Activity.UNKNOWN
    return Activity.CLOSED if known and is_the_same and known.seen_to_end else Activity.UNKNOWN
