"""Remembers what a watcher has sent, so that it does not send it again, not even after a restart.

An entry is made only once its file has gone. Losing one therefore costs a second sending and never a file,
so a watcher that cannot use the disk says so and goes on in memory.
"""

import os
import sqlite3
import stat
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from pathlib import Path

from occnet.errors import UsageError

_VERSION = 1
# Names that are gone are remembered for a while, because the receiver may still have them.
_MAX_GONE = 100_000
_LOCK_TIMEOUT = 1.0  # for a watcher that is just ending

Stamp = str


def stamp_of(status: os.stat_result) -> Stamp:
    """Tells one state of a name from the next. It leaves out the inode number, which may not last."""
    if stat.S_ISDIR(status.st_mode):
        return f"{status.st_mode:o}"
    return f"{status.st_mode:o} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Ledger:
    """For each path, the stamp that it had when it was sent. Without a file, it lasts until it is closed."""

    def __init__(self, file: Path | None, warn: Callable[[str], None]) -> None:
        self._file, self._warn = file, warn
        self._stamps: dict[bytes, Stamp] = {}  # the oldest first
        self._database: sqlite3.Connection | None = None
        try:
            if file:
                self._load(file)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                self.close()
                raise UsageError("another occnet is watching this folder for the same destination") from None
            self._do_without(error)

    def get(self, path: bytes) -> Stamp | None:
        return self._stamps.get(path)

    def record(self, stamps: dict[bytes, Stamp]) -> None:
        for path, stamp in stamps.items():
            self._stamps.pop(path, None)
            self._stamps[path] = stamp
        self._write("INSERT OR REPLACE INTO sent VALUES (?, ?)", stamps.items())

    def prune(self, present: Container[bytes]) -> None:
        forgotten = [path for path in self._stamps if path not in present][:-_MAX_GONE]
        for path in forgotten:
            del self._stamps[path]
        self._write("DELETE FROM sent WHERE path = ?", [(path,) for path in forgotten])

    def close(self) -> None:
        database, self._database = self._database, None
        if database:
            with suppress(sqlite3.Error):  # every entry has been committed, or its loss reported
                database.close()

    def _load(self, file: Path) -> None:
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        database = self._database = sqlite3.connect(file, timeout=_LOCK_TIMEOUT, check_same_thread=False)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise sqlite3.DatabaseError(f"it has format {version}, which needs a newer occnet")
        database.executescript(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA user_version = {_VERSION};
            CREATE TABLE IF NOT EXISTS sent (path BLOB PRIMARY KEY, stamp TEXT NOT NULL)"""
        )
        self._stamps = dict(database.execute("SELECT path, stamp FROM sent ORDER BY rowid"))

    def _write(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        try:
            if self._database:
                with self._database:
                    self._database.executemany(statement, rows)
        except sqlite3.Error as error:
            self._do_without(error)

    def _do_without(self, error: Exception) -> None:
        self.close()
        reason = str(getattr(error, "strerror", error)).lower()
        self._warn(f"cannot use {self._file}: {reason}; after a restart, files will be sent again")
