import errno
import os
import random
import socket
import time

import pytest
from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError, UsageError
from occnet.files.reading.source import open_source
from occnet.files.storing import staging
from occnet.files.storing.destination import Destination
from occnet.files.storing.partial import STALE_AFTER
from occnet.ranges import RangeSet
from tests.files.streams import flipped, make_tree, pieces_of, send_with_feedback, snapshot, store


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data").write_bytes(os.urandom(50_000))
    return tmp_path / "data"


def test_range_sets_agree_with_plain_sets():
    rng, ranges, plain = random.Random(1), RangeSet(), set()
    for _ in range(2000):
        start, stop, low, high = (rng.randrange(60) for _ in range(4))
        adding = rng.random() < 0.5
        (ranges.add if adding else ranges.remove)(start, stop)
        (plain.update if adding else plain.difference_update)(range(start, stop))
        assert {n for a, b in ranges.within(low, high) for n in range(a, b)} == plain & set(range(low, high))
        assert {n for a, b in ranges.gaps(low, high) for n in range(a, b)} == set(range(low, high)) - plain
        assert ranges.reach(low) == next(n for n in range(low, 99) if n not in plain)


@pytest.mark.parametrize("seed", range(8))
def test_a_tree_arrives_as_it_is_from_pieces_in_any_order(tmp_path, out, seed):
    tree, rng = make_tree(tmp_path / "tree"), random.Random(seed)
    pieces = pieces_of(tree, size=rng.randrange(50, 3000))
    pieces += rng.sample(pieces_of(tree, size=777), 5)
    rng.shuffle(pieces)
    assert store(pieces, out, one_way=True).complete
    assert snapshot(out / "tree") == snapshot(tree)
    assert os.listdir(out) == ["tree"]
    assert send_with_feedback(tree, out) <= 1000


def test_the_digest_is_the_files_blake3(file):
    assert pieces_of(file)[-1].content_digest == blake3(file.read_bytes()).digest()


def test_sockets_are_skipped_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as unix:
        unix.bind("plug")
    warnings = []
    open_source((tmp_path,), None, warnings.append)
    assert len(warnings) == 1
    assert "plug" in warnings[0]


@pytest.mark.parametrize("name", ["", "..", "a/b", ".occnet-partial", "n" * 256])
def test_an_impossible_name_is_a_usage_error(file, name):
    with pytest.raises(UsageError):
        open_source((file,), name, print)


def test_a_source_that_changes_while_being_read_is_noticed(file):
    source = open_source((file,), None, print)
    source.read(memoryview(bytearray(30_000)))
    rewrite(file, keep_time=True)
    with pytest.raises(TransferError, match="changed while"):
        source.read(memoryview(bytearray(30_000)))


def rewrite(path, keep_time):
    status = path.stat()
    time.sleep(0.02)  # past the filesystem's clock tick
    with path.open("r+b") as opened:
        opened.seek(status.st_size // 2)
        opened.write(b"changed")
    if keep_time:
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_a_second_attempt_sends_only_what_is_missing(file, out):
    store(pieces_of(file)[:35], out)
    assert not (out / "data").exists()
    assert send_with_feedback(file, out) < 17_000
    assert (out / "data").read_bytes() == file.read_bytes()
    assert os.listdir(out) == ["data"]


def test_what_was_kept_of_an_older_source_is_not_used(file, out):
    store(pieces_of(file)[:35], out)
    rewrite(file, keep_time=False)
    assert send_with_feedback(file, out) > 50_000
    assert (out / "data").read_bytes() == file.read_bytes()


def test_one_way_attempts_fill_each_others_gaps(file, out):
    assert not store(pieces_of(file)[20:], out, one_way=True).complete
    assert store(pieces_of(file, size=1700)[:15], out, one_way=True).complete
    assert (out / "data").read_bytes() == file.read_bytes()


def test_damaged_resume_state_is_found_out_and_sent_again(file, out):
    store(pieces_of(file)[:35], out)
    (staged,) = out.glob(".occnet-partial/*/0")
    rewrite(staged, keep_time=False)
    with pytest.raises(StaleCopyError):
        send_with_feedback(file, out)
    send_with_feedback(file, out)
    assert (out / "data").read_bytes() == file.read_bytes()


def test_resume_state_of_format_1_opens(file, out):
    pieces = pieces_of(file)
    size, folder = pieces[0].manifest_size, out / ".occnet-partial" / pieces[0].stream_id.hex()
    folder.mkdir(parents=True)
    (folder / "spool").write_bytes(pieces[0].data[:size])
    (folder / "0").write_bytes(file.read_bytes()[:40_000])
    records = b"H" + bytes(8) + (size + 40_000).to_bytes(8) + b"P" + bytes(16)
    (folder / "log").write_bytes(b"occnet-resume-v1\n" + records + b"H\0\0")
    assert send_with_feedback(file, out) < 12_000
    assert (out / "data").read_bytes() == file.read_bytes()


@pytest.mark.parametrize("keep_time", [False, True])
def test_a_different_file_of_the_same_size_is_replaced_only_with_overwrite(file, out, keep_time):
    send_with_feedback(file, out)
    old = file.read_bytes()
    rewrite(file, keep_time)
    for attempt in (lambda: send_with_feedback(file, out), lambda: store(pieces_of(file), out, one_way=True)):
        with pytest.raises(TransferError, match="data exists and differs"):
            attempt()
        assert [(path.name, path.read_bytes()) for path in out.iterdir()] == [("data", old)]
    with pytest.raises(StaleCopyError):
        send_with_feedback(file, out, overwrite=True)
    send_with_feedback(file, out, overwrite=True)
    assert (out / "data").read_bytes() == file.read_bytes()


def test_a_file_that_differs_only_in_what_was_sent_is_completed_from_the_old_one(file, out):
    send_with_feedback(file, out)
    file.write_bytes(b"new" + file.read_bytes()[3:])
    assert send_with_feedback(file, out, overwrite=True) == 1000
    assert (out / "data").read_bytes() == file.read_bytes()


def test_a_file_that_appears_meanwhile_is_left_alone(file, out):
    def pieces():
        yield from every[:-1]
        (out / "data").write_text("mine")
        yield every[-1]

    every = pieces_of(file)
    sink = Destination(out, overwrite=False, max_size=None).open_sink(every[0])
    for piece in pieces():
        sink.store(piece)
    with pytest.raises(TransferError, match="cannot write data"):
        sink.commit()
    assert (out / "data").read_text() == "mine"


def test_altered_content_never_gets_a_name(file, out):
    pieces = pieces_of(file)
    with pytest.raises(TransferError, match="failed verification"):
        store([*pieces[:30], flipped(pieces[30]), *pieces[31:]], out)
    assert not (out / "data").exists()
    assert send_with_feedback(file, out) < 25_000


def test_a_full_disk_is_named_and_can_be_resumed(file, out, monkeypatch):
    def write_at(descriptor, data, position):
        if position > 30_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        os.pwrite(descriptor, data, position)

    with monkeypatch.context() as patch:
        patch.setattr(staging, "write_at", write_at)
        with pytest.raises(TransferError, match="cannot write data: no space left"):
            store(pieces_of(file), out)
    assert not (out / "data").exists()
    assert send_with_feedback(file, out) < 25_000


def test_a_transfer_over_max_size_is_refused(file, out):
    with pytest.raises(TransferError, match="--max-size"):
        store(pieces_of(file), out, max_size=49_999)
    assert store(pieces_of(file), out, max_size=50_000).complete


def test_stale_partial_data_goes_after_a_week(file, out):
    store(pieces_of(file)[:5], out)
    for age, kept in ((STALE_AFTER - 100, True), (STALE_AFTER + 100, False)):
        os.utime(next(out.glob(".occnet-partial/*/log")), (time.time() - age,) * 2)
        Destination(out, overwrite=False, max_size=None)
        assert (out / ".occnet-partial").exists() == kept


def test_only_verified_bytes_reach_a_pipe(file, tmp_path):
    pieces = pieces_of(file)
    with (tmp_path / "pipe").open("wb") as pipe, pytest.raises(TransferError, match="failed verification"):
        store([*pieces[:3], flipped(pieces[3])], pipe.fileno())
    assert (tmp_path / "pipe").read_bytes() == file.read_bytes()[: 3000 - pieces[0].manifest_size]
