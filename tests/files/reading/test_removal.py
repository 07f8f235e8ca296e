"""Nothing is removed that the receiver does not have, whenever it is written."""

import os

import pytest

from occnet.errors import TransferError
from occnet.files.reading.removal import remove_if_unchanged
from occnet.files.reading.source import open_source


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "file").write_text("as sent")
    return folder


def send(path):
    source = open_source((path,), None, print)
    source.read(memoryview(bytearray(10_000)))
    return list(source.sent_whole())


def contents(folder):
    return sorted(path.read_text() for path in folder.iterdir())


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


def test_files_and_links_go_and_folders_stay(folder):
    (folder / "inner").mkdir()
    (folder / "empty").touch()
    (folder / "symbolic").symlink_to("inner")
    os.link(folder / "file", folder / "hard")
    assert [remove_if_unchanged(*each) for each in send(folder)] == [True] * 4
    assert os.listdir(folder) == ["inner"]


@pytest.mark.parametrize("change", [rewrite_in_secret, replace, append])
def test_a_file_that_has_changed_stays(folder, change):
    (sent,) = send(folder)
    change(folder / "file")
    assert not remove_if_unchanged(*sent)
    assert os.listdir(folder) == ["file"]


def test_a_file_that_is_open_for_writing_stays(folder):
    (sent,) = send(folder)
    with (folder / "file").open("a"):
        assert not remove_if_unchanged(*sent)
    assert remove_if_unchanged(*sent)


@pytest.mark.parametrize("change", [replace, append])
def test_a_change_at_the_last_moment_is_not_lost(folder, monkeypatch, change):
    (sent,), rename = send(folder), os.rename
    monkeypatch.setattr(os, "rename", lambda *names: (change(folder / "file"), rename(*names)))
    assert not remove_if_unchanged(*sent)
    assert os.listdir(folder) == ["file"]
    assert contents(folder) != ["as sent"]


def test_putting_a_file_back_never_replaces_a_newer_one(folder, monkeypatch):
    (sent,), rename, file = send(folder), os.rename, folder / "file"
    monkeypatch.setattr(os, "rename", lambda *names: (replace(file, "1"), rename(*names), replace(file, "2")))
    with pytest.raises(TransferError, match="kept as"):
        remove_if_unchanged(*sent)
    assert contents(folder) == ["1", "2"]
