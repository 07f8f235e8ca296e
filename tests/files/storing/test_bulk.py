"""Small files take the short way through C, and end up just as they would one by one."""

import os
import time

import pytest

from occnet.errors import StaleCopyError
from occnet.files.guard import state_of
from occnet.files.storing import bulk
from tests.files.attempts import Attempt, contents, send, write_files
from tests.files.storing import meddling
from tests.files.streams import snapshot

_bulk = pytest.importorskip("occnet.files.storing._bulk")


@pytest.fixture
def tree(tmp_path):
    tree = write_files(tmp_path / "in/tree", 300, 100)
    write_files(tree / "0100 sub", 3, 100)
    return tree


@pytest.fixture
def folder(tmp_path):
    yield (descriptor := os.open(tmp_path, os.O_RDONLY))
    os.close(descriptor)


@pytest.mark.parametrize("is_built", [True, False])
def test_odd_modes_and_times_arrive_either_way(tree, out, monkeypatch, is_built):
    monkeypatch.setattr(bulk, "IS_BUILT", is_built)
    for name, mode in (("0001", 0o666), ("0002", 0o400), ("0003", 0o777)):
        (tree / name).chmod(mode)
    for name, mtime in (("0004", 0), ("0005", -1_500_000_001), ("0006", 2**63 + 5)):
        os.utime(tree / name, ns=(0, mtime))
    (tree / "0007").write_bytes(b"")
    send(tree, out, k=200)
    assert snapshot(out / "tree") == snapshot(tree)
    assert os.listdir(out) == ["tree"]


def test_no_ordinary_file_is_taken_by_itself(tree, out, monkeypatch):
    attempt, calls = Attempt(tree, out, k=200), []
    for name in ("open", "stat"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, real=real, **k: calls.append(a) or real(*a, **k))
    blocks = attempt.pack_all()
    calls.clear()
    attempt.store(*blocks[0])
    attempt.finish()
    assert len(calls) < 100


@pytest.mark.parametrize("meddle", [each for each in meddling.OF_FILES if each is not meddling.extend])
def test_a_file_that_is_touched_after_it_was_read_back_does_not_get_its_name(tree, out, tmp_path, meddle):
    def admit(*_):
        time.sleep(0.02)  # past the filesystem's clock tick
        meddle(next(out.glob(".occnet-partial/*/6")), tmp_path / "aside")
        return set()

    with pytest.raises(StaleCopyError, match="tree/0005"):
        Attempt(tree, out, k=200, admit=admit).finish()
    assert contents(out).items() < contents(tree.parent).items()


def test_a_file_that_is_changed_as_it_gets_its_name_loses_it(tree, out, monkeypatch):
    def move(folder, files, real=_bulk.move):
        real(folder, files[:1])
        meddling.extend(file := out / "tree" / files[0][-1].decode(), None)
        return [state_of(file.stat())] + [None] * (len(files) - 1)

    monkeypatch.setattr(_bulk, "move", move)
    with pytest.raises(StaleCopyError, match="was changed or removed"):
        Attempt(tree, out, k=200).finish()
    assert not contents(out)


def test_a_file_that_is_changed_before_the_end_fails_the_transfer(tree, out, monkeypatch):
    def look(folder, names, real=_bulk.look):
        meddling.extend(out / "tree/0005", None)
        return real(folder, names)

    monkeypatch.setattr(_bulk, "look", look)
    with pytest.raises(StaleCopyError, match="tree/0005"):
        Attempt(tree, out, k=200).finish()


def test_nothing_that_has_a_name_is_replaced_or_followed(tmp_path, folder):
    (tmp_path / "taken").write_text("mine")
    (tmp_path / "link").symlink_to("taken")
    made = _bulk.create(folder, tuple((name, 0o644, 5, b"sent") for name in (b"taken", b"link", b"new")))
    assert list(map(bool, made)) == [False, False, True]
    link, state = _bulk.read_back(
        folder, tuple((name, 0o644, 5, -1, bytearray(4)) for name in (b"link", b"new"))
    )
    assert (link, state) == (None, state_of((tmp_path / "new").stat()))
    assert _bulk.move(folder, ((b"new", state, folder, b"taken"),)) == [None]
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.parametrize(
    ("call", "item"),
    [
        ("create", (b"a\0b", 0, 0, b"")),
        ("create", (b"a", 0, 2**63, b"")),
        ("create", [b"a", 0, 0, b""]),
        ("read_back", (b"a", 0, 0, 0, b"read-only")),
        ("move", (b"a", (1, 2), 0, b"b")),
        ("look", None),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_done(tmp_path, folder, call, item):
    good = ((b"good", 0o600, 0, bytearray(1)),) if call == "create" else ()
    with pytest.raises((TypeError, ValueError, OverflowError, SystemError)):
        getattr(_bulk, call)(folder, (*good, item))
    assert os.listdir(tmp_path) == []
