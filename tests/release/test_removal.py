"""Today's `--remove-sent` gets its proof from a receiver that knows nothing of markers."""

import os

import pytest


@pytest.fixture(scope="module")
def release():
    return "a945bd3"  # the first with wire version 2


def test_an_old_receiver_refuses_to_confirm_its_own_folder(new, old, out):
    (out / "spool").mkdir(parents=True)
    (out / "spool/file").write_text("the only copy")
    sender = new.send(old.recv("--overwrite", out=out).address, out / "spool", "--remove-sent")
    assert (sender.status, os.listdir(out / "spool")) == (1, ["file"])
    assert any("the only copy" in notice["message"] for notice in sender.events("notice"))


def test_an_old_receiver_that_writes_to_a_pipe_confirms_nothing(new, old, file):
    assert new.send(old.recv(out="-").address, file, "--remove-sent").status == 1
    assert file.exists()
