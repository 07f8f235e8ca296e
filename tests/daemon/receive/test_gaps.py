"""One-way pipes that lose more than any parity can make up for."""

import io
import os

import pytest
import trio

import occnet
from occnet.lab.testbed.line import Daemon
from tests.daemon.helpers import ONE_WAY, PATIENCE, Gate, Running, open_pipe, start_receiver, until


async def trickle(feed):
    while True:
        feed.write(os.urandom(500))
        await trio.sleep(0.05)


async def test_a_pipe_that_goes_on_behind_a_gap_fails_in_time(nursery, tmp_path):
    """The cases mostly wait, so they run side by side."""
    async with trio.open_nursery() as cases:
        for into, wire in (("pipe", 1), ("pipe", 2), ("folder", 2)):
            for lost in ("start", "middle"):
                cases.start_soon(
                    fail_behind_a_gap, nursery, tmp_path / f"{into}-{wire}-{lost}", into, wire, lost
                )


async def fail_behind_a_gap(nursery, out, into, wire, lost):
    source, feed = open_pipe()
    with source, feed, out.with_suffix(".output").open("wb") as output:
        outage = 2 * (wire > 1)  # it must take the parity too
        destination = output if into == "pipe" else out
        receiver = await start_receiver(nursery, destination, once=True, timeout=2 + 2 * outage)
        gate = Gate(nursery, receiver.address, is_open=lost != "start")
        async with trio.open_nursery() as sending:
            Running(sending, occnet.send, source, gate.address, wire=wire, **ONE_WAY)
            sending.start_soon(trickle, feed)
            if lost == "middle":
                await until(lambda: any(event.bytes for event in receiver.events.of(occnet.Progress)))
                gate.is_open = False
            before = len(gate.seen)
            await until(lambda: len(gate.seen) > before + 60)
            await trio.sleep(outage)
            gate.is_open = True
            with trio.fail_after(PATIENCE / 3):
                assert f"{lost} of the stream is missing" in str(await receiver.end()), out.name
            sending.cancel_scope.cancel()


@pytest.mark.long
async def test_a_pipe_outlasts_the_timeout_while_it_pauses_and_while_one_block_crosses(nursery, tmp_path):
    source, feed = open_pipe()
    with source, feed, (tmp_path / "output").open("wb") as output:
        receiver = await start_receiver(nursery, output, timeout=3)
        feed.write(data := os.urandom(40_000))
        Running(nursery, occnet.send, source, receiver.address, **ONE_WAY | {"rate": "100kbit"})
        await trio.sleep(4)
        feed.close()
        assert isinstance(await receiver.end(), occnet.Done)
    assert (tmp_path / "output").read_bytes() == data


async def test_what_waits_behind_a_gap_counts_against_the_memory(nursery):
    receiver = Daemon(["recv", "--discard", "--memory=16MiB", "--listen", "127.0.0.1:0"])
    try:
        gate = Gate(nursery, receiver.wait_for("listening")["address"], is_open=False)
        options = ONE_WAY | {"rate": "80mbit", "code": occnet.Code.choose(k=256)}
        with io.FileIO("/dev/urandom") as endless:
            sender = Running(nursery, occnet.send, endless, gate.address, **options)
            await until(lambda: len(gate.seen) > 300)
            gate.is_open = True
            (failure,) = await until(lambda: receiver.all("failed"))
            sender.scope.cancel()
            await sender.end()
        assert "--memory" in failure["reason"]
    finally:
        receiver.stop()
    statistics = receiver.wait_for("statistics")
    assert statistics["packets_innovative"] * 1408 < 24 << 20
    assert statistics["buffer_bytes"] == 0
