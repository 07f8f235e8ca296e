import mmap
import os

import pytest

from occnet.files.guard import Guard


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").touch()
    return tmp_path / "file"


def write(guard, path):
    with path.open("r+b", buffering=0) as file, guard.writing(file.fileno()):
        file.write(b"ours")


@pytest.fixture
def guard(path):
    write(guard := Guard(worthwhile=True), path)
    if not guard.is_intact:
        pytest.skip("this filesystem has no leases")
    return guard


def test_our_own_writes_raise_no_doubt(guard, path):
    write(guard, path)
    assert guard.is_intact


def test_a_write_within_the_same_tick_is_noticed(guard, path):
    path.write_bytes(b"else")
    write(guard, path)
    assert not guard.is_intact


def test_a_program_that_has_the_file_mapped_is_noticed(guard, path):
    descriptor = os.open(path, os.O_RDWR | os.O_NOATIME)
    with mmap.mmap(descriptor, 0):
        os.close(descriptor)
        write(guard, path)
    assert not guard.is_intact
