import errno
import os
from itertools import cycle

import pytest

from occnet.errors import StaleCopyError, TransferError
from tests.files.attempts import Attempt, contents, send, write_files
from tests.files.storing import meddling
from tests.files.streams import snapshot

SHAPES = {"guarded": (1, 1 << 20), "few": (2, 5000), "many": (20, 500)}


@pytest.mark.parametrize("meddle", meddling.OF_FILES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("version", [1, 2])
def test_a_staged_file_that_was_touched_after_it_was_verified_is_sent_again(
    tmp_path, out, shape, meddle, version
):
    tree = write_files(tmp_path / "in/tree", *SHAPES[shape])
    attempt = Attempt(tree, out, version=version, k=300).advance()
    meddle(next(out.glob(".occnet-partial/*/1")), tmp_path / "aside")
    if meddle is meddling.extend:  # what was added is cut off, but a guard's doubt is settled by reading
        attempt.finish()
    else:
        with pytest.raises(StaleCopyError, match="tree/0000 was changed or removed"):
            attempt.finish()
        assert not contents(out)
        send(tree, out, version=version, k=300)
    assert contents(out) == contents(tree.parent)
    assert os.listdir(out) == ["tree"]


@pytest.mark.parametrize("meddle", meddling.OF_FILES)
def test_a_file_that_was_skipped_and_then_touched_does_not_count(tmp_path, out, meddle):
    tree = write_files(tmp_path / "tree", 2, 50_000)
    send(tree, out)
    attempt = Attempt(tree, out).advance()
    meddle(out / "tree/0001", tmp_path / "aside")
    with pytest.raises(TransferError, match="tree/0001"):
        attempt.finish()


def test_files_go_to_what_is_called_out_when_they_are_delivered(tmp_path, out):
    tree = write_files(tmp_path / "in/tree", 2, 50_000)
    attempt = Attempt(tree, out).advance(2)
    out.rename(tmp_path / "rotated")
    attempt.finish()
    assert contents(out) == contents(tree.parent)
    assert os.listdir(tmp_path / "rotated") == []


def test_an_existing_read_only_folder_is_as_it_was_afterwards(tmp_path, out):
    tree = write_files(tmp_path / "tree", 1, 10)
    (out / "tree").mkdir(0o500)
    send(tree, out)
    assert ((out / "tree").stat().st_mode & 0o777, os.listdir(out / "tree")) == (0o500, ["0000"])


@pytest.mark.parametrize("one_way", [False, True], ids=["feedback", "one-way"])
def test_a_file_that_the_receiver_may_not_read_is_replaced_only_with_overwrite(
    tmp_path, out, monkeypatch, one_way
):
    def open_unless_final(path, *arguments, real=os.open, **options):
        if path == b"0000":  # the sender's path is longer, and the staged file has another name
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    tree = write_files(tmp_path / "in/tree", 1, 50_000)
    write_files(out / "tree", 1, 50_000)
    monkeypatch.setattr(os, "open", open_unless_final)
    with pytest.raises(TransferError, match="cannot read tree/0000: permission denied"):
        send(tree, out, one_way=one_way)
    send(tree, out, one_way=one_way, overwrite=True)
    assert contents(out) == contents(tree.parent)


def test_many_small_files_get_their_modes_and_with_overwrite_new_ones(tmp_path, out):
    tree = write_files(tmp_path / "tree", 20, 10)
    for modes in ((0o644, 0o666, 0o400, 0o755, 0o600), (0o600, 0o666, 0o444, 0o644, 0o777)):
        for file, mode in zip(sorted(tree.iterdir()), cycle(modes)):
            file.chmod(mode)
        send(tree, out, overwrite=True)
        assert snapshot(out / "tree") == snapshot(tree)
