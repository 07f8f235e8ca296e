"""Paths and copies through the API, on real sockets."""

import os
import socket

import pytest

import occnet
from occnet.cli.display import summary
from occnet.cli.main import main
from occnet.daemon.metrics import _answer, _NodeCollector
from tests.daemon.helpers import Events, Running, open_pipe, start_receiver

SIZE = 400_000


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "file").write_bytes(os.urandom(SIZE))
    return path


@pytest.fixture
def silent():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{listener.getsockname()[1]}"


async def start_relay(nursery, to, **options):
    relay = Running(nursery, occnet.relay, "127.0.0.1:0", to, **options)
    return (await relay.events.wait_for(occnet.Listening)).address


@pytest.mark.parametrize("mode", [{}, {"one_way": True, "expect_loss": 0.1}], ids=["feedback", "one-way"])
async def test_paths_and_copies_together_with_a_key(nursery, tmp_path, file, key, mode):
    receivers = [
        await start_receiver(nursery, tmp_path / name, key=key, state_dir=tmp_path / f"state-{name}")
        for name in "abc"
    ]
    a, b, c = (receiver.address for receiver in receivers)
    hub = await start_relay(nursery, a, copy_to=b, key=key)
    paths = [await start_relay(nursery, hub, key=key) for _ in range(2)]
    events = Events()
    done = await occnet.send(
        file, paths, copy_to=[c], rate=["4mbit", 2e6, "6mbit"], key=key, on_event=events.append, **mode
    )
    for name, receiver in zip("abc", receivers, strict=True):
        await receiver.events.wait_for(occnet.Done)
        assert (tmp_path / name / "file").read_bytes() == file.read_bytes()
    assert [(each.address, each.state) for each in done.receivers] == [
        (to, "done") for to in (a, b, c) if not mode
    ]
    [statistics] = events.of(occnet.Statistics)
    assert [(hop.address, hop.branch) for hop in statistics.next_hops] == [
        (paths[0], 0),
        (paths[1], 0),
        (c, 1),
    ]
    assert all(hop.packets_sent for hop in statistics.next_hops)
    table = "\n".join(summary.chain(done, None))
    assert all(address in table for address in (*paths, c))
    metrics = _answer(b"GET /metrics HTTP/1.1", _NodeCollector(lambda: statistics)).decode()
    assert f'occnet_next_hop_packets_sent_total{{address="{c}",branch="1"}}' in metrics
    assert (f'address="{b}",number="2",state="done"}} {SIZE}.0' in metrics) == (not mode)


async def test_receivers_on_one_machine_can_share_a_key_and_a_state_folder(nursery, tmp_path, file, key):
    a, b = [await start_receiver(nursery, tmp_path / name, key=key) for name in "ab"]
    await occnet.send(file, a.address, copy_to=b.address, key=key)
    assert (tmp_path / "a/file").read_bytes() == (tmp_path / "b/file").read_bytes() == file.read_bytes()


async def test_a_second_run_sends_what_the_receiver_that_failed_lacks(nursery, tmp_path, file):
    good, bad = [await start_receiver(nursery, tmp_path / name) for name in ("good", "bad")]
    (obstacle := tmp_path / "bad" / "file").mkdir(parents=True)
    events = Events()
    with pytest.raises(
        occnet.TransferError, match=f"1 of 2 receivers failed: {bad.address}: the receiver reports"
    ):
        await occnet.send(file, good.address, copy_to=bad.address, on_event=events.append)
    [failed] = events.of(occnet.Failed)
    assert [line.split()[:2] for line in summary.receivers(failed.receivers)[1:]] == [
        [good.address, "done"],
        [bad.address, "failed"],
    ]
    obstacle.rmdir()
    await occnet.send(file, good.address, copy_to=bad.address)
    assert obstacle.read_bytes() == (tmp_path / "good" / "file").read_bytes() == file.read_bytes()


async def test_a_pipe_goes_round_a_silent_path(nursery, tmp_path, file, silent):
    receiver = await start_receiver(nursery, tmp_path / "out")
    reading, writing = open_pipe()
    with writing:
        writing.write(data := file.read_bytes()[:50_000])
    with reading:
        await occnet.send(reading, f"{silent},{receiver.address}", name="piped", netem="loss 10% seed 1")
    assert (tmp_path / "out" / "piped").read_bytes() == data


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--to {0},{0}", "is given twice"),
        ("--to {0} --copy-to {1}", "are the same address"),
        ("--to {0},", "--to wants HOST:PORT"),
        ("--to {0} --copy-to nowhere", "--copy-to wants HOST:PORT"),
        ("--to {0} --rate 1mbit,2mbit", "--rate has 2 rates for 1 next hop;"),
        ("--to {0},{1} --wire 1", "a list of paths needs wire version 2"),
        ("--to {0},{1} --record {2}", "needs a single next hop"),
        ("--to " + ",".join(["{0}"] * 17), "the limit is 16"),
    ],
)
def test_next_hops_that_cannot_work_are_refused_in_a_line(file, silent, flags, complaint, capsys):
    words = flags.format(silent, silent.replace("127.0.0.1", "localhost"), file.with_name("record")).split()
    assert main(["send", str(file), "--timeout=1s", *words]) == 2
    assert complaint in capsys.readouterr().err
