"""No transfer speaks for another, and nobody takes "verified" for "stored"."""

import os
import time

import pytest
import trio

import occnet
from occnet.daemon.receive import receiver as receiving
from occnet.daemon.receive.unpacker import Unpacker
from occnet.lab.testbed.line import Daemon, write_noise
from tests.daemon.helpers import Running, open_pipe, start_receiver, until
from tests.system.helpers import Tap


async def measure(tmp_path, address):
    guest = Daemon(["send", write_noise(tmp_path / "guest", 1000), "--discard", "--to", address])
    assert await trio.to_thread.run_sync(guest.wait) == 0


async def test_a_measurement_does_not_end_a_receiver_that_waits_to_store(nursery, tmp_path, out):
    receiver = await start_receiver(nursery, out, once=True)
    await measure(tmp_path, receiver.address)
    await occnet.send(write_noise(tmp_path / "wanted", 1000), receiver.address, timeout=20)
    assert (await receiver.end()).name == "wanted"
    assert [done.name for done in receiver.events.of(occnet.Done)] == os.listdir(out) == ["wanted"]


@pytest.mark.parametrize("into", ["pipe", "folder"])
async def test_nothing_else_ends_the_one_transfer_in_mid_stream(nursery, tmp_path, out, into):
    source, feed = open_pipe()
    with source, feed, (tmp_path / "output").open("wb") as output:
        receiver = await start_receiver(nursery, output if into == "pipe" else out, once=True)
        sender = Running(nursery, occnet.send, source, receiver.address)
        feed.write(b"first half, ")
        await until(lambda: any(event.bytes for event in sender.events.of(occnet.Progress)))
        await measure(tmp_path, receiver.address)
        with pytest.raises(occnet.TransferError, match="only one transfer"):
            await occnet.send(write_noise(tmp_path / "second", 1000), receiver.address, timeout=20)
        assert not receiver.ended
        feed.write(b"second half")
        feed.close()
        assert (await receiver.end()).name == (await sender.end()).name == "stdin"
    stored = tmp_path / "output" if into == "pipe" else out / "stdin"
    assert stored.read_bytes() == b"first half, second half"


async def test_a_killed_senders_place_goes_to_the_next(nursery, tmp_path, out):
    receiver = await start_receiver(nursery, out, once=True)
    killed = Daemon(["send", write_noise(tmp_path / "a", 4 << 20), "--rate=1mbit", "--to", receiver.address])
    await until(lambda: any(event.bytes for event in receiver.events.of(occnet.Progress)))
    killed.kill()
    await occnet.send(write_noise(tmp_path / "b", 1000), receiver.address)
    assert (await receiver.end()).name == "b"
    assert "a stood still" in receiver.events.of(occnet.Notice)[-1].message


@pytest.mark.parametrize("wire", [1, 2])
async def test_a_sender_hears_that_nothing_was_kept(tmp_path, wire):
    receiver = Daemon(["recv", "--discard", "--listen", "127.0.0.1:0"])
    try:
        address, file = receiver.wait_for("listening")["address"], write_noise(tmp_path / "file", 100_000)
        with pytest.raises(occnet.TransferError, match=r"kept nothing.*--discard"):
            await occnet.send(file, address, wire=wire)
        assert receiver.wait_for("done")["discarded"]
        assert (await occnet.send(file, address, wire=wire, discard=True)).discarded
    finally:
        receiver.stop()


async def test_the_receipt_outlasts_a_link_that_goes_down_during_the_commit(
    nursery, tmp_path, out, monkeypatch
):
    def commit(unpacker, real=Unpacker.commit):
        tap.is_up = False
        time.sleep(0.1)  # for what was on its way
        return real(unpacker)

    monkeypatch.setattr(Unpacker, "commit", commit)
    monkeypatch.setattr(receiving, "_LINGER", 0.2)
    receiver = await start_receiver(nursery, out, once=True)
    with Tap(receiver.address) as tap:
        sender = Running(nursery, occnet.send, write_noise(tmp_path / "file", 1000), tap.address, timeout=20)
        await receiver.events.wait_for(occnet.Done)
        await trio.sleep(0.6)
        tap.is_up = True
        assert isinstance(await sender.end(), occnet.Done)
        assert (await receiver.end()).name == "file"
