import os
from contextlib import suppress

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import MalformedError, TransferError
from occnet.wire.end_to_end.manifest import Entry, EntryKind, pack_manifest, parse_manifest, stream_id_of
from occnet.wire.end_to_end.piece import Piece
from tests.files.streams import store

FILE, FOLDER, LINK, PIPE = EntryKind
GOLDEN = bytes.fromhex(
    """01 00000003  01 01ed 0000000000000001 00000002 0000000000000000 0001 64
    00 01a4 0000000000000000 00000000 0000000000000005 0003 642f66
    02 01ff 0000000000000000 00000000 0000000000000001 0003 642f6c 66"""
)


def forged(*entries):
    manifest, content = pack_manifest(entries), b"!" * sum(entry.size for entry in entries)
    return [
        Piece(
            stream_id=stream_id_of(b"", manifest),
            manifest_size=len(manifest),
            stream_size=len(manifest + content),
            offset=0,
            data=memoryview(manifest + content),
            content_digest=blake3(content).digest(),
            last=True,
        )
    ]


def test_the_manifest_byte_for_byte():
    entries = [
        Entry(FOLDER, b"d", 0o755, 10**9 + 2),
        Entry(FILE, b"d/f", 0o644, 0, 5),
        Entry(LINK, b"d/l", 0o777, target=b"f"),
    ]
    assert pack_manifest(entries) == GOLDEN
    assert parse_manifest(GOLDEN) == entries


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.dictionaries(st.integers(0, len(GOLDEN) - 1), st.sampled_from(b"\0\1\2\3./\xff"), max_size=3),
    st.integers(0, 200),
)
def test_a_damaged_manifest_is_refused_or_safe(changes, length):
    with suppress(MalformedError):
        for entry in parse_manifest(bytes(changes.get(at, byte) for at, byte in enumerate(GOLDEN))[:length]):
            assert os.path.normpath(b"/out/" + entry.path) == b"/out/" + entry.path


@pytest.mark.parametrize(
    "entries",
    [
        [Entry(FILE, b"../escape", size=1)],
        [Entry(FILE, b"/escape", size=1)],
        [Entry(FOLDER, b"a"), Entry(FOLDER, b"a/.."), Entry(FOLDER, b"a/../..")],
        [Entry(LINK, b"a", target=b".."), Entry(FILE, b"a/escape", size=1)],
        [Entry(LINK, b"a", target=b"../escape"), Entry(FILE, b"a", size=1)],
        [Entry(FILE, b"planted/escape", size=1)],
        [Entry(FOLDER, b".occnet-partial")],
        [Entry(FOLDER, b"/".join([b"d"] * depth)) for depth in range(1, 130)],
    ],
)
def test_hostile_names_are_refused(tmp_path, entries):
    with pytest.raises(TransferError, match="list of names is refused"):
        store(forged(*entries), tmp_path / "out", overwrite=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["out"]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "entries", [[Entry(FOLDER, b"a", 0o755), Entry(FILE, b"a/x", size=1)], [Entry(FILE, b"b", size=1)]]
)
def test_a_link_that_is_already_there_is_never_followed(tmp_path, entries, overwrite):
    (outside := tmp_path / "outside").mkdir()
    (outside / "x").write_text("?")
    (out := tmp_path / "out").mkdir()
    (out / "a").symlink_to(outside)
    (out / "b").symlink_to(outside / "x")
    with suppress(TransferError):
        store(forged(*entries), out, overwrite=overwrite)
    assert [path.read_text() for path in outside.iterdir()] == ["?"]
    assert (out / os.fsdecode(entries[0].path)).is_symlink() != overwrite


def test_setuid_bits_are_dropped(tmp_path):
    store(forged(Entry(FILE, b"x", 0o6755, size=1), Entry(FOLDER, b"d", 0o3777)), tmp_path)
    assert [(tmp_path / name).stat().st_mode & 0o7777 for name in "xd"] == [0o755, 0o777]
