"""The watcher on a real folder with real events. Only its clock is the test's."""

import errno
import fcntl
import os
import shutil
import sqlite3
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from occnet.errors import UsageError
from occnet.files.guard import set_lease
from occnet.files.reading.exclusion import Exclusion
from occnet.files.trouble import UnsendableError
from occnet.files.watching import changes, ledger, watcher
from occnet.files.watching.ledger import Ledger
from occnet.wire.end_to_end.manifest import pack_manifest, parse_manifest
from tests.files.reading.test_scan import deny, make
from tests.files.writing import TICK, let_time_pass, no_leases  # noqa: F401

STEP = 0.25


class Rig:
    def __init__(self, root):
        self.root, self.now, self.warnings, self.watcher = root, 0.0, [], None

    def start(self, *exclude):
        self.stop()
        state, warn = self.root / "state", self.warnings.append
        self.ledger = Ledger(state / "ledger", warn)
        self.watcher = watcher.Watcher(self.root, b"top", Exclusion(exclude), state, self.ledger, warn)
        return self.sent(STEP)

    def stop(self):
        if self.watcher:
            self.watcher.close()
            self.ledger.close()

    def shipments(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            if shipment := self.watcher.poll():
                parse_manifest(pack_manifest([each.entry for each in shipment.found]))
                yield shipment

    def batches(self, seconds=2):
        batches = []
        for shipment in self.shipments(seconds):
            self.watcher.succeed(shipment, [], set())
            batches.append(sorted(file.path.decode() for file in shipment.batch.files))
        return batches

    def sent(self, seconds=2):
        return sorted(path for batch in self.batches(seconds) for path in batch)


@pytest.fixture
def rig(tmp_path, monkeypatch):
    (root := tmp_path / "watched").mkdir()
    rig = Rig(root)
    for module in (watcher, changes):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: rig.now))
    for name in ("_BUSY_PATIENCE", "_IDLE_PATIENCE"):
        monkeypatch.setattr(watcher, name, 0)
    yield rig
    rig.stop()


@pytest.fixture(params=["with leases", "without"])
def either_way(request):
    if request.param == "without":
        request.getfixturevalue("no_leases")


def overflow(root):
    """Events that alternate are not merged."""
    make(root, "x.tmp", "y.tmp")
    names = [bytes(root / name) for name in ("x.tmp", "y.tmp")]
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
        for name in names:
            os.utime(name)


def test_what_was_there_and_what_comes_is_sent_once(rig):
    make(rig.root, "old", "a/old", "a.b", ".occnet-partial/id/0")
    rig.start()
    assert rig.batches() == [["a", "a.b", "a/old", "old"]]
    make(rig.root, "a/new", "b/c/new")
    (rig.root / "empty").mkdir()
    (rig.root / "link").symlink_to("a")
    os.mkfifo(rig.root / "fifo")
    assert rig.batches(1.5) == [["a/new", "b", "b/c", "b/c/new", "empty", "link"]]
    assert rig.sent(200) == []
    assert ["fifo" in warning for warning in rig.warnings] == [True]


@pytest.mark.usefixtures("either_way")
def test_a_file_is_sent_once_it_is_closed_or_moved_in(rig, tmp_path):
    rig.start()
    make(tmp_path, "moved")
    with (rig.root / "slow").open("wb", buffering=0) as slow:
        slow.write(b"half")
        os.rename(tmp_path / "moved", rig.root / "moved")
        assert rig.sent(1.5) == ["moved"]
        assert rig.sent(100) == []
        assert ["slow, which" in warning and "open" in warning for warning in rig.warnings] == [True]
    rig.sent(STEP)
    (rig.root / "slow").chmod(0o600)
    assert rig.sent() == ["slow"]


def test_a_new_hard_link_is_sent(rig, tmp_path):
    rig.start()
    os.link(make(tmp_path, "linked") / "linked", rig.root / "linked")
    assert rig.sent(1.5) == ["linked"]


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    "unseen", ["before the start", "in a new folder", "in an overflow", "by a second writer"]
)
def test_a_writer_that_no_event_has_shown_is_waited_for(rig, unseen):
    rig.start("*.tmp")
    name = "new/file" if unseen == "in a new folder" else "file"
    if unseen == "in an overflow":
        overflow(rig.root)
    with (make(rig.root, name) / name).open("a") as second:
        if unseen == "before the start":
            rig.start()
        if unseen == "by a second writer":
            second.write("more")
            second.flush()
        assert name not in rig.sent(70)
        assert any(f"{name}, which" in warning and "open for writing" in warning for warning in rig.warnings)
    assert rig.sent() == [name]


@pytest.mark.usefixtures("no_leases")
def test_ten_minutes_without_a_change_stand_in_for_a_close(rig, monkeypatch):
    make(rig.root, "watched for long")
    rig.start()
    assert rig.sent(590) == []
    assert rig.sent(15) == ["watched for long"]
    make(rig.root, "old at the start")
    let_time_pass(monkeypatch, 601)
    rig.start()
    assert rig.sent() == ["old at the start"]


@pytest.mark.usefixtures("no_leases")
@pytest.mark.parametrize("heard", [True, False], ids=["later", "at once"])
@pytest.mark.parametrize("moved", ["logs/log", "logs"])
def test_a_rename_does_not_end_a_write_that_was_seen(rig, moved, heard):
    (rig.root / "logs").mkdir()
    rig.start()
    with (rig.root / "logs/log").open("wb", buffering=0) as log:
        log.write(b"line")
        rig.sent(2 * heard)
        time.sleep(TICK)
        os.rename(rig.root / moved, rig.root / f"{moved}.1")
        assert not [path for path in rig.sent(20) if "/" in path]
    assert rig.sent() == ["logs/log".replace(moved, f"{moved}.1")]


@pytest.mark.usefixtures("no_leases")
def test_a_folders_move_vouches_only_for_what_lay_in_it(rig, tmp_path):
    rig.start()
    make(tmp_path, "job/top", "job/deep/a", "busy/before")
    time.sleep(TICK)
    for name in ("job", "busy"):
        os.rename(tmp_path / name, rig.root / name)
    with (rig.root / "job/deep/later").open("w"), (rig.root / "busy/later").open("w"):
        assert rig.sent(20) == ["busy", "job", "job/deep", "job/deep/a", "job/top"]


@pytest.mark.usefixtures("no_leases")
def test_a_close_does_not_vouch_for_a_later_change_that_brought_no_event(rig, tmp_path):
    rig.start()
    os.link(make(rig.root, "file") / "file", tmp_path / "other name")
    rig.sent(STEP)
    with (tmp_path / "other name").open("ab", buffering=0) as file:
        file.write(b"more")
        assert rig.sent(20) == []


@pytest.mark.usefixtures("either_way")
def test_a_file_that_is_closed_between_writes_must_settle(rig):
    rig.start()
    for _ in range(10):
        with (rig.root / "log").open("a") as log:
            log.write("line\n")
        assert rig.sent(0.75) == []
    assert rig.sent() == ["log"]


def test_a_rewritten_file_goes_again_but_not_with_new_ones(rig, monkeypatch):
    monkeypatch.setattr(watcher, "stamp_of", lambda status: "times too coarse to show anything")
    rig.start()
    make(rig.root, "old")
    assert rig.sent() == ["old"]
    make(rig.root, "old", "new")
    assert sorted(rig.batches()) == [["new"], ["old"]]


def test_a_restart_sends_what_it_missed_and_what_was_on_its_way(rig):
    make(rig.root, "sent", "rewritten")
    rig.start()
    assert len(rig.sent()) == 2
    make(rig.root, "on its way")
    assert list(rig.shipments(2))
    rig.stop()
    make(rig.root, "missed")
    (rig.root / "rewritten").write_text("other")
    rig.start()
    assert rig.sent() == ["missed", "on its way", "rewritten"]


def test_an_overflow_loses_no_file(rig):
    make(rig.root, "sent", "rewritten")
    rig.start("*.tmp")
    rig.sent()
    overflow(rig.root)
    make(rig.root, "unheard", "folder/unheard")
    (rig.root / "rewritten").write_text("other")
    assert rig.sent() == ["folder", "folder/unheard", "rewritten", "unheard"]
    make(rig.root, "folder/later")
    assert rig.sent() == ["folder/later"]


def test_folders_are_followed_in_and_about_but_not_out(rig, tmp_path):
    rig.start("skipped/")
    os.rename(make(tmp_path / "outside", "deep/a", "skipped/a"), rig.root / "in")
    assert rig.sent() == ["in", "in/deep", "in/deep/a"]
    os.rename(rig.root / "in", rig.root / "about")
    assert rig.sent() == ["about", "about/deep", "about/deep/a"]
    make(rig.root, "about/deep/b", "about/skipped/b")
    assert rig.sent() == ["about/deep/b"]
    make(rig.root, "about/deep/c")
    rig.sent(STEP)
    os.rename(rig.root / "about", tmp_path / "outside")
    (rig.root / "about").symlink_to(tmp_path / "outside")
    assert rig.sent() == ["about"]


def test_the_folder_itself_may_go_and_come_back(rig):
    rig.start()
    shutil.rmtree(rig.root)
    assert rig.sent(5) == []
    assert len(rig.warnings) == 1
    make(rig.root, "back")
    assert rig.sent(3) == ["back"]


def test_folders_beyond_the_kernels_limit_are_polled(rig, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    rig.start()
    monkeypatch.setattr(changes.INotify, "add_watch", refuse)
    (rig.root / "unwatched").mkdir()
    rig.sent()
    make(rig.root, "unwatched/file")
    assert rig.sent(3) == ["unwatched/file"]
    assert ["max_user_watches" in warning for warning in rig.warnings] == [True]


def test_an_unreadable_or_withdrawn_file_is_named_and_tried_again(rig, monkeypatch):
    make(rig.root, "good", "unreadable", "withdrawn")
    rig.start()
    with monkeypatch.context() as patch:
        deny(patch, "open", b"unreadable")
        shipment = next(rig.shipments(2))
    rig.watcher.succeed(shipment, [UnsendableError(bytes(rig.root / "withdrawn"), "withdrawn")], set())
    assert len(rig.warnings) == 2
    assert rig.sent() == ["unreadable", "withdrawn"]


def test_a_file_that_is_opened_again_while_it_waits_is_not_sent_half_written(rig):
    make(rig.root, "file")
    rig.start()
    rig.watcher.fail(next(rig.shipments(2)))
    with (rig.root / "file").open("w"):
        assert rig.sent(10) == []
    assert rig.sent() == ["file"]


def test_one_ledger_serves_one_watcher(rig, monkeypatch):
    monkeypatch.setattr(ledger, "_LOCK_TIMEOUT", 0.01)
    rig.start()
    rig.start()
    with pytest.raises(UsageError, match="another occnet is watching"):
        Ledger(rig.root / "state/ledger", print)


@pytest.mark.parametrize("fault", ["damaged", "newer"])
def test_a_ledger_that_cannot_be_used_is_left_alone_and_loses_no_file(rig, fault):
    file = make(rig.root, "file", "state/ledger") / "state/ledger"
    if fault == "newer":
        file.unlink()
        sqlite3.connect(file).execute("PRAGMA user_version = 2").connection.close()
    before = file.read_bytes()
    rig.start()
    assert rig.sent(100) == ["file"]
    assert ["sent again" in warning for warning in rig.warnings] == [True]
    assert file.read_bytes() == before


def test_the_ledger_forgets_only_the_oldest_of_the_names_that_are_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_MAX_GONE", 1)
    first = Ledger(tmp_path / "ledger", pytest.fail)
    first.record({b"present": "1", b"older": "2", b"newer": "3"})
    first.prune({b"present"})
    first.close()
    second = Ledger(tmp_path / "ledger", pytest.fail)
    assert [second.get(name) for name in (b"present", b"older", b"newer")] == ["1", None, "3"]
    second.close()


def test_a_file_that_a_file_server_holds_for_a_writer_is_waited_for(rig):
    rig.start()
    with (rig.root / "file").open("wb") as file:
        set_lease(file.fileno(), fcntl.F_WRLCK)
        assert rig.sent(5) == []
    assert (rig.sent(), rig.warnings) == (["file"], [])
