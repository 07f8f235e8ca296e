"""What takes real processes: kills, pipes, records and memory."""

import csv
import os
import random
import socket
import subprocess
import time

import pytest

from occnet.coding.code import Layout
from occnet.lab.testbed.line import Line, write_noise
from occnet.limits import MAX_BLOCK_SYMBOLS
from occnet.wire.keys import Key
from tests.protocol.inbound.test_guards import claim
from tests.system.helpers import MIB, ONE_WAY, Tap, endpoint, staged_bytes, wait_until


@pytest.mark.parametrize("flags", [{"flags": ["--no-offload"]}, {"relay_flags": ["--no-recode"]}], ids=str)
def test_switches(sample, out, flags):
    with Line(["loss 10%"] * 2, out, **flags) as line:
        line.measure(sample)
    assert (out / "sample").read_bytes() == sample.read_bytes()


def test_with_both_ends_killed_the_second_attempt_sends_the_rest(sample, out):
    with Line(["", ""], out) as line:
        sender = line.send(sample, "--rate=16mbit")
        wait_until(lambda: staged_bytes(out) > 0.7 * 4 * MIB)
        sender.kill()
        line.receiver.kill()
        assert not (out / "sample").exists()
        line.start(2)
        done = line.measure(sample, "--rate=16mbit").sender.wait_for("done")
    assert done["packets_sent"] * 1408 < 2 * MIB
    assert (out / "sample").read_bytes() == sample.read_bytes()
    assert os.listdir(out) == ["sample"]


@pytest.mark.parametrize("victim", [0, 1, 2], ids=["sender", "relay", "receiver"])
def test_any_one_node_may_be_killed_and_started_again(sample, out, victim):
    with Line(["loss 5%"] * 2, out, recv_flags=["--once"]) as line:
        line.send(sample, "--rate=16mbit")
        wait_until(lambda: staged_bytes(out) > MIB)
        line.nodes[victim].kill()
        line.start(victim) if victim else line.send(sample, "--rate=16mbit")
        assert (line.nodes[0].wait(), line.receiver.wait()) == (0, 0)
    assert (out / "sample").read_bytes() == sample.read_bytes()


def test_a_killed_receiver_never_leaves_a_wrong_file(tmp_path, out, soak):
    rng = random.Random(1)
    (tree := tmp_path / "tree").mkdir()
    for number in range(400):
        write_noise(tree / str(number), rng.randrange(20_000))
    with Line([""], out) as line:
        for attempt in range(50 if soak else 3):
            sender = line.send(tree, f"--name={attempt // 3}")
            wait_until(lambda sender=sender: any(out.glob(".occnet-partial/*/1")) or sender.all("done"))
            time.sleep(rng.uniform(0, 0.4))
            line.receiver.kill()
            sender.kill()
            for path in out.glob("[0-9]*/*"):
                assert path.read_bytes() == (tree / path.name).read_bytes()
            line.start(1)
        line.measure(tree, "--name=0")
    assert len(os.listdir(out / "0")) == 400


@pytest.mark.parametrize("mode", [(), ONE_WAY], ids=["feedback", "one-way"])
def test_a_pipe_delivers_during_a_pause_and_ends_cleanly(mode):
    with Line(["loss 10%"] * 2, "-") as line:
        sender, output = line.send("-", *mode, stdin=subprocess.PIPE), line.receiver.process.stdout
        for part in (b"before the pause", os.urandom(60_000)):
            sender.process.stdin.write(part)
            sender.process.stdin.flush()
            assert output.read(len(part)) == part
        sender.process.stdin.close()
        assert (output.read(), sender.wait(), line.receiver.wait()) == (b"", 0, 0)


def test_a_cut_stream_exits_non_zero():
    with Line([""], "-", recv_flags=["--timeout=2s"]) as line:
        sender = line.send("-", stdin=subprocess.PIPE)
        sender.process.stdin.write(b"half")
        sender.process.stdin.flush()
        assert line.receiver.process.stdout.read(4) == b"half"
        sender.kill()
        assert line.receiver.wait() == 1


def test_a_slow_reader_slows_the_sender(tmp_path):
    with (tmp_path / "zeros").open("wb") as zeros:
        zeros.truncate(300 * MIB)
    with Line([""], "-") as line, (tmp_path / "zeros").open("rb") as zeros:
        sender = line.send("-", "--compress=off", stdin=zeros)
        sender.wait_for("progress", skip=1)
        assert os.lseek(zeros.fileno(), 0, os.SEEK_CUR) < 120 * MIB
        assert sum(map(len, iter(lambda: line.receiver.process.stdout.read(MIB), b""))) == 300 * MIB
        assert sender.wait() == 0


def test_a_recorded_run_replays_with_the_same_drops_and_order(tmp_path):
    source = write_noise(tmp_path / "sample", 300_000)

    def run(name, netem, extra):
        flags = {i: ["--record", tmp_path / f"{name}{i}", *extra(i)] for i in range(3)}
        with Line([netem] * 3, tmp_path / name, node_flags=flags) as line:
            line.measure(source, "--rate=5mbit")
        files = [(tmp_path / f"{name}{i}").read_text().splitlines() for i in range(3)]
        return [[row["arrived"] for row in csv.DictReader(lines)] for lines in files]

    recorded = run("first", "loss 10% delay 20ms 10ms", lambda i: [])
    replayed = run("second", "", lambda i: ["--schedule", tmp_path / f"first{i}", "--link", i + 1])
    for first, second in zip(recorded, replayed, strict=True):
        count = min(len(first), len(second))
        orders = [
            sorted(
                (n for n in range(count) if arrivals[n]), key=lambda n, arrivals=arrivals: float(arrivals[n])
            )
            for arrivals in (first, second)
        ]
        assert orders[0] == orders[1] != sorted(orders[0])
        assert 150 < len(orders[0]) < count


def test_strangers_store_nothing_and_are_told_why(tmp_path, sample, out, key):
    Key.generate().save(tmp_path / "other")
    Key.load(key).for_relays().save(tmp_path / "relay")
    with Line(["", ""], out, node_flags={1: ["--key", tmp_path / "relay"], 2: ["--key", key]}) as line:
        strangers = [
            line.send(sample, *flag) for flag in ([], *(["--key", tmp_path / n] for n in ("other", "relay")))
        ]
        assert [stranger.wait() for stranger in strangers] == [1, 1, 2]
        assert all("key" in stranger.wait_for("failed")["reason"] for stranger in strangers)
        assert len(line.nodes[1].all("notice")) == 1
        assert os.listdir(out) == []
        line.measure(sample, "--key", key)


def test_a_recorded_transfer_shows_nothing_and_cannot_bring_a_file_back(tmp_path, out, key):
    (source := tmp_path / "secret-name").write_bytes(b"secret content")
    with Line([""], out, flags=["--key", key]) as line, socket.socket(type=socket.SOCK_DGRAM) as replayer:
        with Tap(line.address(1)) as tap:
            line.measure(source, *ONE_WAY, "--to", tap.address)
        assert b"secret" not in b"".join(tap.seen)
        (out / "secret-name").unlink()
        line.receiver.stop()
        line.start(1)
        for datagram in tap.seen:
            replayer.sendto(datagram, endpoint(line.address(1)))
        assert "replay" in line.receiver.wait_for("notice")["message"]
    assert os.listdir(out) == []


def test_a_flood_of_largest_transfers_leaves_the_daemons_serving(sample, out, soak):
    largest = Layout(MAX_BLOCK_SYMBOLS, 128, 16, "sweep")
    with Line(["", ""], out, flags=["--insecure"]) as line, socket.socket(type=socket.SOCK_DGRAM) as flooder:
        for transfer in range(100_000 if soak else 1000):
            for node in (1, 2):
                flooder.sendto(claim(transfer, largest).rows.tobytes(), endpoint(line.address(node)))
            if transfer % 50 == 0:
                time.sleep(0.01)
        line.measure(sample)
        peaks = [node["peak_memory_bytes"] // MIB for node in line.statistics()]
    print("peak MiB:", peaks)
    assert max(peaks) < 250
    assert (out / "sample").read_bytes() == sample.read_bytes()
