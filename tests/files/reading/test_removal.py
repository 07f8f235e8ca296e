"""Nothing is removed that the receiver does not have, whenever it is written."""

import errno
import os
import time
from contextlib import closing

import pytest

from occnet.errors import TransferError
from occnet.files.reading.piece_builder import PieceBuilder
from occnet.files.reading.removal import KeptError, Removal
from occnet.files.reading.source import open_source
from tests.files.writing import TICK, let_time_pass, no_leases  # noqa: F401


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "file").write_text("as sent")
    return folder


@pytest.fixture(params=["with room", "on a full disk"])
def either_disk(request, monkeypatch):
    def mkdir(path, *mode, real=os.mkdir):
        if b".occnet-kept-" in os.fsencode(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, *mode)

    if request.param == "on a full disk":
        monkeypatch.setattr(os, "mkdir", mkdir)


class Sent:
    """Paths that have been marked, and read to their end."""

    def __init__(self, *paths, seen_to_end=(), keep_going=False):
        self.source = open_source(paths, None, print, keep_going)
        self.removal = Removal(self.source, pytest.fail, seen_to_end)
        self.removal.mark()
        self.read()

    def read(self):
        builder = PieceBuilder(self.source, repeat_manifest=False)
        builder.begin((), None)
        builder.fill(memoryview(bytearray(10_000)))
        assert builder.has_ended

    def remove(self):
        """Return why files have stayed."""
        reasons = []
        with closing(self.removal):
            for each in self.source.sent_whole():
                try:
                    self.removal.remove(*each)
                except KeptError as error:
                    reasons.append(str(error))
        return "".join(reasons)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def rewrite_in_secret(path):
    status = path.stat()
    path.write_text("changed")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def replace(path, text="changed"):
    (new := path.parent.parent / "new").write_text(text)
    new.replace(path)


def append(path):
    with path.open("a") as file:
        file.write(", and more")


@pytest.mark.usefixtures("either_disk")
def test_files_and_links_go_and_folders_stay(folder):
    (folder / "inner").mkdir()
    (folder / "inner/empty").touch()
    (folder / "symbolic").symlink_to("inner")
    os.link(folder / "file", folder / "hard")
    assert not Sent(folder).remove()
    assert list(folder.rglob("*")) == [folder / "inner"]


def test_of_a_link_that_was_named_only_the_link_goes(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "link").symlink_to("file")
    assert not Sent(type(folder)("link")).remove()
    assert contents(folder) == {"file": "as sent"}


@pytest.mark.parametrize("change", [rewrite_in_secret, replace, append])
def test_a_file_that_has_changed_stays(folder, change):
    sent = Sent(folder)
    change(folder / "file")
    assert "has changed" in sent.remove()
    assert os.listdir(folder) == ["file"]


def test_a_file_that_is_open_for_writing_stays(folder):
    with (folder / "file").open("a"):
        assert "is open for writing" in Sent(folder, seen_to_end={bytes(folder / "file")}).remove()
    assert not Sent(folder).remove()


@pytest.mark.usefixtures("no_leases")
def test_without_an_answer_it_takes_ten_minutes_that_no_program_can_feign(folder, monkeypatch):
    os.utime(folder / "file", (0, 0))
    let_time_pass(monkeypatch, 590)
    assert "may be open for writing" in Sent(folder).remove()
    let_time_pass(monkeypatch, 610)
    assert not Sent(folder).remove()
    assert not os.listdir(folder)


@pytest.mark.usefixtures("no_leases")
def test_a_file_server_whose_clock_is_behind_makes_no_file_look_old(folder, monkeypatch):
    monkeypatch.setattr(time, "time", lambda real=time.time: real() + 3600)
    assert "may be open for writing" in Sent(folder).remove()


@pytest.mark.usefixtures("no_leases")
def test_a_close_that_was_seen_vouches_only_for_the_file_as_it_was_then(folder):
    sent = Sent(folder, seen_to_end={bytes(folder / "file")})
    time.sleep(TICK)
    (folder / "file").write_text("as sent")
    assert "may be open for writing" in sent.remove()
    assert not Sent(folder, seen_to_end={bytes(folder / "file")}).remove()


@pytest.mark.usefixtures("either_disk")
def test_the_same_content_in_another_folder_of_that_name_stays(folder):
    sent = Sent(folder)
    folder.rename(f"{folder}.old")
    folder.mkdir()
    (folder / "file").write_text("as sent")
    assert "not known to be apart" in sent.remove()
    assert contents(folder) == {"file": "as sent"}


def test_a_file_that_any_attempt_has_withdrawn_stays(folder):
    sent = Sent(folder, keep_going=True)
    for old, new in (("file", "away"), ("away", "file")):
        (folder / old).rename(folder / new)
        sent.source.rewind()
        sent.read()
    sent.remove()
    assert os.listdir(folder) == ["file"]


def test_nothing_goes_from_a_folder_that_takes_no_marker(folder, monkeypatch):
    def refuse(path):
        raise OSError(errno.EMLINK, "Too many links")

    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(TransferError, match=r"cannot remove .*file: too many links"):
        Sent(folder).remove()
    assert os.listdir(folder) == ["file"]


@pytest.mark.usefixtures("either_disk")
@pytest.mark.parametrize("change", [replace, append])
def test_a_change_at_the_last_moment_is_not_lost(folder, monkeypatch, change):
    sent, rename = Sent(folder), os.rename
    monkeypatch.setattr(os, "rename", lambda *names: (change(folder / "file"), rename(*names)))
    assert sent.remove()
    assert os.listdir(folder) == ["file"]
    assert contents(folder) != {"file": "as sent"}


def test_putting_a_file_back_never_replaces_a_newer_one(folder, monkeypatch):
    sent, rename, file = Sent(folder), os.rename, folder / "file"
    monkeypatch.setattr(os, "rename", lambda *names: (replace(file, "1"), rename(*names), replace(file, "2")))
    assert "it is now" in sent.remove()
    assert contents(folder) == {"file.~1~": "1", "file": "2"}


def kill_while_removing(path):
    if not (child := os.fork()):
        try:
            os.unlink = lambda aside: os._exit(0)
            Sent(path).remove()
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.usefixtures("either_disk")
@pytest.mark.parametrize("named", ["", "file"], ids=["its folder", "itself"])
def test_what_a_killed_sender_had_set_aside_gets_its_name_back(folder, named):
    kill_while_removing(folder / named)
    assert "file" not in os.listdir(folder)
    source = open_source((folder / named,), None, print)
    assert os.path.basename(source.found[-1].entry.path) == b"file"
    assert contents(folder) == {"file": "as sent"}


def test_a_leftover_of_the_longest_name_does_not_replace_a_newer_file(folder):
    file = (folder / "file").rename(folder / ("n" * 255))
    kill_while_removing(folder)
    file.write_text("newer")
    open_source((folder,), None, print)
    assert contents(folder) == {file.name: "newer", "n" * 251 + ".~1~": "as sent"}


def test_senders_in_one_folder_leave_each_others_markers_alone(folder):
    (folder / "inner").mkdir()
    for name in ("inner/a", "inner/b"):
        (folder / name).touch()
    senders = Sent(folder), Sent(folder / "inner"), Sent(folder / "inner/a")
    assert [sender.remove() for sender in senders] == [""] * 3
    assert list(folder.rglob("*")) == [folder / "inner"]
