"""Programs' sockets at both ends of a tunnel, all in one process."""

import os
import socket
from contextlib import ExitStack, asynccontextmanager
from functools import partial

import pytest
import trio

import occnet
from occnet.daemon.net.addresses import Resolved, resolve
from occnet.daemon.tunnel import dialler
from occnet.daemon.tunnel.splice import reset_on_close, splice
from occnet.limits import MAX_DATAGRAM, MIN_MEMORY
from occnet.protocol.tunnel.budget import Budget
from occnet.protocol.tunnel.connection import Connection, Direction
from occnet.wire.stream.frames import Data
from tests.daemon.tunnel.test_stream import read_all

HOME = "127.0.0.1"


@asynccontextmanager
async def tunnel_to(target, events=None, **entry_options):
    """Yields the entry's port."""
    on_event = ([] if events is None else events).append
    async with trio.open_nursery() as nursery:
        exit_ = await nursery.start(
            partial(occnet.tunnel_exit, target, f"{HOME}:0", netem_back="loss 5%", on_event=on_event)
        )
        accept = f"{target[:3]}:{HOME}:0"
        entry = await nursery.start(
            partial(
                occnet.tunnel_entry,
                accept,
                exit_.address,
                on_event=on_event,
                **{"netem": "loss 5%"} | entry_options,
            )
        )
        yield int(entry.address.rpartition(":")[2])
        nursery.cancel_scope.cancel()


@asynccontextmanager
async def connected(**options):
    """Yields a client and the server's end of its connection."""
    (listener,) = await trio.open_tcp_listeners(0, host=HOME)
    async with (
        listener,
        tunnel_to(f"tcp:{HOME}:{listener.socket.getsockname()[1]}", **options) as port,
        await trio.open_tcp_stream(HOME, port) as client,
        await listener.accept() as server,
    ):
        yield client, server


async def bound_udp():
    sock = trio.socket.socket(type=socket.SOCK_DGRAM)
    await sock.bind((HOME, 0))
    return sock


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
async def test_either_end_can_close_its_half_and_still_be_answered(first, nursery):
    async def say(stream, data):
        await stream.send_all(data)
        await stream.send_eof()

    async with connected() as ends:
        for speaker in (first, 1 - first):
            nursery.start_soon(say, ends[speaker], data := os.urandom(500_000))
            assert await read_all(ends[1 - speaker]) == data


@pytest.mark.parametrize("failing", [0, 1], ids=["client", "server"])
async def test_a_reset_at_one_end_is_a_reset_at_the_other(failing):
    async with connected() as ends:
        await ends[failing].send_all(b"half")
        assert await ends[1 - failing].receive_some() == b"half"
        reset_on_close(ends[failing].socket)
        await ends[failing].aclose()
        with pytest.raises(trio.BrokenResourceError):
            await ends[1 - failing].receive_some()


async def test_a_server_that_dies_while_it_is_written_to_gives_no_end_of_file(nursery):
    async def flood(stream):
        with pytest.raises((trio.BrokenResourceError, trio.ClosedResourceError)):  # noqa: PT012
            while True:
                await stream.send_all(bytes(100_000))
        has_failed.set()

    has_failed, events = trio.Event(), []
    async with connected(events=events) as (client, server):
        nursery.start_soon(flood, client)
        await server.receive_some(1)
        await server.aclose()
        await has_failed.wait()
    counts = [event for event in events if isinstance(event, occnet.Statistics)]
    assert [(each.connections_done, each.connections_failed) for each in counts] == [(0, 1)] * 2


async def test_a_server_that_is_not_there_resets_the_client_and_both_ends_say_so():
    events = []
    with socket.socket() as closed:
        closed.bind((HOME, 0))
        target = f"tcp:{HOME}:{closed.getsockname()[1]}"
        async with tunnel_to(target, events) as port, await trio.open_tcp_stream(HOME, port) as client:
            with pytest.raises(trio.BrokenResourceError):
                await client.receive_some()
    notices = [event.message for event in events if isinstance(event, occnet.Notice)]
    assert f"cannot connect to {target}: connection refused" in notices
    assert "a connection was reset: the exit cannot connect to its --connect address" in notices


@pytest.mark.parametrize("host", [HOME, "localhost"])
async def test_connections_reach_the_server_in_order(host):
    (listener,) = await trio.open_tcp_listeners(0, host=HOME)
    async with listener, tunnel_to(f"tcp:{host}:{listener.socket.getsockname()[1]}", netem=None) as port:
        with ExitStack() as clients:
            for number in range(30):
                clients.enter_context(socket.create_connection((HOME, port))).send(
                    bytes([number]) * (1 + number)
                )
            for number in range(30):
                async with await listener.accept() as server:
                    assert await server.receive_some(1) == bytes([number])


async def test_a_name_whose_first_address_does_not_answer_is_reached_at_the_next(monkeypatch):
    with socket.socket() as full, socket.create_server((HOME, 0)) as server:
        full.bind((HOME, 0))
        full.listen(0)
        places = [Resolved(socket.AF_INET, each.getsockname()) for each in (full, server)]

        async def both(address):
            return places

        monkeypatch.setattr(dialler, "resolve", both)
        with socket.create_connection(full.getsockname()):  # Linux now ignores whoever else asks
            async with (
                tunnel_to(f"tcp:{HOME}:{server.getsockname()[1]}") as port,
                await trio.open_tcp_stream(HOME, port),
            ):
                await trio.lowlevel.wait_readable(server)


async def test_little_waits_in_the_kernel_behind_a_slow_link():
    async with connected(rate="2mbit") as (client, _):
        written = 0
        with trio.move_on_after(0.5):
            while True:
                await client.send_all(bytes(32_768))
                written += 32_768
        assert written < 2 << 20  # the kernel would take 4 MiB


async def test_datagrams_that_overflow_the_entrys_socket_are_counted_and_named(monkeypatch):
    monkeypatch.setattr("occnet.daemon.net.udp.SOCKET_BUFFER", 8192)
    events = []
    with await bound_udp() as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        async with tunnel_to(f"udp:{HOME}:{server.getsockname()[1]}", events) as port:
            for _ in range(200):
                client.sendto(b"x", (HOME, port))
            await server.recv(1)
    assert any("raise net.core.rmem_max" in getattr(event, "message", "") for event in events)
    (counts,) = [event for event in events if getattr(event, "role", "") == "entry"]
    assert counts.datagrams_sent + counts.datagrams_lost == 200


async def test_one_way_the_client_hears_only_the_end():
    async with connected(one_way=True, rate="20mbit", expect_loss=0.05) as (client, server):
        await server.send_all(b"a greeting that goes nowhere")
        await client.send_all(data := os.urandom(100_000))
        await client.send_eof()
        assert await read_all(server) == data
        assert await read_all(client) == b""


async def test_one_way_a_server_that_never_hangs_up_has_not_failed():
    connection = Connection(Budget(MIN_MEMORY), Direction.IN, lambda connection: None)
    connection.take(Data(0, 0, b"all", is_last=True))
    with socket.create_server((HOME, 0)) as listener:
        sock = socket.create_connection(listener.getsockname())
        with listener.accept()[0] as server:
            await splice(sock, connection, lambda: None, timeout=0.05)
            assert (server.recv(9), server.recv(9)) == (b"all", b"")
    assert not connection.has_failed


async def test_each_udp_client_gets_its_own_replies():
    with await bound_udp() as server, await bound_udp() as one, await bound_udp() as other:
        async with tunnel_to(f"udp:{HOME}:{server.getsockname()[1]}", timeout=30) as port:
            sources = set()
            for client, size in ((one, 10), (other, MAX_DATAGRAM), (one, 0), (other, 1400)):
                data, reply = os.urandom(size), None
                # On a loaded machine a datagram may be late, and is then rightly dropped.
                while reply != data[::-1]:
                    await client.sendto(data, (HOME, port))
                    with trio.move_on_after(5):
                        request, source = await server.recvfrom(1 << 16)
                        await server.sendto(request[::-1], source)
                        reply = await client.recv(1 << 16)
                        sources.add(source)
            assert len(sources) == 2


@pytest.mark.parametrize(
    ("accept", "options", "words"),
    [
        ("tcp:0.0.0.0:0", {}, "give --insecure"),
        ("udp:0.0.0.0:0", {}, "give --insecure"),
        ("127.0.0.1:22", {}, "wants tcp:HOST:PORT or udp:HOST:PORT"),
        ("sctp:127.0.0.1:22", {}, "wants tcp:HOST:PORT or udp:HOST:PORT"),
        ("tcp:127.0.0.1:0", {"one_way": True}, "--one-way needs --rate"),
        ("tcp:127.0.0.1:0", {"one_way": True, "rate": 1e6}, "--one-way needs --expect-loss"),
        ("tcp:127.0.0.1:0", {"latency": 1}, "--latency is for udp"),
        ("udp:127.0.0.1:0", {"latency": 0}, "--latency must be from 1 ms to 60 s"),
        ("udp:127.0.0.1:0", {"latency": "1s"}, "latency must be a number of seconds"),
        ("tcp:127.0.0.1:0", {"mtu": 100}, "--mtu must be from"),
        ("tcp:127.0.0.1:0", {"memory": 1}, "--memory must be at least"),
    ],
)
async def test_what_cannot_work_is_refused(accept, options, words):
    with await bound_udp() as silent, pytest.raises(occnet.UsageError, match=words):
        await occnet.tunnel_entry(accept, f"{HOME}:{silent.getsockname()[1]}", **options)


async def test_an_entry_waits_for_a_name_that_does_not_resolve_yet(monkeypatch):
    failures, events = [occnet.TransferError("cannot resolve the next hop")], []

    async def resolve_later(address):
        if failures:
            raise failures.pop()
        return await resolve(address)

    monkeypatch.setattr("occnet.daemon.net.downlink.resolve", resolve_later)
    async with connected(events=events) as (client, server):
        await client.send_all(b"x")
        assert await server.receive_some() == b"x"
    assert any("cannot resolve the next hop; trying for" in getattr(event, "message", "") for event in events)


async def test_an_exit_refuses_a_rate_that_cannot_work():
    with pytest.raises(occnet.UsageError, match="--rate must be at least"):
        await occnet.tunnel_exit(f"tcp:{HOME}:9", f"{HOME}:0", rate="1bit")


async def test_with_a_latency_a_burst_comes_in_order():
    with await bound_udp() as server, await bound_udp() as client:
        async with tunnel_to(f"udp:{HOME}:{server.getsockname()[1]}", latency=30, netem="loss 20%") as port:
            for number in range(60):
                await client.sendto(bytes([number]) * (700 + number), (HOME, port))
            assert [(await server.recv(1000))[0] for _ in range(60)] == list(range(60))
