"""Daemons in one process, on real sockets."""

import os
import random
import socket
from functools import partial
from pathlib import Path

import pytest
import trio

import occnet
from occnet.coding.code import Layout
from occnet.lab.testbed.line import Line, write_noise
from tests.files.streams import make_tree, snapshot
from tests.protocol.inbound.test_guards import claim
from tests.system.helpers import Tap, endpoint

MODES = {"feedback": {}, "one-way": {"one_way": True, "rate": "20mbit", "expect_loss": 0.1}}


async def start_chain(nursery, out, relays=1, netem=None, host="127.0.0.1", **options):
    """Return the first node's address, and a channel of the receiver's verdicts."""
    verdicts, heard = trio.open_memory_channel(1000)

    def on_event(event):
        if isinstance(event, occnet.Done | occnet.Failed):
            verdicts.send_nowait(event)

    receive = partial(occnet.receive, on_event=on_event, netem_back=netem, **options)
    node = await nursery.start(receive, f"{host}:0", out)
    for _ in range(relays):
        relay = partial(occnet.relay, netem=netem, netem_back=netem, key=options.get("key"))
        node = await nursery.start(relay, f"{host}:0", node.address)
    return node.address, heard


@pytest.mark.parametrize("order", ["sweep", "random"])
@pytest.mark.parametrize("mode", MODES)
async def test_files_cross_lossy_relays(nursery, tmp_path, out, mode, order):
    address, verdicts = await start_chain(nursery, out, relays=2, netem="loss 10%")
    code = occnet.Code.choose(order, k=64, aperture=32)
    for size in (0, 1, 1407, 1409, 64 * 1424 + 1, 300_000):
        source = write_noise(tmp_path / str(size), size)
        await occnet.send(source, address, netem="loss 10%", code=code, **MODES[mode])
        assert (await verdicts.receive()).bytes == size
        assert (out / source.name).read_bytes() == source.read_bytes()


@pytest.mark.parametrize("mode", MODES)
async def test_a_folder_crosses_a_corrupting_line_under_a_key(nursery, tmp_path, out, key, mode):
    address, verdicts = await start_chain(nursery, out, netem="corrupt 5%", key=key)
    tree = make_tree(tmp_path / "tree")
    write_noise(tree / "large", 500_000)
    await occnet.send(tree, address, netem="corrupt 5%", key=key, **MODES[mode])
    assert isinstance(await verdicts.receive(), occnet.Done)
    assert snapshot(out / "tree") == snapshot(tree)


@pytest.mark.parametrize("host", ["[::1]", "localhost"])
async def test_ipv6_and_host_names(nursery, sample, out, host):
    address, _ = await start_chain(nursery, out, host=host)
    await occnet.send(sample, f"{host}:{address.rpartition(':')[2]}", mtu=1280)
    assert (out / "sample").read_bytes() == sample.read_bytes()


async def test_answers_leave_from_the_address_that_was_written_to(nursery, sample, out, key):
    address, _ = await start_chain(nursery, out, relays=0, host="0.0.0.0", key=key)
    done = await occnet.send(sample, address.replace("0.0.0.0", "127.0.0.2"), key=key, timeout=20)
    assert done.confirmed


@pytest.mark.parametrize("overwrite", [False, True])
async def test_the_sender_hears_whether_a_file_was_there_already(nursery, sample, out, overwrite):
    address, _ = await start_chain(nursery, out, overwrite=overwrite)
    await occnet.send(sample, address)
    assert (await occnet.send(sample, address, rate="20mbit")).reused_bytes > 0.7 * sample.stat().st_size
    old, status = sample.read_bytes(), sample.stat()
    sample.write_bytes(old[:-3] + b"new")
    os.utime(sample, ns=(status.st_atime_ns, status.st_mtime_ns))
    if overwrite:
        await occnet.send(sample, address)
    else:
        with pytest.raises(occnet.TransferError, match="sample exists and differs"):
            await occnet.send(sample, address)
    assert (out / "sample").read_bytes() == (sample.read_bytes() if overwrite else old)


async def test_a_nat_may_change_the_port(nursery, sample, out):
    address, _ = await start_chain(nursery, out, relays=0)
    rebound = []

    def on_event(event):
        if isinstance(event, occnet.Progress) and event.bytes and not rebound:
            rebound.append(tap.rebind())

    with Tap(address) as tap:
        await occnet.send(sample, tap.address, rate="20mbit", on_event=on_event, timeout=20)
    assert rebound
    assert (out / "sample").read_bytes() == sample.read_bytes()


async def test_fifty_transfers_at_once(nursery, tmp_path, out):
    address, _ = await start_chain(nursery, out, netem="loss 5%")
    sources = [write_noise(tmp_path / str(number), 100_000) for number in range(50)]
    async with trio.open_nursery() as senders:
        for source in sources:
            senders.start_soon(occnet.send, source, address)
    assert all((out / source.name).read_bytes() == source.read_bytes() for source in sources)


async def test_a_relays_memory_is_flat_over_finished_and_abandoned_transfers(tmp_path, soak):
    def resident_mib():
        return int(Path(f"/proc/{line.nodes[1].process.pid}/statm").read_text().split()[1]) * 4096 >> 20

    # The three fifths that are judged carry 30 MB either way, so blocks that leaked would pass the bound.
    count, sizes = 500 if soak else 4, []
    source = write_noise(tmp_path / "sample", 10_000_000 // count)
    with Line(["", ""], None) as line, socket.socket(type=socket.SOCK_DGRAM) as deserter:
        for _ in range(5):
            for _ in range(count):
                await occnet.send(source, line.address(1), discard=True)
                transfer = random.getrandbits(63)
                for sequence in range(4):
                    packet = claim(transfer, Layout(32, 128, 16, "sweep"), sequence=sequence)
                    deserter.sendto(packet.rows.tobytes(), endpoint(line.address(1)))
            sizes.append(resident_mib())
    print("resident MiB after each fifth:", sizes)
    assert sizes[-1] - sizes[1] <= 8
