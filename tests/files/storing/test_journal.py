import sqlite3
from contextlib import closing

import pytest
from blake3 import blake3

from occnet.files.storing import journal
from occnet.files.storing.journal import OutdatedError, ReplayError, ReplayJournal
from occnet.wire.end_to_end.manifest import Entry, EntryKind


def entries(*paths):
    """A path that ends with / is a folder."""
    kinds = {True: EntryKind.FOLDER, False: EntryKind.FILE}
    return [Entry(kinds[path.endswith("/")], path.rstrip("/").encode()) for path in paths]


def test_it_refuses_replays_and_older_versions_after_a_restart(tmp_path):
    ReplayJournal(tmp_path, "key", b"/out").admit(1, 200, entries("a", "logs/", "logs/x"))
    again = ReplayJournal(tmp_path, "key", b"/out")
    with pytest.raises(ReplayError):
        again.check(1)
    for older in (["a"], ["logs/", "logs/x"], ["a/", "a/x"]):
        with pytest.raises(OutdatedError, match="a later transfer has delivered") as refusal:
            again.admit(2, 100, entries(*older))
        assert refusal.value.latest_ns == 200
    again.admit(3, 100, entries("b", "logs/", "logs/y"))
    ReplayJournal(tmp_path, "key", b"/elsewhere").admit(4, 100, entries("a"))


@pytest.mark.parametrize("scopes", [(b"/one", b"/other"), (journal.PIPE_SCOPE,) * 2])
def test_receivers_that_run_side_by_side_each_take_their_copy_once(tmp_path, scopes):
    for receiver in [ReplayJournal(tmp_path, "key", scope) for scope in scopes]:
        receiver.admit(1, 200, entries("a"))
        with pytest.raises(ReplayError):
            receiver.admit(1, 200, entries("a"))
    with pytest.raises(ReplayError):
        ReplayJournal(tmp_path, "key", b"/started later").check(1)


def test_two_receivers_with_one_folder_count_as_one(tmp_path):
    first, second = (ReplayJournal(tmp_path, "key", b"/out") for _ in range(2))
    first.admit(1, 200, entries("a"))
    with pytest.raises(ReplayError):
        second.check(1)


def test_a_name_from_version_1_stands_for_all_that_is_below_it(tmp_path):
    with closing(sqlite3.connect(tmp_path / "replay-key.sqlite")) as old, old:
        old.execute("CREATE TABLE seen (what BLOB PRIMARY KEY, started_ns INTEGER NOT NULL)")
        old.execute("INSERT INTO seen VALUES (?, 200)", (blake3(b"/out\0logs").digest(16),))
        old.execute("PRAGMA user_version = 1")
    opened = ReplayJournal(tmp_path, "key", b"/out")
    with pytest.raises(OutdatedError):
        opened.admit(1, 100, entries("logs/", "logs/x"))
    opened.admit(2, 300, entries("logs/", "logs/x"))


def test_forgetting_files_shuts_out_only_their_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MAX_FILES", 2)
    small = ReplayJournal(tmp_path, "key", b"/out")
    small.admit(1, 200, entries("logs/", *(f"logs/{name}" for name in "abcd")))
    with pytest.raises(OutdatedError):
        small.admit(2, 100, entries("logs/", "logs/a"))
    small.admit(3, 100, entries("other/", "other/a"))


def test_a_full_journal_still_refuses_what_it_has_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MAX_ROWS", 4)
    monkeypatch.setattr(journal, "_MAX_FILES", 2)
    small = ReplayJournal(tmp_path, "key", b"/out")
    small.admit(99, 2**64 - 1, entries("from the future"))
    for number in range(1, 10):
        small.admit(number, number, entries(str(number)))
    for number in range(1, 10):
        with pytest.raises((ReplayError, OutdatedError)):
            small.admit(number, number, entries(str(number)))
    small.admit(10, 10, entries("10"))
