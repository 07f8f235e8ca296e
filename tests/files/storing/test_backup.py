import errno
import os
import subprocess

import pytest

from occnet.errors import TransferError
from occnet.files.storing.filesystem import tree as tree_module
from tests.files.attempts import Attempt, contents, send, write_files
from tests.files.storing.test_salvage import keyed

BACKUP = {"overwrite": True, "backup": True}


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").write_text("new")
    return tmp_path / "log"


@pytest.fixture(params=["atomic", "looking first"], autouse=True)
def _renames(request, monkeypatch):
    if request.param == "looking first":  # as on NFS
        monkeypatch.setattr(tree_module, "_renameat2", None)


def before_rename(monkeypatch, number, action):
    """Run `action` just before the receiver's rename of that number."""
    real, calls = tree_module._rename_to_new, []

    def rename(*arguments):
        calls.append(arguments)
        if len(calls) == number:
            action()
        return real(*arguments)

    monkeypatch.setattr(tree_module, "_rename_to_new", rename)


@pytest.mark.parametrize("one_way", [False, True])
def test_a_log_that_is_rotated_to_one_name_loses_no_content(log, out, one_way):
    for content in ("one", "two", "two", "three"):
        log.write_text(content)
        send(log, out, one_way=one_way, **BACKUP)
    assert contents(out) == {"log": b"three", "log.~1~": b"one", "log.~2~": b"two"}


def test_backups_are_numbered_as_cp_numbers_them(log, out, tmp_path):
    for folder in (out, tmp_path / "by cp"):
        folder.mkdir(exist_ok=True)
        for name in ("log", "log.~2~", "log.~9~", "log.~010~", "log.~x~", "log2.~30~"):
            (folder / name).write_text(name)
    subprocess.run(["cp", "--backup=numbered", log, tmp_path / "by cp"], check=True)
    send(log, out, **BACKUP)
    assert contents(out) == contents(tmp_path / "by cp")


def test_links_and_files_in_a_folders_way_are_kept_too(tmp_path, out):
    tree = write_files(tmp_path / "tree", 1, 10)
    (out / "tree").write_text("in the way")
    send(tree, out, **BACKUP)
    (out / "tree/0000").unlink()
    (out / "tree/0000").symlink_to("elsewhere")
    send(tree, out, **BACKUP)
    assert (out / "tree.~1~").read_text() == "in the way"
    assert os.readlink(out / "tree/0000.~1~") == "elsewhere"


def test_a_transfer_that_brings_backups_of_its_own_loses_none(tmp_path, out):
    (tree := tmp_path / "tree").mkdir()
    (out / "tree").mkdir()
    (out / "tree/log").write_text("here")
    for name in ("log", "log.~1~"):
        (tree / name).write_text(f"sent {name}")
    send(tree, out, **BACKUP)
    assert sorted(contents(out).values()) == [b"here", b"sent log", b"sent log.~1~"]


def test_a_name_with_no_room_for_the_number_fails_before_any_file_is_touched(tmp_path, out):
    tree = write_files(tmp_path / "tree", 1, 10)
    (tree / ("n" * 253)).write_text("new")
    (out / "tree").mkdir()
    (out / "tree" / ("n" * 253)).write_text("older")
    with pytest.raises(TransferError, match=r"cannot keep a backup of .* too long"):
        send(tree, out, **BACKUP)
    assert list(contents(out).values()) == [b"older"]


@pytest.mark.parametrize("moment", [1, 2, 3])
@pytest.mark.parametrize("name", ["log", "log.~1~"])
def test_what_another_program_writes_meanwhile_is_kept(log, out, monkeypatch, moment, name):
    def write():
        with (out / name).open("a") as file:
            file.write("theirs")

    (out / "log").write_text("older")
    before_rename(monkeypatch, moment, write)
    send(log, out, **BACKUP)
    kept = b"".join(contents(out).values())
    assert ((out / "log").read_text(), kept.count(b"older"), kept.count(b"theirs")) == ("new", 1, 1)


@pytest.mark.parametrize("moment", [1, 2, 3])
def test_a_kill_at_any_step_loses_nothing_and_the_next_attempt_keeps_one_backup(
    log, out, monkeypatch, moment
):
    (out / "log").write_text("older")
    if not (child := os.fork()):
        try:
            before_rename(monkeypatch, moment, lambda: os._exit(9))
            send(log, out, **BACKUP)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert list(contents(out).values()) == [b"older"]
    send(log, out, **BACKUP)
    assert contents(out) == {"log": b"new", "log.~1~": b"older"}


def test_the_old_file_gets_its_name_back_if_the_new_one_cannot_have_it(log, out, monkeypatch):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    (out / "log").write_text("older")
    before_rename(monkeypatch, 3, fail)
    with pytest.raises(TransferError, match="no space"):
        send(log, out, **BACKUP)
    assert contents(out) == {"log": b"older"}


@pytest.mark.parametrize("collected", [False, True])
def test_a_late_salvage_keeps_the_earlier_content_as_a_backup(tmp_path, out, collected):
    tree = write_files(tmp_path / "in/tree", 100, 3000)
    earlier = (tree / "0000").read_bytes()
    stalled = Attempt(tree, out, one_way=True, admit=keyed(tmp_path, 1), **BACKUP).advance(15)
    later = write_files(tmp_path / "later/tree", 1, 10)
    send(later, out, admit=keyed(tmp_path, 2), **BACKUP)
    if collected:
        (out / "tree/0000").unlink()
    assert "tree/0000" in stalled.close(salvage=True).missing
    assert (out / "tree/0000.~1~").read_bytes() == earlier
    assert contents(out).get("tree/0000") == (None if collected else (later / "0000").read_bytes())
    assert any("kept as 0000.~1~" in warning for warning in stalled.unpacker.warnings)
