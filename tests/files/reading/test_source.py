"""A file is said to have changed when it has, and only then."""

import os
import shutil
import time

import pytest

from occnet.errors import TransferError
from occnet.files.reading.source import open_source
from occnet.lab.testbed.line import write_noise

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
