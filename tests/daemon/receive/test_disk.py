"""Other programs, and what was there before, must not make `done` untrue."""

import errno
import fcntl
import os
import threading

import pytest

import occnet
from tests.daemon.helpers import ONE_WAY, Running, open_pipe, start_receiver, until
from tests.files.attempts import contents, write_files
from tests.files.storing import meddling
from tests.system.helpers import MIB


def files_under(out):
    return [path for path in out.rglob("*") if path.is_file()]


@pytest.mark.parametrize(("count", "size"), [(1, 2 * MIB), (40, 50_000)], ids=["large", "many"])
@pytest.mark.parametrize("one_way", [False, True], ids=["feedback", "one-way"])
async def test_a_collector_that_empties_out_causes_no_wrong_file(
    nursery, tmp_path, out, count, size, one_way
):
    tree = write_files(tmp_path / "in/tree", count, size)
    receiver = await start_receiver(nursery, out, once=True)
    sender = Running(
        nursery, occnet.send, tree, receiver.address, **ONE_WAY if one_way else {"rate": "16mbit"}
    )
    await until(lambda: sum(path.stat().st_size for path in files_under(out)) > 100_000)
    for path in files_under(out):
        path.unlink()
    await sender.end()
    if one_way:
        assert isinstance(await receiver.end(), occnet.TransferError)
        assert not contents(out)
    else:
        assert isinstance(await receiver.end(), occnet.Done)
        assert contents(out) == contents(tree.parent)


@pytest.mark.parametrize("meddle", [meddling.delete, meddling.scribble_unseen])
async def test_a_file_that_was_counted_as_there_is_sent_if_it_does_not_stay(nursery, tmp_path, out, meddle):
    tree = write_files(tmp_path / "in/tree", 1, MIB)
    receiver = await start_receiver(nursery, out, overwrite=True)
    await occnet.send(tree, receiver.address)
    (tree / "later").write_bytes(os.urandom(2 * MIB))
    sender = Running(nursery, occnet.send, tree, receiver.address, rate="16mbit")
    await until(lambda: any(path.stat().st_size > 100_000 for path in out.glob(".occnet-partial/*/2")))
    meddle(out / "tree/0000", None)
    assert isinstance(await sender.end(), occnet.Done)
    assert contents(out) == contents(tree.parent)


@pytest.mark.parametrize(("overwrite", "mode"), [(False, 0o700), (True, 0o777)])
async def test_an_existing_folder_keeps_its_mode_without_overwrite(nursery, tmp_path, out, overwrite, mode):
    (tree := write_files(tmp_path / "tree", 1, 10)).chmod(0o777)
    (out / "tree").mkdir(0o700, parents=True)
    await occnet.send(tree, (await start_receiver(nursery, out, overwrite=overwrite)).address)
    assert (out / "tree").stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("call", ["chmod", "utime"])
@pytest.mark.parametrize("count", [1, 30])
async def test_files_arrive_where_there_are_no_modes_or_times(
    nursery, tmp_path, out, monkeypatch, call, count
):
    def unsupported(*arguments, **options):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    tree = write_files(tmp_path / "in/tree", count, 2 * MIB // count)
    for name in {call, "fchmod" if call == "chmod" else call}:
        monkeypatch.setattr(os, name, unsupported)
    await occnet.send(tree, (await start_receiver(nursery, out)).address)
    assert contents(out) == contents(tree.parent)


async def test_stale_data_is_purged_where_a_lock_needs_a_writable_file(nursery, out, monkeypatch):
    def flock_of_nfs(descriptor, operation):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")

    (stale := out / ".occnet-partial" / ("ab" * 16)).mkdir(parents=True)
    (stale / "log").write_bytes(b"occnet-resume-v1\n")
    os.utime(stale / "log", (0, 0))
    monkeypatch.setattr(fcntl, "flock", flock_of_nfs)
    await start_receiver(nursery, out)
    assert not stale.exists()


async def test_an_interleaved_pipe_is_stored_in_a_folder(nursery, out):
    """Its short last block overtakes the others, and says how long the stream is before they have come."""

    def feed():
        with writing:
            view = memoryview(data)
            while view:
                view = view[writing.write(view) :]

    data, (reading, writing) = os.urandom(3 * MIB), open_pipe()
    receiver = await start_receiver(nursery, out, once=True)
    threading.Thread(target=feed, daemon=True).start()
    with reading:
        await occnet.send(reading, receiver.address, **ONE_WAY | {"rate": "50mbit"}, expect_outage=0.2)
    assert isinstance(await receiver.end(), occnet.Done)
    assert (out / "stdin").read_bytes() == data
