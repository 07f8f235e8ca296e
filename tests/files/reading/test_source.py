"""A file is said to have changed when it has, and only then."""

import errno
import mmap
import os
import shutil
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.reading.source import open_source
from occnet.lab.testbed.line import write_noise
from tests.files.attempts import Attempt
from tests.files.writing import no_leases  # noqa: F401

SIZE = 100_000


def replace_with_a_copy(path):
    """This is how a file looks on exFAT, once the kernel has forgotten its inode."""
    os.rename(shutil.copy2(path, f"{path}.new"), path)


def write(path, at):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"other bytes")


def write_and_touch(path):
    write(path, 0)
    os.utime(path)


def read_around(path, change, before):
    source, buffer = open_source((path,), None, print), memoryview(bytearray(2 * SIZE))
    start = bytes(source.read(buffer[: source.manifest_size + before]).data[source.manifest_size :])
    time.sleep(0.02)  # past the filesystem's clock tick
    change(path)
    return start + source.read(buffer).data


@pytest.mark.parametrize("before", [0, SIZE // 2], ids=["unopened", "half read"])
@pytest.mark.parametrize(
    "change",
    [
        replace_with_a_copy,
        os.utime,
        lambda path: os.utime(path, (1, 2)),
        lambda path: path.chmod(0o600),
        lambda path: os.link(path, f"{path}.link"),
    ],
    ids=["inode", "touch", "times", "chmod", "link"],
)
def test_what_leaves_the_content_alone_is_no_change(tmp_path, change, before):
    path = write_noise(tmp_path / "file", SIZE)
    assert read_around(path, change, before) == path.read_bytes()


@pytest.mark.parametrize(
    "change",
    [
        lambda path: write(path, 0),
        lambda path: write(path, SIZE - 100),
        lambda path: write(path, SIZE),
        lambda path: os.truncate(path, 10),
        write_and_touch,
    ],
    ids=["behind", "ahead", "appended", "cut", "touched too"],
)
def test_a_change_fails_the_transfer_and_names_the_way_out(tmp_path, change):
    with pytest.raises(TransferError, match="file changed while it was being sent; --keep-going"):
        read_around(write_noise(tmp_path / "file", SIZE), change, SIZE // 2)


@pytest.fixture(params=["disk", "memory"])
def anywhere(request, tmp_path):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if request.param == "memory" else tmp_path) as folder:
        yield Path(folder)


@pytest.mark.parametrize("leases", [True, False], ids=["own", "another's"])
@pytest.mark.parametrize("mapped", ["before", "meanwhile"])
@pytest.mark.parametrize("size", [4096, 100_000, 17 << 20])
def test_a_file_that_is_rewritten_through_a_mapping_has_changed(request, anywhere, size, mapped, leases):
    def rewrite(mapping):
        for place in (0, size - 1):
            mapping[place] += 1  # which reads the page first

    def map_and_rewrite():
        with path.open("r+b") as file:
            rewrite(mapping := mmap.mmap(file.fileno(), size))
        return mapping

    if not leases:
        request.getfixturevalue("no_leases")
    (path := anywhere / "file").write_bytes(b"x" * size)
    mapping = map_and_rewrite() if mapped == "before" else None
    source, buffer = open_source((path,), None, print), memoryview(bytearray(size))
    source.read(buffer[: size // 2])
    time.sleep(0.02)
    rewrite(mapping) if mapping else map_and_rewrite().close()
    with pytest.raises(TransferError, match="file changed while it was being sent"):
        source.read(buffer)
    source.close()


@pytest.mark.parametrize("size", [100_000, 17 << 20])
def test_a_mapping_that_is_left_alone_is_no_change(anywhere, size):
    (path := anywhere / "file").write_bytes(b"x" * size)
    with path.open("r+b") as file, mmap.mmap(file.fileno(), size) as mapping:
        mapping[0] += 1
        assert read_around(path, str, 1000) == mapping[: 1000 + min(size - 1000, 2 * SIZE)]
        assert open_source((path,), None, print).read(memoryview(bytearray(size + 1000))).last


def report_only_a_hole(monkeypatch, *, and_no_blocks):
    """As virtiofs and ZFS have, for data that was not yet on the disk."""

    def lseek(descriptor, position, how, real=os.lseek):
        if how == os.SEEK_DATA and os.readlink(f"/proc/self/fd/{descriptor}").endswith("/sparse"):
            raise OSError(errno.ENXIO, "No such device or address")
        return real(descriptor, position, how)

    def without_blocks(real):
        def status_of(*arguments, **options):
            status = real(*arguments, **options)
            fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
            return SimpleNamespace(**fields | {"st_blocks": 0})

        return status_of

    monkeypatch.setattr(os, "lseek", lseek)
    for name in ("stat", "fstat") if and_no_blocks else ():
        monkeypatch.setattr(os, name, without_blocks(getattr(os, name)))


def write_sparse(path, size, data, at):
    with path.open("wb") as file:
        file.truncate(size)
        file.seek(at)
        file.write(data)
    return path


@pytest.mark.parametrize("and_no_blocks", [False, True])
@pytest.mark.parametrize("at", [0, 1_234_567, (3 << 20) - 1])
def test_data_that_is_reported_as_a_hole_arrives(tmp_path, monkeypatch, at, and_no_blocks):
    path = write_sparse(tmp_path / "sparse", 3 << 20, b"!", at)
    with monkeypatch.context() as patch:
        report_only_a_hole(patch, and_no_blocks=and_no_blocks)
        attempt = Attempt(path, tmp_path / "out", rate=1e8)
        blocks = attempt.pack_all()
    for block in blocks:
        attempt.store(*block)
    attempt.finish()
    assert (tmp_path / "out/sparse").read_bytes() == path.read_bytes()


@pytest.fixture
def soon_sampled(monkeypatch):
    monkeypatch.setattr("occnet.files.reading.holes._READ_WHOLE", 1 << 20)
    monkeypatch.setattr("occnet.files.reading.holes._LONGEST_STEP", 1 << 20)


@pytest.mark.usefixtures("soon_sampled")
def test_a_large_hole_is_only_sampled(tmp_path, monkeypatch):
    path, sizes = write_sparse(tmp_path / "sparse", 64 << 20, b"!", 5), []
    monkeypatch.setattr(os, "pread", lambda *call, real=os.pread: sizes.append(call[1]) or real(*call))
    Attempt(path, tmp_path / "out").pack_all()
    assert 1 << 20 < sum(sizes) < 4 << 20


@pytest.mark.usefixtures("soon_sampled")
def test_space_that_a_large_hole_does_not_explain_has_it_read_whole(tmp_path, monkeypatch):
    path = write_sparse(tmp_path / "sparse", 8 << 20, b"!", 5_500_000)
    report_only_a_hole(monkeypatch, and_no_blocks=False)
    attempt = Attempt(path, tmp_path / "out", rate=1e8)
    attempt.pack_all()
    assert attempt.source.content_digest() == blake3(path.read_bytes()).digest()


@pytest.mark.usefixtures("soon_sampled")
def test_data_in_a_sample_fails_the_file(tmp_path, monkeypatch):
    path = write_sparse(tmp_path / "sparse", 8 << 20, b"!" * (1 << 20), 5_500_000)
    report_only_a_hole(monkeypatch, and_no_blocks=True)
    with pytest.raises(TransferError, match="reports holes where there is data"):
        Attempt(path, tmp_path / "out").pack_all()


def test_a_bookmark_gives_the_same_bytes_and_leaves_its_source_alone(tmp_path):
    paths = [write_noise(tmp_path / name, 5000) for name in "ab"]
    source, room = open_source(tuple(paths), None, print), lambda size: memoryview(bytearray(size))
    source.read(room(3000))
    twin = source.bookmark()
    assert twin.read(room(4000)) == source.read(room(4000))
    twin.close()
    assert source.read(room(9000)).content_digest == blake3(b"".join(map(Path.read_bytes, paths))).digest()


def test_a_pipe_that_has_kept_its_start_can_be_rewound():
    reading, writing = os.pipe()
    os.write(writing, b"first and second")
    os.close(writing)
    source, room = open_source(reading, None, print), lambda size: memoryview(bytearray(size))
    source.keep_start(True)
    source.read(room(source.manifest_size + 5))
    source.rewind()
    source.keep_start(False)
    piece = source.read(room(1000))
    os.close(reading)
    assert (piece.data[source.manifest_size :], piece.last) == (b"first and second", True)
