"""A disk that is slow or hung just as the files are to get their names."""

import os
import threading

import pytest
import trio

import occnet
from occnet.daemon.receive import worker
from occnet.lab.testbed.line import write_noise
from tests.daemon.helpers import ONE_WAY, PATIENCE, Running, start_receiver, until


class Disk:
    def __init__(self, monkeypatch):
        self.asked, self.answers = threading.Event(), threading.Event()
        sync = os.fsync

        def held_up(descriptor):
            self.asked.set()
            self.answers.wait(PATIENCE)
            sync(descriptor)

        monkeypatch.setattr(os, "fsync", held_up)


@pytest.fixture
def disk(monkeypatch, out):
    out.mkdir()  # or the receiver would sync as it starts
    disk = Disk(monkeypatch)
    yield disk
    disk.answers.set()


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
async def test_a_receiver_stopped_during_the_commit_reports_success(nursery, tmp_path, out, disk, mode, once):
    receiver = await start_receiver(nursery, out, once=once)
    sender = Running(nursery, occnet.send, write_noise(tmp_path / "file", 5000), receiver.address, **mode)
    await until(disk.asked.is_set)
    receiver.scope.cancel()
    await trio.sleep(0.1)
    disk.answers.set()
    await receiver.end()
    assert [type(event) for event in receiver.events.of(occnet.Done, occnet.Failed)] == [occnet.Done]
    assert isinstance(await sender.end(), occnet.Done)
    assert (out / "file").read_bytes() == (tmp_path / "file").read_bytes()


async def test_a_hung_commit_holds_up_neither_end_for_ever(nursery, tmp_path, out, disk, monkeypatch):
    monkeypatch.setattr(worker, "_LEAST_DISK_PATIENCE", 0, raising=False)
    receiver = await start_receiver(nursery, out, timeout=2)
    with trio.fail_after(PATIENCE / 3), pytest.raises(occnet.TransferError, match="no progress for 2 s"):
        await occnet.send(write_noise(tmp_path / "file", 5000), receiver.address, timeout=2)
    assert disk.asked.is_set()
    assert not receiver.events.of(occnet.Done, occnet.Failed)
    receiver.scope.cancel()
    await receiver.end()
    assert "the disk has not answered" in receiver.events[-1].reason
