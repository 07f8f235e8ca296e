"""What need not be sent: what an earlier attempt has left, and what an older copy still has."""

import os

import pytest

from occnet.errors import RefusedError
from occnet.files.storing import adoption
from tests.files.attempts import Attempt, contents, send, send_one_way, write_files

SIZE = 2 << 20
FIRST_BLOCK = 16_000  # it leaves before the receiver can say what it has


def patch(path, *positions):
    with path.open("r+b") as file:
        for position in positions:
            os.pwrite(file.fileno(), os.urandom(100), position)


@pytest.fixture
def file(tmp_path, out):
    """One that the receiver has."""
    (file := tmp_path / "data").write_bytes(os.urandom(SIZE))
    send(file, out, k=1000)
    return file


@pytest.mark.parametrize(
    ("change", "most"),
    [
        (lambda file: patch(file, SIZE), 5_000),
        (lambda file: os.truncate(file, SIZE - 77_777), 5_000),
        (lambda file: patch(file, 500_000, 1_500_000, SIZE - 50), FIRST_BLOCK + 60_000),
    ],
    ids=["appended", "cut", "in place"],
)
def test_a_changed_file_sends_only_what_differs(file, out, change, most):
    change(file)
    assert send(file, out, overwrite=True) < FIRST_BLOCK + most
    assert contents(out) == {"data": file.read_bytes()}
    assert os.listdir(out) == ["data"]


def test_a_longer_file_with_other_content_is_sent_once(file, out):
    file.write_bytes(os.urandom(SIZE + 1))
    assert send(file, out, overwrite=True) < 1.03 * SIZE
    assert contents(out) == {"data": file.read_bytes()}


def test_without_overwrite_a_changed_file_is_refused(file, out):
    before = contents(out)
    patch(file, 500_000)
    with pytest.raises(RefusedError, match="data exists and differs"):
        send(file, out)
    assert contents(out) == before


@pytest.mark.parametrize("first_version", [1, 2])
@pytest.mark.parametrize(
    "change",
    [
        lambda tree: patch(tree / "0003", 10),
        lambda tree: (tree / "0000").unlink(),
        lambda tree: (tree / "0").write_text("new, and first"),
        lambda tree: (tree / "0003").chmod(0o600),
    ],
    ids=["changed", "removed", "added", "mode"],
)
def test_changing_one_file_keeps_the_progress_of_the_others(tmp_path, out, change, first_version):
    tree = write_files(tmp_path / "in/tree", 20, 50_000)
    Attempt(tree, out, version=first_version).advance(50).close()
    change(tree)
    attempt = Attempt(tree, out).advance(2)
    assert len(os.listdir(out / ".occnet-partial")) == 1
    assert attempt.finish().sent < 300_000
    assert contents(out) == contents(tree.parent)
    assert os.listdir(out) == ["tree"]


def test_another_senders_progress_is_left_alone(tmp_path, out):
    first, second = (write_files(tmp_path / name, 5, 50_000) for name in ("first", "second"))
    Attempt(first, out).advance(12).close()
    send(second, out)
    assert send(first, out) < 100_000


def test_wrong_bytes_from_another_transfer_are_not_taken_twice(tmp_path, out):
    theirs, ours = write_files(tmp_path / "a/tree", 5, 50_000), write_files(tmp_path / "b/tree", 2, 50_000)
    for tree in (theirs, ours):
        os.utime(tree / "0001", (0, 0))
    Attempt(theirs, out).advance(12).close()
    send(ours, out)
    assert contents(out) == contents(ours.parent)


def test_a_transfer_can_resume_while_another_looks_at_its_state(tmp_path, out, monkeypatch):
    def resume_meanwhile(*arguments):
        monkeypatch.undo()
        resumed.append(send(first, out))
        return adoption.read_at(*arguments)

    first, second, resumed = *(write_files(tmp_path / name, 5, 50_000) for name in ("first", "second")), []
    Attempt(first, out).advance(12).close()
    monkeypatch.setattr(adoption, "read_at", resume_meanwhile)
    send(second, out)
    assert resumed[0] < 100_000


def test_one_way_attempts_at_other_levels_fill_each_others_gaps(tmp_path, out):
    tree = write_files(tmp_path / "in/tree", 1, 10)
    (tree / "text").write_bytes(os.urandom(200_000).hex().encode())
    assert not send_one_way(tree, out, lose=(0, 0.3), rate=1e5)
    assert send_one_way(tree, out, lose=(0.6, 1), rate=1e8, k=23)
    assert contents(out) == contents(tree.parent)


def test_a_one_way_pipe_is_stored_whatever_the_order_of_its_blocks(tmp_path, out):
    os.mkfifo(pipe := tmp_path / "pipe")
    writing, data = os.open(pipe, os.O_RDWR), os.urandom(50_000)
    os.write(writing, data)
    attempt = Attempt(pipe, out, one_way=True)
    blocks = [attempt.pack()]
    os.close(writing)
    for block in reversed(blocks + attempt.pack_all()):
        attempt.store(*block)
    attempt.finish()
    assert contents(out) == {"pipe": data}
