"""A receiver on a filesystem with no case, no links, no modes and no holes, and few legal names."""

import os
import shutil
import subprocess

import pytest

from occnet.errors import RefusedError
from occnet.lab.testbed.line import Line, write_noise
from tests.files.attempts import Attempt, contents, send, write_files
from tests.files.storing.test_refusals import refused
from tests.system.helpers import MIB, wait_until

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


@pytest.mark.parametrize("backup", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Report.txt", "report.txt"),
        ("Été", "éTÉ"),
        ("Docs/a", "docs/b"),
        ("Docs", "docs/b"),
        ("same", "SAME"),
    ],
)
def test_a_name_is_never_replaced_or_merged_into_by_another_spelling(tmp_path, card, first, second, backup):
    def send_alone(path):
        (file := tmp_path / "in" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(path.lower() if first == "same" else path)
        send(
            tmp_path / "in" / path.partition("/")[0],
            card,
            overwrite=True,
            **{"backup": True} if backup else {},
        )

    send_alone(first)
    before = contents(card)
    with pytest.raises(RefusedError, match=f"cannot tell it from {first.partition('/')[0]}"):
        send_alone(second)
    assert contents(card) == before


def test_of_two_transfers_that_overlap_in_time_only_one_gets_the_name(tmp_path, card):
    attempts = []
    for name in ("Report.txt", "report.txt"):
        (tmp_path / name).write_text(name)
        attempts.append(Attempt(tmp_path / name, card, overwrite=True).advance())
    # The second has decided everything, and is about to rename.
    attempts[1].unpacker.sink._admit = lambda *_: attempts[0].finish() and set()
    with pytest.raises(RefusedError, match="cannot tell it from"):
        attempts[1].finish()
    assert contents(card) == {"Report.txt": b"Report.txt"}


def test_with_salvage_what_it_cannot_hold_costs_only_itself(tmp_path, card):
    (tree := tmp_path / "tree").mkdir()
    (tree / "readme").write_text("readme")
    send(tree, card)
    for path in ("README", "Docs/a", "docs/b", "log-12:00", "what?/c", "plain"):
        (tree / path).parent.mkdir(exist_ok=True)
        (tree / path).write_text(path)
    (tree / "link").symlink_to("plain")
    _, _, salvaged = refused(tree, card, overwrite=True)
    assert salvaged.missing == [
        f"tree/{path}" for path in ("README", "docs/b", "link", "log-12:00", "what?/c")
    ]
    assert contents(card / "tree") == {path: path.encode() for path in ("Docs/a", "plain", "readme")}


def test_a_card_that_is_mounted_below_out_is_judged_by_its_own_rules(tmp_path, card):
    tree = write_files(tmp_path / "in/card", 2, 10)
    send(tree, tmp_path)
    assert contents(card) == contents(tree)
    (tree / "0000:").touch()
    with pytest.raises(RefusedError, match="does not allow that name"):
        send(tree, tmp_path)


def test_a_watcher_that_removes_its_files_keeps_the_one_whose_name_is_taken(tmp_path, card):
    (spool := tmp_path / "spool").mkdir()
    for name in ("Report.txt", "report.txt"):
        (spool / name).write_text(name)
    with Line([""], card, recv_flags=["--overwrite"]) as line:
        line.send(spool, "--watch", "--remove-sent")
        # Together, and then the second by itself.
        assert "cannot tell it from" in line.receiver.wait_for("failed", skip=1)["reason"]
        wait_until(lambda: len(list(spool.glob("*.txt"))) == 1)
    kept = [path.read_text() for folder in (spool, card / "spool") for path in folder.glob("*.txt")]
    assert sorted(kept) == ["Report.txt", "report.txt"]
