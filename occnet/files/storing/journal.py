"""Remembers a keyed receiver's transfers, so that a recording of one cannot bring an old file back.

A transfer is refused if it has been delivered before, or if a later one has since delivered one of its names.
Times are the senders' own, and sealed. When the journal is full it forgets its oldest rows, and from then
on refuses whatever is as old as they were.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from blake3 import blake3

from occnet.errors import TransferError

_FORMAT_VERSION = 1
_MAX_ROWS = 100_000
_FLOOR = b""
_LATEST = 2**63 - 1


class ReplayJournal:
    def __init__(self, state_dir: Path | None, key_fingerprint: str, scope: bytes) -> None:
        """`scope` is where names are delivered: the same name in another folder is another file."""
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        self._path = (state_dir or Path(home, "occnet")) / f"replay-{key_fingerprint}.sqlite"
        self._scope = scope
        with self._transaction() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > _FORMAT_VERSION:
                raise TransferError(f"the replay journal {self._path} was written by a newer occnet")
            database.execute(
                "CREATE TABLE IF NOT EXISTS seen (what BLOB PRIMARY KEY, started_ns INTEGER NOT NULL)"
            )
            database.execute("CREATE INDEX IF NOT EXISTS by_age ON seen (started_ns)")
            database.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")

    def check(self, transfer: int, started_ns: int) -> None:
        with self._transaction() as database:
            self._check(database, transfer, started_ns)

    def admit(self, transfer: int, started_ns: int, names: list[bytes]) -> None:
        started_ns = min(started_ns, _LATEST)
        keys = [blake3(self._scope + b"\0" + name).digest(16) for name in names]
        with self._transaction() as database:
            self._check(database, transfer, started_ns)
            for name, key in zip(names, keys, strict=True):
                if _time_of(database, key) > started_ns:
                    raise self._too_old(f"a later transfer has delivered {os.fsdecode(name)}")
            rows = [(key, started_ns) for key in (transfer.to_bytes(8), *keys)]
            database.executemany("INSERT OR REPLACE INTO seen VALUES (?, ?)", rows)
            newest_first = "SELECT started_ns FROM seen ORDER BY started_ns DESC LIMIT 1 OFFSET ?"
            if floor := database.execute(newest_first, (_MAX_ROWS,)).fetchone():
                database.execute("DELETE FROM seen WHERE started_ns <= ?", floor)
                database.execute("INSERT OR REPLACE INTO seen VALUES (?, ?)", (_FLOOR, *floor))

    def _check(self, database: sqlite3.Connection, transfer: int, started_ns: int) -> None:
        if _time_of(database, transfer.to_bytes(8)) >= 0:
            raise TransferError("it is a replay of a transfer that has been delivered")
        if started_ns <= _time_of(database, _FLOOR):
            raise self._too_old("it is older than all that the receiver remembers")

    def _too_old(self, why: str) -> TransferError:
        return TransferError(
            f"{why}; if a sender's clock was wrong, set it and delete the receiver's {self._path.name}"
        )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with closing(sqlite3.connect(self._path, timeout=30, isolation_level=None)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                yield database
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise TransferError(
                f"cannot keep the replay journal {self._path}: {cause}; see --state-dir"
            ) from None


def _time_of(database: sqlite3.Connection, what: bytes) -> int:
    row = database.execute("SELECT started_ns FROM seen WHERE what = ?", (what,)).fetchone()
    return int(row[0]) if row else -1
