"""The Python API's streams, on real sockets."""

from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio
import trio.testing

import occnet
from occnet.limits import BASE_WINDOW
from occnet.wire.keys import Key


@pytest.fixture
def key(tmp_path):
    Key.generate().save(tmp_path / "key")
    return tmp_path / "key"


@asynccontextmanager
async def served(handler, key, **options):
    async with trio.open_nursery() as nursery:
        exit_ = await nursery.start(partial(occnet.serve_tunnel, handler, "127.0.0.1:0", key=key))
        relay = await nursery.start(
            partial(occnet.relay, "127.0.0.1:0", exit_.address, key=key, netem="loss 5%")
        )
        async with occnet.open_tunnel(relay.address, key=key, **options) as tunnel:
            yield tunnel
        nursery.cancel_scope.cancel()


async def read_all(stream):
    return b"".join([chunk async for chunk in stream])


async def test_it_passes_trios_checks_of_a_half_closeable_stream(key):
    accepted, waiting = trio.open_memory_channel(0)

    async def hand_over(stream):
        await accepted.send(stream)
        await trio.sleep_forever()

    async with served(hand_over, key) as tunnel:

        async def make():
            return await tunnel.open_stream(), await waiting.receive()

        async def make_clogged():
            pair = await make()
            for stream in pair:
                await stream.send_all(bytes(BASE_WINDOW))
            return pair

        await trio.testing.check_half_closeable_stream(make, make_clogged)


async def test_leaving_the_block_waits_until_the_exit_has_everything(key):
    data, got, is_done = bytes(range(256)) * 4000, [], trio.Event()

    async def keep(stream):
        got.append(await read_all(stream))
        is_done.set()

    async with trio.open_nursery() as nursery:
        exit_ = await nursery.start(partial(occnet.serve_tunnel, keep, "127.0.0.1:0", key=key))
        async with (
            occnet.open_tunnel(exit_.address, key=key, netem="loss 20% delay 10ms") as tunnel,
            await tunnel.open_stream() as stream,
        ):
            await stream.send_all(data)
        await is_done.wait()
        nursery.cancel_scope.cancel()
    assert got == [data]
    with pytest.raises(trio.ClosedResourceError):
        await tunnel.open_stream()


async def test_leaving_the_block_raises_if_data_has_not_arrived():
    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as silent:
        await silent.bind(("127.0.0.1", 0))
        opening = occnet.open_tunnel(f"127.0.0.1:{silent.getsockname()[1]}", timeout=0.5)
        with pytest.raises(occnet.TransferError, match="may not have arrived: no answer"):
            async with opening as tunnel, await tunnel.open_stream() as stream:
                await stream.send_all(b"lost")


@pytest.mark.parametrize("how", ["error", "cancel", "reset"])
async def test_a_stream_that_does_not_end_well_is_no_end_of_file(how, key):
    async def fail_halfway(stream):
        with trio.CancelScope() as scope:
            async with stream:
                await stream.send_all(b"half")
                if how == "error":
                    raise trio.BrokenResourceError
                scope.cancel() if how == "cancel" else stream.reset()

    async with served(fail_halfway, key) as tunnel, await tunnel.open_stream() as stream:
        assert await stream.receive_some() == b"half"
        with pytest.raises(trio.BrokenResourceError, match="the other end reset"):
            await stream.receive_some()


async def test_a_client_that_goes_away_does_not_end_a_server_whose_handler_has_tasks(key):
    has_ended = trio.Event()

    async def read_in_a_task(stream):
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(read_all, stream)
                await stream.send_all(b"ready")
        finally:
            has_ended.set()

    async with served(read_in_a_task, key) as tunnel:
        for _ in range(2):
            stream = await tunnel.open_stream()
            assert await stream.receive_some() == b"ready"
            stream.reset()
            await has_ended.wait()


async def test_a_one_way_stream_is_served_like_any_other(key):
    got, waiting = trio.open_memory_channel(1)

    async def keep(stream):
        await stream.send_all(b"this goes nowhere" * 10_000)
        await got.send(await read_all(stream))

    async with served(keep, key, one_way=True, rate="20mbit", expect_loss=0.05) as tunnel:
        async with await tunnel.open_stream() as stream:
            await stream.send_all(data := bytes(range(256)) * 400)
        assert await waiting.receive() == data
