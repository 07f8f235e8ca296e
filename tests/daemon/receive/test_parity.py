"""The outer code between real daemons, through the Python API."""

import os

import pytest

import occnet
from occnet.lab.testbed.line import write_noise
from tests.daemon.helpers import Gate, Running, open_pipe, start_receiver, until
from tests.system.helpers import MIB

CLEAN = {"one_way": True, "rate": "20mbit", "expect_loss": 0.0}


class Outage(Gate):
    """Loses the datagrams whose numbers are in `lost`."""

    lost = range(0)

    @property
    def is_open(self):
        return len(self.seen) - 1 not in self.lost

    @is_open.setter
    def is_open(self, _):
        pass


@pytest.mark.parametrize("keyed", [False, True])
async def test_a_pipe_that_pauses_is_mended_without_waiting_for_more(nursery, tmp_path, key, keyed):
    options, (source, feed) = {"key": key} if keyed else {}, open_pipe()
    with source, feed, (tmp_path / "output").open("wb") as output:
        receiver = await start_receiver(nursery, output, **options)
        link = Outage(nursery, receiver.address)
        Running(nursery, occnet.send, source, link.address, parity=0.1, **CLEAN, **options)
        written = b""
        for _ in range(2):
            link.lost = range(len(link.seen) + 12, len(link.seen) + 22)
            feed.write(piece := os.urandom(60_000))
            written += piece
            await until(lambda size=len(written): (tmp_path / "output").stat().st_size == size)  # noqa: B008
        feed.close()
        assert (await receiver.end()).parity_used >= 10
    assert (tmp_path / "output").read_bytes() == written


async def test_a_failure_names_the_parity_that_then_suffices(nursery, tmp_path, out):
    source = write_noise(tmp_path / "file", 2 * MIB)
    receiver = await start_receiver(nursery, out, timeout=2)

    async def attempt(name, **options):
        link = Outage(nursery, receiver.address)
        link.lost = range(200)
        await occnet.send(source, link.address, name=name, **CLEAN, **options)

    await attempt("first", parity=0.02)
    failure = await receiver.events.wait_for(occnet.Failed)
    assert failure.parity_used > failure.parity_symbols
    await attempt("second", parity=failure.needed_parity)
    done = await receiver.events.wait_for(occnet.Done)
    assert 180 < done.parity_used < done.parity_symbols
    assert (out / "second").read_bytes() == source.read_bytes()


async def test_with_no_repairs_to_send_symbols_take_the_room_of_the_vector(nursery, tmp_path, out):
    link = Gate(nursery, (await start_receiver(nursery, out)).address)
    source = write_noise(tmp_path / "file", MIB)
    done = await occnet.send(source, link.address, parity=0.01, **CLEAN)
    await until((out / "file").exists)
    assert done.packets_sent < 1.01 * MIB / 1424 + 28
