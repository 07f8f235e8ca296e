"""A receiver on a filesystem with no case, no links, no modes and no holes, and few legal names."""

import os
import shutil
import subprocess

import pytest

from occnet.lab.testbed.line import Line, write_noise
from tests.files.attempts import contents, write_files
from tests.system.helpers import MIB

pytestmark = [
    pytest.mark.root,
    pytest.mark.skipif(
        not (shutil.which("mount.exfat-fuse") and os.path.exists("/dev/fuse")), reason="needs exfat-fuse"
    ),
]


@pytest.fixture
def card(tmp_path):
    with (image := tmp_path / "image").open("wb") as file:
        file.truncate(64 * MIB)
    subprocess.run(["mkfs.exfat", image], check=True, capture_output=True)
    device = subprocess.check_output(["losetup", "--find", "--show", image], text=True).strip()
    (card := tmp_path / "card").mkdir()
    try:
        subprocess.run(["mount.exfat-fuse", device, card], check=True, capture_output=True)
        yield card
        subprocess.run(["umount", card], check=True)
    finally:
        subprocess.run(["losetup", "--detach", device], check=True)


@pytest.mark.parametrize(
    ("names", "complaint"),
    [
        (["README", "readme"], "cannot tell it from tree/README"),
        (["Été", "été"], "cannot tell it from"),
        (["log-12:00"], "does not allow that name"),
        (["link"], "has no symbolic links"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_what_cannot_be_stored_is_refused_before_the_data_crosses(tmp_path, card, names, complaint):
    tree = write_files(tmp_path / "tree", 1, 8 * MIB)
    for name in names:
        (tree / name).symlink_to("0000") if name == "link" else (tree / name).write_text(name)
    with Line([""], card, recv_flags=["--overwrite"]) as line:
        sender = line.send(tree)
        assert sender.wait() == 1
    assert complaint in sender.wait_for("failed")["reason"]
    assert sender.wait_for("statistics")["packets_sent"] < 1000
    assert os.listdir(card) == []


def test_plain_files_arrive_are_not_sent_twice_and_leave_nothing_behind(tmp_path, card):
    tree = write_files(tmp_path / "in/tree", 30, 5000)
    write_noise(tree / "large", 4 * MIB)
    with (tree / "sparse").open("wb") as file:
        os.pwrite(file.fileno(), b"end", 2 * MIB)
    with Line([""], card, recv_flags=["--overwrite"]) as line:
        line.measure(tree)
        with (tree / "large").open("ab") as file:
            file.write(b"appended")
        assert line.measure(tree).sender.wait_for("done")["reused_bytes"] > 5 * MIB
    assert contents(card) == contents(tree.parent)
    assert os.listdir(card) == ["tree"]
