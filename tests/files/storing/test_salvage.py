import errno
import os
from types import SimpleNamespace

import pytest

from occnet.daemon.receive.replays import ReplayGuard
from occnet.errors import TransferError
from occnet.files.storing import bulk, survey
from occnet.files.storing.filesystem.tree import Tree
from occnet.files.storing.journal import ReplayJournal
from tests.files.attempts import Attempt, contents, send, send_one_way, write_files
from tests.files.storing import meddling


@pytest.fixture
def tree(tmp_path):
    return write_files(tmp_path / "in/tree", 100, 3000)


@pytest.mark.parametrize("lose", [(0, 0.2), (0.4, 0.6), (0.55, 0.75), (0.8, 1)], ids=str)
def test_whole_files_are_delivered_and_the_others_listed(tree, out, lose):
    salvaged, sent = send_one_way(tree, out, lose, salvage=True), contents(tree.parent)
    assert len(salvaged.delivered) >= 70
    assert contents(out) == {path: sent[path] for path in salvaged.delivered}
    assert salvaged.missing == sorted(sent.keys() - salvaged.delivered)


@pytest.mark.parametrize(("first", "second"), [((0, 0.2), (0.8, 1)), ((0.8, 1), (0, 0.2))], ids=str)
def test_a_second_run_fills_the_rest_though_it_loses_as_much(tree, out, first, second):
    assert send_one_way(tree, out, first, salvage=True).missing
    assert send_one_way(tree, out, second, salvage=True) is True
    assert contents(out) == contents(tree.parent)
    assert os.listdir(out) == ["tree"]


def test_with_feedback_a_second_run_sends_only_the_rest(tree, out):
    assert Attempt(tree, out).advance(15).close(salvage=True).delivered
    assert send(tree, out) < 110_000
    assert contents(out) == contents(tree.parent)


def test_nothing_is_delivered_unasked(tree, out):
    assert send_one_way(tree, out, (0.4, 0.6)) is None
    assert not contents(out)


def test_a_file_that_was_touched_on_the_disk_is_not_salvaged(tree, out):
    attempt = Attempt(tree, out).advance(15)
    meddling.scribble_unseen(next(out.glob(".occnet-partial/*/1")), None)
    assert "tree/0000" in attempt.close(salvage=True).missing
    assert not (out / "tree/0000").exists()


def test_a_late_salvage_does_not_undo_a_newer_transfer(tree, out):
    stalled = Attempt(tree, out, overwrite=True).advance(15)
    (tree / "0000").write_text("newer")
    send(tree, out, overwrite=True)
    stalled.close(salvage=True)
    assert contents(out) == contents(tree.parent)


def keyed(state, transfer):
    """What a receiver with a key asks before it delivers. Transfers with higher numbers began later."""
    guard = ReplayGuard(ReplayJournal(state, "key", b"out"))
    return guard.check(transfer, SimpleNamespace(started_ns=transfer), one_way=True)


def test_with_a_key_one_outdated_file_does_not_cost_the_others(tmp_path, tree, out):
    stalled = Attempt(tree, out, one_way=True, admit=keyed(tmp_path, 1)).advance(15)
    send(write_files(tmp_path / "newer/tree", 1, 10), out, admit=keyed(tmp_path, 2))
    (out / "tree/0000").unlink()  # collected, so that only the journal knows of it
    salvaged, sent = stalled.close(salvage=True), contents(tree.parent)
    assert "tree/0000" in salvaged.missing
    assert len(salvaged.delivered) >= 70
    assert contents(out) == {path: sent[path] for path in salvaged.delivered}


def test_with_a_key_a_commit_that_fails_halfway_is_salvaged(tmp_path, tree, out, monkeypatch):
    def move_in(self, folder, staged, path, *others, real=Tree.move_in):
        if path == b"tree/0050":
            raise OSError(errno.EIO, "Input/output error")
        real(self, folder, staged, path, *others)

    monkeypatch.setattr(Tree, "move_in", move_in)
    monkeypatch.setattr(bulk, "IS_BUILT", False)
    attempt = Attempt(tree, out, one_way=True, admit=keyed(tmp_path, 1)).advance()
    with pytest.raises(TransferError, match="tree/0050"):
        attempt.unpacker.commit()
    assert attempt.close(salvage=True).missing == ["tree/0050"]
    assert len(contents(out)) == 99


def test_an_old_file_does_not_pass_for_the_staged_one_that_was_lost(tree, out, monkeypatch):
    monkeypatch.setattr(survey, "TICK_NS", -survey.TICK_NS)  # as if the old files had long been there
    send(tree, out)
    meddling.scribble_unseen(out / "tree/0000", None)
    attempt = Attempt(tree, out, one_way=True, overwrite=True).advance()
    next(out.glob(".occnet-partial/*/1")).unlink()
    with pytest.raises(TransferError, match="tree/0000"):
        attempt.unpacker.commit()
    assert attempt.close(salvage=True).missing == ["tree/0000"]
