"""The receiver's half of the proof that --remove-sent needs."""

import os

import pytest

from occnet.errors import RefusedError, TransferError
from occnet.files.markers import marker_name
from occnet.files.storing.destination import Destination
from occnet.wire.end_to_end.manifest import Entry, EntryKind
from tests.files.attempts import send
from tests.files.storing.test_safety import forged

MARKER = marker_name(bytes(12))
(PIECE,) = forged(Entry(EntryKind.FILE, b"file", 0o644, size=5), Entry(EntryKind.FILE, MARKER, size=1))


def store(out, **options):
    sink = Destination(out, **options).open_sink(PIECE)
    try:
        sink.store(PIECE)
    finally:
        sink.abandon()
    return sink


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_a_receiver_that_sees_a_marker_refuses_everything(out, make):
    make(out / MARKER.decode())
    with pytest.raises(RefusedError, match="would remove the only copy"):
        store(out, overwrite=True, salvage=True)


def test_a_marker_counts_for_neither_the_name_nor_the_size(out):
    assert store(out, max_size=5).name == "file"
    with pytest.raises(TransferError, match="--max-size"):
        store(out, max_size=4)


def test_a_pipe_is_no_lasting_copy(tmp_path):
    with (tmp_path / "pipe").open("wb") as pipe, pytest.raises(RefusedError, match="no lasting copy"):
        store(pipe.fileno())


def test_a_file_that_was_there_already_and_a_new_out_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.append(os.readlink(f"/proc/self/fd/{descriptor}"))
    )
    (file := tmp_path / "file").write_text("content")
    send(file, out := tmp_path / "new/out")
    assert {str(tmp_path), str(out.parent), str(out)} <= set(synced)
    synced.clear()
    send(file, out)
    assert str(out / "file") in synced
