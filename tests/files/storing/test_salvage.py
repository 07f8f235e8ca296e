import os

import pytest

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
