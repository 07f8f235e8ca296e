"""Remembers a keyed receiver's transfers, so that a recording of one cannot bring an old file back.

A transfer is refused if it has been delivered before, or if a later one has since delivered one of its files.
Times are the senders' own, and sealed. The journal is bounded, and forgets by becoming stricter. The time of
a forgotten file passes to its top-level name, where it stands for everything below; that is all that
version 1 kept. The time of a forgotten name or transfer becomes a floor under every transfer.

Receivers on one machine share a journal by default, and `--copy-to` gives each the same transfer. So one that
a receiver with another output has delivered while this one was running is a copy, and not a replay.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.state import state_folder
from occnet.limits import MAX_ENTRIES
from occnet.wire.end_to_end.manifest import Entry, EntryKind

PIPE_SCOPE = b"-"

_FORMAT_VERSION = 2
_MAX_ROWS = 100_000
_MAX_FILES = MAX_ENTRIES
_FLOOR = b""
_LATEST = 2**63 - 1

_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS seen (what BLOB PRIMARY KEY, started_ns INTEGER NOT NULL)",
    "CREATE INDEX IF NOT EXISTS by_age ON seen (started_ns)",
    "CREATE TABLE IF NOT EXISTS files (what BLOB NOT NULL, top BLOB NOT NULL, started_ns INTEGER NOT NULL)",
    "CREATE INDEX IF NOT EXISTS files_by_age ON files (started_ns)",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
)
_LATER_THAN = """SELECT what, started_ns FROM seen WHERE started_ns > :time
    UNION ALL SELECT what, started_ns FROM files WHERE started_ns > :time ORDER BY started_ns"""
_PASS_TO_TOP = """INSERT INTO seen SELECT top, max(started_ns) FROM files WHERE rowid <= ? GROUP BY top
    ON CONFLICT (what) DO UPDATE SET started_ns = max(started_ns, excluded.started_ns)"""


class ReplayError(TransferError):
    """This very transfer has been delivered."""


class OutdatedError(TransferError):
    """The transfer began before one that it would undo. It would pass with a time after `latest_ns`."""

    def __init__(self, message: str, latest_ns: int) -> None:
        super().__init__(message)
        self.latest_ns = latest_ns


class ReplayJournal:
    """One key's journal. Receivers may share it, each with its own scope."""

    def __init__(self, state_dir: Path | None, key_fingerprint: str, scope: bytes) -> None:
        """`scope` is where names are delivered: the same name in another folder is another file."""
        self.path = state_folder(state_dir) / f"replay-{key_fingerprint}.sqlite"
        self._scope = scope
        self._output = os.urandom(8) if scope == PIPE_SCOPE else b""  # no two pipes are the same
        with self._transaction() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > _FORMAT_VERSION:
                raise TransferError(f"the replay journal {self.path} was written by a newer occnet")
            for statement in _SCHEMA:
                database.execute(statement)
            self._earlier_rows = database.execute("SELECT max(rowid) FROM seen").fetchone()[0] or 0

    def check(self, transfer: int) -> None:
        with self._transaction() as database:
            self._check_is_new(database, transfer)

    def admit(
        self, transfer: int, started_ns: int, entries: list[Entry], each_alone: bool = False
    ) -> set[bytes]:
        """Record a transfer that is about to be delivered, or refuse it.

        With `each_alone`, paths that a later transfer has delivered are returned, to be left out.
        """
        started_ns = min(started_ns, _LATEST)
        keys = {entry.path: self._key(entry.path) for entry in entries}
        tops = {path: keys.get(top := path.partition(b"/")[0]) or self._key(top) for path in keys}
        with self._transaction() as database:
            self._check_is_new(database, transfer)
            later = dict(database.execute(_LATER_THAN, {"time": started_ns}))
            undone = {
                path: time
                for path in (keys if later else ())
                if (time := max(later.get(keys[path], 0), later.get(tops[path], 0)))
            }
            floor = _time_of(database, _FLOOR)
            if undone and not each_alone:
                message = f"a later transfer has delivered {os.fsdecode(next(iter(undone)))}"
                raise OutdatedError(message, max(floor, *undone.values()))
            if started_ns <= floor:
                raise OutdatedError("the transfer is older than all that the receiver remembers", floor)
            for what in (transfer.to_bytes(8), self._delivery(transfer)):
                database.execute("INSERT OR IGNORE INTO seen VALUES (?, ?)", (what, started_ns))
            # Folders are shared, so delivering one says nothing against other senders' files in it.
            files = (entry.path for entry in entries if entry.kind != EntryKind.FOLDER)
            rows = ((keys[path], tops[path], started_ns) for path in files if path not in undone)
            database.executemany("INSERT INTO files VALUES (?, ?, ?)", rows)
            _forget_the_oldest(database)
        return set(undone)

    def _check_is_new(self, database: sqlite3.Connection, transfer: int) -> None:
        delivered = "SELECT 1 FROM seen WHERE what = ? OR (what = ? AND rowid <= ?)"
        if database.execute(
            delivered, (self._delivery(transfer), transfer.to_bytes(8), self._earlier_rows)
        ).fetchone():
            raise ReplayError("it is a replay of a transfer that has been delivered")

    def _delivery(self, transfer: int) -> bytes:
        """Stands for a transfer at this output. No path begins with a NUL."""
        return self._key(b"\0" + self._output + transfer.to_bytes(8))

    def _key(self, path: bytes) -> bytes:
        return blake3(self._scope + b"\0" + path).digest(16)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, timeout=30, isolation_level=None)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                yield database
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise TransferError(
                f"cannot keep the replay journal {self.path}: {cause}; see --state-dir"
            ) from None


def _time_of(database: sqlite3.Connection, what: bytes) -> int:
    row = database.execute("SELECT started_ns FROM seen WHERE what = ?", (what,)).fetchone()
    return int(row[0]) if row else -1


def _forget_the_oldest(database: sqlite3.Connection) -> None:
    forgotten = (database.execute("SELECT max(rowid) FROM files").fetchone()[0] or 0) - _MAX_FILES
    database.execute(_PASS_TO_TOP, (forgotten,))
    database.execute("DELETE FROM files WHERE rowid <= ?", (forgotten,))
    newest_first = "SELECT started_ns FROM seen ORDER BY started_ns DESC LIMIT 1 OFFSET ?"
    if row := database.execute(newest_first, (_MAX_ROWS,)).fetchone():
        floor = max(row[0], _time_of(database, _FLOOR))
        database.execute("DELETE FROM seen WHERE started_ns <= ?", (floor,))
        database.execute("INSERT INTO seen VALUES (?, ?)", (_FLOOR, floor))
