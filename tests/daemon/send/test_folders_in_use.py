"""Folders that other programs are at, sent by the real command and the real daemons."""

import os
import shutil
import subprocess

import pytest

import occnet
from occnet.daemon.send import sender as sending
from occnet.lab.testbed.line import Line, write_noise
from tests.daemon.helpers import ONE_WAY, Running, start_receiver, until

# Reading it fails, even for root.
UNREADABLE = "/proc/self/mem"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    write_noise(folder / "a large file", 1_500_000)
    for name in ("grows", "is cut", "is rewritten", "stays", "vanishes"):
        write_noise(folder / name, 5000)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def after_the_scan(monkeypatch, meddle):
    def open_and_meddle(*arguments, real=sending.open_source, **options):
        source = real(*arguments, **options)
        meddle()
        return source

    monkeypatch.setattr(sending, "open_source", open_and_meddle)


def use(folder):
    with (folder / "grows").open("ab") as log:
        log.write(b"one more line")
    os.truncate(folder / "is cut", 10)
    write_noise(folder / "is rewritten", 6000)
    (folder / "vanishes").unlink()


@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
async def test_keep_going_delivers_the_rest_and_names_what_it_left_out(
    nursery, folder, out, key, monkeypatch, mode
):
    scanned, lost = contents(folder), ["is cut", "is rewritten", "vanishes"]
    after_the_scan(monkeypatch, lambda: use(folder))
    receiver = await start_receiver(nursery, out, key=key)
    sender = Running(nursery, occnet.send, folder, receiver.address, keep_going=True, key=key, **mode)
    assert isinstance(await sender.end(), occnet.TransferError)
    assert sender.events[-1].missing_files == tuple(str(folder / name) for name in lost)
    assert not sender.events.of(occnet.Done)
    await receiver.events.wait_for(occnet.Done, occnet.Failed)
    assert contents(out / "folder") == {name: data for name, data in scanned.items() if name not in lost}


async def test_a_file_that_changes_halfway_is_withdrawn_and_not_removed(nursery, folder, out):
    large = write_noise(folder / "a large file", 8_000_000)
    receiver = await start_receiver(nursery, out)
    options = {"keep_going": True, "remove_sent": True, "rate": "20mbit"}
    sender = Running(nursery, occnet.send, folder, receiver.address, **options)
    await until(lambda: any(event.bytes for event in sender.events.of(occnet.Progress)))
    with large.open("r+b") as file:
        file.write(b"changed")
    assert f"left out {large}" in str(await sender.end())
    assert os.listdir(folder) == [large.name]
    assert sorted(os.listdir(out / "folder")) == ["grows", "is cut", "is rewritten", "stays", "vanishes"]


async def test_a_file_that_only_grew_is_no_failure_and_is_not_removed(nursery, folder, out, monkeypatch):
    def append():
        with (folder / "grows").open("ab") as log:
            log.write(b"one more line")

    scanned = contents(folder)
    after_the_scan(monkeypatch, append)
    receiver = await start_receiver(nursery, out)
    await occnet.send(folder, receiver.address, keep_going=True, remove_sent=True)
    assert contents(out / "folder") == scanned
    assert os.listdir(folder) == ["grows"]


async def test_a_failed_transfer_delivers_and_removes_nothing(nursery, folder, out, monkeypatch):
    after_the_scan(monkeypatch, (folder / "vanishes").unlink)
    receiver = await start_receiver(nursery, out)
    with pytest.raises(occnet.TransferError, match=r"vanishes: no such file.*--keep-going"):
        await occnet.send(folder, receiver.address, remove_sent=True)
    assert len(os.listdir(folder)) == 5
    assert not (out / "folder").exists()


def test_the_command_fails_before_sending_or_keeps_going(folder, out):
    with Line([""], out) as line:
        strict = line.send(folder, UNREADABLE)
        assert strict.wait() == 1
        assert "--keep-going" in strict.events[-1]["reason"]
        assert not line.receiver.all("progress", "failed")
        lenient = line.send(folder, UNREADABLE, "--keep-going", "--exclude=is *", "--exclude=/a*")
        assert lenient.wait() == 1
        assert UNREADABLE in lenient.wait_for("notice")["message"]
    assert sorted(os.listdir(out / "folder")) == ["grows", "stays", "vanishes"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"remove_sent": True, **ONE_WAY}, "nothing confirms"),
        ({"remove_sent": True, "discard": True}, "--discard"),
        ({"keep_going": True, "wire": 1}, "--keep-going needs wire version 2"),
        ({"remove_sent": True, "wire": 1}, "--remove-sent needs wire version 2"),
        ({"watch": True, "source": __file__}, "one folder"),
        ({"watch": True, "source": ["/proc", "/sys"]}, "one folder"),
        ({"source": "/"}, "/ has no name.*--name"),
    ],
)
async def test_what_cannot_work_is_refused(folder, options, complaint):
    with pytest.raises(occnet.UsageError, match=complaint):
        await occnet.send(**{"source": folder, "to": "127.0.0.1:9"} | options)


@pytest.fixture
def exfat(tmp_path):
    """The folder, and a function that mounts it afresh."""
    image, folder = tmp_path / "image", tmp_path / "exfat"
    folder.mkdir()
    image.touch()
    os.truncate(image, 32 << 20)
    subprocess.run(["mkfs.exfat", image], check=True, capture_output=True)
    device = subprocess.check_output(["losetup", "--find", "--show", image], text=True).strip()

    def mount():
        subprocess.run(["umount", "--quiet", folder])
        subprocess.run(["mount.exfat-fuse", device, folder], check=True, capture_output=True)

    try:
        mount()
        yield folder, mount
    finally:
        subprocess.run(["umount", "--lazy", folder])
        subprocess.run(["losetup", "--detach", device])


@pytest.mark.root
@pytest.mark.skipif(not shutil.which("mount.exfat-fuse"), reason="needs exfat-fuse")
async def test_a_transfer_from_exfat_resumes_although_inode_numbers_do_not_last(nursery, exfat, out):
    folder, mount = exfat
    write_noise(folder / "takes an inode number", 1)
    file = write_noise(folder / "file", 8_000_000)
    inode = file.stat().st_ino
    receiver = await start_receiver(nursery, out)
    first = Running(nursery, occnet.send, file, receiver.address, rate="10mbit")
    await until(lambda: any(event.bytes > 500_000 for event in first.events.of(occnet.Progress)))
    first.scope.cancel()
    await first.end()
    await receiver.events.wait_for(occnet.Failed)
    mount()
    assert file.stat().st_ino != inode
    assert (await occnet.send(file, receiver.address)).reused_bytes > 250_000
    assert contents(out) == {"file": file.read_bytes()}
