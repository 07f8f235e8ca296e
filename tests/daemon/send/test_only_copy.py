"""`remove_sent` where the receiver's copy would be no copy, or the source is not yet whole."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import trio

import occnet
from tests.daemon.helpers import Running, open_pipe, start_receiver, until
from tests.files.attempts import Attempt, contents, write_files

NOBODY = 65534


@pytest.fixture
def only_copy(out):
    (out / "spool").mkdir(parents=True)
    (out / "spool/file").write_text("the only copy")
    return out / "spool/file"


@pytest.fixture
def mount():
    """Runs a command that mounts something on its last word."""

    def run(*command):
        if not shutil.which(command[0]):
            pytest.skip(f"needs {command[0]}")
        if not command[-1].exists():
            command[-1].mkdir(parents=True)
        subprocess.run(command, check=True)
        mounts.callback(subprocess.run, ["umount", "--lazy", command[-1]])
        return command[-1]

    with ExitStack() as mounts:
        yield run


def occnet_command(*words):
    return [sys.executable, "-m", "occnet", *map(str, words)]


async def test_it_is_refused_and_nothing_is_removed(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    with pytest.raises(occnet.TransferError, match="the only copy"):
        await occnet.send(out / "spool", receiver.address, remove_sent=True)
    assert os.listdir(out / "spool") == ["file"]


async def test_a_receiver_warns_of_an_only_copy_in_memory(nursery, only_copy):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        receiver = await start_receiver(nursery, Path(folder))
        await occnet.send(only_copy, receiver.address, remove_sent=True)
        assert "a reboot would lose the only copy" in (await receiver.events.wait_for(occnet.Notice)).message


@pytest.mark.usefixtures("hurried_watcher")
async def test_a_watcher_is_refused_too(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    watcher = Running(nursery, occnet.send, out / "spool", receiver.address, remove_sent=True, watch=True)
    assert "the only copy" in (await watcher.events.wait_for(occnet.Done, occnet.Failed)).reason
    assert only_copy.exists()


async def test_under_another_name_it_is_a_move(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    await occnet.send(out / "spool", receiver.address, name="moved", remove_sent=True)
    assert (contents(out), os.listdir(out / "spool")) == ({"moved/file": b"the only copy"}, [])


async def test_the_markers_show_in_no_event(nursery, out, tmp_path):
    (file := tmp_path / "file").write_text("12345")
    receiver = await start_receiver(nursery, out, max_size=5)
    sent = await occnet.send(file, receiver.address, remove_sent=True)
    for done in (sent, await receiver.events.wait_for(occnet.Done)):
        assert (done.name, done.bytes, done.withdrawn_files) == ("file", 5, ())
    assert (os.listdir(out), file.exists()) == (["file"], False)


async def test_a_pipe_is_no_lasting_copy(nursery, only_copy):
    reading, writing = open_pipe()
    with reading, writing:
        receiver = await start_receiver(nursery, writing)
        with pytest.raises(occnet.TransferError, match="pipe"):
            await occnet.send(only_copy, receiver.address, remove_sent=True)
        await receiver.end()
    assert only_copy.exists()


async def test_a_copy_that_takes_the_place_of_a_link_to_the_source_is_not_removed(nursery, out, tmp_path):
    source = write_files(tmp_path / "real", 1, 10)
    out.mkdir(exist_ok=True)
    (out / "spool").symlink_to(source)
    receiver = await start_receiver(nursery, out, overwrite=True)
    await occnet.send(out / "spool", receiver.address, remove_sent=True)
    assert os.listdir(out / "spool") == ["0000"]


async def test_what_is_still_arriving_is_neither_sent_nor_removed(nursery, out, tmp_path):
    tree, inbox = write_files(tmp_path / "tree", 20, 5000), write_files(tmp_path / "inbox", 1, 10)
    arriving = Attempt(tree, inbox).advance(3)
    receiver = await start_receiver(nursery, out)
    await occnet.send(inbox, receiver.address, keep_going=True, remove_sent=True)
    assert os.listdir(out / "inbox") == ["0000"]
    arriving.finish()
    assert contents(inbox / "tree") == contents(tree)


@pytest.mark.root
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("view", ["bind", "bindfs", "subfolder", "upper", "lower", "one file", "namespace"])
async def test_the_same_files_under_another_path(nursery, out, only_copy, tmp_path, mount, view, overwrite):
    source, before = tmp_path / "elsewhere/spool", []
    if view in ("bind", "bindfs"):
        mount(*(("mount", "--bind") if view == "bind" else ("bindfs",)), out / "spool", source)
    elif view == "subfolder":
        (out / "spool/inner").mkdir()
        only_copy = only_copy.rename(out / "spool/inner/file")
        mount("mount", "--bind", only_copy.parent, source / "inner")
    elif view in ("upper", "lower"):
        (empty := tmp_path / "empty").mkdir()
        (work := tmp_path / "work").mkdir()
        lower, upper = (empty, out) if view == "upper" else (out, empty)
        layers = f"lowerdir={lower},upperdir={upper},workdir={work}"
        source, out = (
            out / "spool",
            mount("mount", "-t", "overlay", "-o", layers, "none", tmp_path / "merged"),
        )
    elif view == "one file":
        source.mkdir(parents=True)
        only_copy = only_copy.rename(source / "file")
        (out / "spool/file").touch()
        mount("mount", "--bind", only_copy, out / "spool/file")
    else:
        source.mkdir(parents=True)
        before = [
            "unshare",
            "-m",
            "sh",
            "-c",
            'mount --bind "$0" "$1"; shift; exec "$@"',
            out / "spool",
            source,
        ]
    receiver = await start_receiver(nursery, out, overwrite=overwrite)
    command = occnet_command("send", source, "--to", receiver.address, "--remove-sent")
    sender = await trio.run_process([*before, *command], check=False, capture_stderr=True)
    assert only_copy.read_text() == "the only copy"
    assert (sender.returncode, b"receiver reports" in sender.stderr) == (1, True)


@pytest.mark.root
async def test_a_writer_behind_a_fuse_mount_is_not_taken_for_none(nursery, out, tmp_path, mount):
    real = write_files(tmp_path / "real", 1, 10)
    receiver = await start_receiver(nursery, out)
    with (real / "0000").open("a"):
        await occnet.send(mount("bindfs", real, tmp_path / "view"), receiver.address, remove_sent=True)
    assert os.listdir(real) == ["0000"]


@pytest.mark.root
async def test_a_full_disk_can_be_emptied(nursery, out, tmp_path, mount):
    subprocess.run(["mkfs.ext4", "-q", tmp_path / "image", "4M"], check=True, capture_output=True)  # noqa: ASYNC221
    (spool := mount("mount", "-o", "loop", tmp_path / "image", tmp_path / "disk") / "spool").mkdir()
    for size in ("64k", "1k"):
        await trio.run_process(
            ["dd", "if=/dev/zero", f"of={spool}/{size}", f"bs={size}", "oflag=sync"], check=False
        )
    with pytest.raises(OSError, match="No space"):
        (spool / "folder").mkdir()
    await occnet.send(spool, (await start_receiver(nursery, out)).address, remove_sent=True)
    assert (os.listdir(spool), sorted(os.listdir(out / "spool"))) == ([], ["1k", "64k"])


@pytest.mark.root
@pytest.mark.parametrize("how", ["once", "watching from the start", "watching a new subfolder"])
async def test_another_users_file_stays_while_its_writer_has_paused(nursery, out, how):
    async def start():
        user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]  # wherever the tests lie
        flags = ["--to", receiver.address, "--remove-sent", *["--watch"] * (how != "once")]
        with log.open("w") as errors:
            return await nursery.start(run, [*user, *occnet_command("send", spool, *flags)], errors)

    async def run(command, errors, task_status):
        await trio.run_process(command, stderr=errors, check=False, task_status=task_status)

    receiver = await start_receiver(nursery, out, overwrite=True)
    with tempfile.TemporaryDirectory() as root:
        spool, log = Path(root), out.with_name("log")
        os.chmod(root, 0o777)
        if how == "watching a new subfolder":
            sender = await start()
            await until(lambda: "watching" in log.read_text())
        (spool / "new").mkdir()
        with (file := spool / "new/file").open("wb", buffering=0) as writer:
            (spool / "new").chmod(0o777)
            writer.write(b"first half")
            if how != "watching a new subfolder":
                sender = await start()
            await until(lambda: "may be open for writing" in log.read_text() or not file.exists())
            writer.write(b", second half")
            assert file.exists()
        if how != "once":
            await until(lambda: not file.exists())
            file = out / spool.name / "new/file"
            sender.terminate()
        await sender.wait()
        assert file.read_bytes() == b"first half, second half"
