"""Folders and files under --out that are mounts of their own."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from occnet.errors import RefusedError, TransferError
from tests.files.attempts import Attempt, contents, send, write_files
from tests.files.storing import test_markers

pytestmark = pytest.mark.root


@pytest.fixture
def mount():
    def mount(*words):
        subprocess.run(["mount", *words], check=True, timeout=60)
        cleanup.callback(subprocess.run, ["umount", words[-1]], check=True, timeout=60)

    with ExitStack() as cleanup:
        yield mount


@pytest.fixture
def tree(tmp_path):
    tree = write_files(tmp_path / "in/tree", 2, 10)
    write_files(tree / "sub folder/deep", 3, 50_000)
    (tree / "sub folder/link").symlink_to("deep/0000")
    return tree


@pytest.fixture
def sub(out):
    (out / "tree/sub folder").mkdir(parents=True)
    return out / "tree/sub folder"


@pytest.fixture(params=["bind", "tmpfs"])
def mounted(request, mount, sub, tmp_path):
    (tmp_path / "volume").mkdir()
    mount(*(["--bind", tmp_path / "volume"] if request.param == "bind" else ["-t", "tmpfs", "none"]), sub)


@pytest.mark.usefixtures("mounted")
@pytest.mark.parametrize("more", [0, 20])
def test_files_arrive_in_a_mount_and_replace_others_there(tree, out, more):
    write_files(tree / "sub folder", more, 10)
    send(tree, out)
    assert contents(out) == contents(tree.parent)
    earlier = (tree / "sub folder/deep/0001").read_bytes()
    (tree / "sub folder/deep/0001").write_text("changed")
    send(tree, out, overwrite=True, backup=True)
    assert contents(out) == contents(tree.parent) | {"tree/sub folder/deep/0001.~1~": earlier}
    assert not list(out.rglob(".occnet-partial"))


@pytest.mark.usefixtures("mounted")
def test_a_transfer_into_a_mount_resumes(tree, out):
    Attempt(tree, out).advance(7).close()
    assert send(tree, out) < 80_000
    assert contents(out) == contents(tree.parent)


def test_a_mount_without_room_fails_the_transfer_at_its_start(mount, tree, sub, out):
    mount("-t", "tmpfs", "-o", "size=100k", "none", sub)
    with pytest.raises(TransferError, match="no space left for tree"):
        send(tree, out)


def test_a_read_only_mount_is_refused_before_any_file_has_its_name(mount, tree, sub, out):
    mount("-t", "tmpfs", "-o", "ro", "none", sub)
    with pytest.raises(RefusedError, match="cannot write in tree/sub folder: read-only"):
        send(tree, out)
    assert not contents(out)


@pytest.mark.parametrize("size", [10, 11])
def test_a_file_that_is_a_mount_point_is_refused_before_any_other_has_its_name(
    mount, tree, sub, out, tmp_path, size
):
    for path in (tmp_path / "single", out / "tree/0001"):
        path.write_bytes(bytes(size))
    mount("--bind", tmp_path / "single", out / "tree/0001")
    with pytest.raises(RefusedError, match="tree/0001: it is a mount point"):
        send(tree, out, overwrite=True)
    assert list(contents(out)) == ["tree/0001"]


def test_a_mounted_file_does_not_count_as_a_copy_of_one_that_is_to_be_removed(mount, out, tmp_path):
    for path in (tmp_path / "file", out / "file"):
        path.write_text("!!!!!")
    mount("--bind", tmp_path / "file", out / "file")
    with pytest.raises(RefusedError, match="only copy"):
        test_markers.store(out)
    assert os.listdir(out) == ["file"]
