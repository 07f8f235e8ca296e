import errno
import os
from pathlib import Path

import pytest

from occnet.errors import TransferError, UsageError
from occnet.files.reading import scan as scanning
from occnet.files.reading.exclusion import Exclusion
from occnet.files.reading.scan import scan
from occnet.wire.end_to_end.manifest import EntryKind
from tests.files.streams import pieces_of, store


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(name)
    return root


def files_of(*paths, exclude=(), keep_going=False):
    found = scan(paths, None, print, Exclusion(exclude), keep_going).found
    return [each.entry.path.decode() for each in found if each.entry.kind != EntryKind.FOLDER]


def deny(monkeypatch, function, name):
    """Root can read anything, so modes will not do."""
    real = getattr(os, function)

    def denying(path, *arguments, **options):
        if isinstance(path, bytes) and path.endswith(name):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, function, denying)


@pytest.mark.parametrize(("function", "name"), [("open", "b"), ("listdir", "c"), ("stat", "b")])
def test_what_cannot_be_read_fails_the_scan_or_is_left_out(tmp_path, monkeypatch, function, name):
    top = make(tmp_path / "top", "a", "b", "c/inner", "d")
    deny(monkeypatch, function, f"top/{name}".encode())
    with pytest.raises(TransferError, match=f"top/{name}: permission denied; --keep-going"):
        files_of(top)
    rest = [f"top/{each}" for each in ("a", "b", "c/inner", "d") if each[0] != name]
    assert files_of(top, keep_going=True) == files_of(top, exclude=[name]) == rest
    (left_out,) = scan((top,), None, print, Exclusion(), True).left_out
    assert left_out.location == bytes(top / name)


def test_keep_going_survives_named_paths_that_cannot_go_but_not_all_of_them(tmp_path):
    make(tmp_path, "a")
    os.mkfifo(tmp_path / "fifo")
    assert files_of(tmp_path / "a", tmp_path / "gone", tmp_path / "fifo", keep_going=True) == ["a"]
    with pytest.raises(TransferError, match="nothing can be sent"):
        files_of(tmp_path / "lost", tmp_path / "gone", keep_going=True)


def test_named_paths_are_excluded_too_except_a_lone_folder(tmp_path):
    make(tmp_path, "a.tmp", "b", "build/c")
    assert files_of(*sorted(tmp_path.iterdir()), exclude=["*.tmp\nbuild/"]) == ["b"]
    assert files_of(tmp_path / "build", exclude=["build/"]) == ["build/c"]
    with pytest.raises(UsageError, match="nothing to send"):
        files_of(tmp_path / "a.tmp", exclude=["*.tmp"])


def test_occnets_own_files_are_never_sent(tmp_path):
    top = make(tmp_path / "top", "a", ".occnet-partial/id/0", "inner/.occnet-partial/id/log", "state/clock")
    make(top, ".occnet-kept-0123456789abcdef", ".occnet-kept-by me")
    warnings = []
    found = scan((top,), None, warnings.append, Exclusion(), False, top / "state").found
    assert [each.entry.path for each in found] == [b"top", b"top/.occnet-kept-by me", b"top/a", b"top/inner"]
    assert ["without its name" in warnings[0], "own state" in warnings[1]] == [True, True]
    assert files_of(top / ".occnet-partial", top / "a") == ["a"]
    with pytest.raises(UsageError, match="occnet's own"):
        files_of(top / ".occnet-partial")


@pytest.mark.parametrize("name", ["/proc/version", "/proc/filesystems", "/sys/class/net/lo/mtu"])
def test_a_file_whose_size_is_wrong_arrives_with_its_content(tmp_path, name):
    path = Path(name)
    if not path.exists():
        pytest.skip(f"there is no {name}")
    assert path.stat().st_size != len(path.read_bytes())
    store(pieces_of(make(tmp_path, "a") / "a", path, make(tmp_path, "z") / "z", size=50), tmp_path / "out")
    assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()


def test_snapshots_are_bounded_together(monkeypatch):
    monkeypatch.setattr(scanning, "MAX_SNAPSHOT_BYTES", len(Path("/proc/version").read_bytes()) + 1)
    with pytest.raises(TransferError, match=r"filesystems: its size is wrong.*pipe it"):
        files_of(Path("/proc/version"), Path("/proc/filesystems"))
