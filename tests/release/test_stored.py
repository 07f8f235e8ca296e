"""What a release stored opens whole: keys, captures, partial data, journals, ledgers and the rest."""

import csv
import json
import os
import shutil
import socket

from occnet.files.watching.ledger import Ledger
from occnet.lab.testbed.topology_file import read_topology
from tests.cli.processes import PATIENCE, wait_for
from tests.release.nodes import ONE_WAY, load_capture, noise, only, replay, succeeded
from tests.system.helpers import MIB, staged_bytes
from tools.releases import WIRE_2


def key_in(stored):
    return "--key", stored / "endpoints.key"


def test_its_keys_open_its_capture_through_a_relay(new, stored, out):
    receiver = new.recv("--once", *key_in(stored), out=out)
    relay = new.relay(receiver.address, "--key", stored / "relay.key")
    replay(load_capture(stored / "delivered.capture"), relay.address)
    succeeded(receiver)
    assert (out / "delivered").read_bytes() == noise(1000)


def test_its_endpoints_key_gives_the_same_relay_key(new, stored, tmp_path):
    assert new("keygen", "--relay-of", stored / "endpoints.key", tmp_path / "relay.key").status == 0
    assert (tmp_path / "relay.key").read_text() == (stored / "relay.key").read_text()


def test_its_journal_refuses_what_it_had_delivered_and_nothing_else(new, stored, out, tmp_path):
    state = shutil.copytree(stored / "state", tmp_path / "state")
    receiver = new.recv(*key_in(stored), "--state-dir", state, out=out)
    replay(load_capture(stored / "delivered.capture"), receiver.address)
    wait_for(lambda: any("replay" in str(event) for event in receiver.events()) or receiver.events("done"))
    replay(load_capture(stored / "undelivered.capture"), receiver.address)
    assert receiver.wait_for("done")["name"] == "undelivered"
    assert os.listdir(out) == ["undelivered"]


def test_its_partial_data_is_completed_by_the_rest_of_its_capture(new, stored, out):
    # Not with the fixture's times: partial data goes stale.
    shutil.copytree(stored / "partial", out / ".occnet-partial", copy_function=shutil.copy)
    receiver = new.recv("--once", "--timeout=20s", out=out)
    replay(load_capture(stored / "resumed.capture"), receiver.address)
    succeeded(receiver)
    assert (out / "resumed").read_bytes() == noise(25_000)
    assert os.listdir(out) == ["resumed"]


def test_its_records_have_the_capacity_that_it_found(new, stored):
    then = json.loads((stored / "capacity.json").read_text())
    now = new("capacity", "--json", stored / "link1.csv", stored / "link2.csv").wait_for("result")
    assert now["capacity"] == then["capacity"]
    assert all(a.items() <= b.items() for a, b in zip(then["links"], now["links"], strict=True))


def test_its_record_replays_with_the_same_losses(new, stored, out, file, tmp_path):
    def losses(path):
        return [not row["arrived"] for row in csv.DictReader(path.read_text().splitlines())]

    flags = ["--schedule", stored / "link1.csv", "--link=1", "--record", tmp_path / "again.csv"]
    succeeded(new.send(new.recv(out=out).address, file, *flags))
    then = losses(stored / "link1.csv")
    assert any(then)
    assert losses(tmp_path / "again.csv")[: len(then)] == then


def test_a_transfer_that_it_began_resumes_after_an_upgrade(old, new, out, tmp_path):
    (source := tmp_path / "large").write_bytes(noise(3 * MIB))
    receiver = old.recv(out=out)
    sender = old.send(receiver.address, source, "--rate=8mbit")
    wait_for(lambda: staged_bytes(out) > 1.2 * MIB)
    for node in (sender, receiver):
        node.popen.kill()
        node.popen.wait(PATIENCE)
    assert not (out / "large").exists()
    for upgraded, sending in (("receiver", old), ("both", new)):
        folder = shutil.copytree(out, tmp_path / upgraded)
        done = succeeded(sending.send(new.recv(out=folder).address, source))
        assert done["reused_bytes"] > 0.3 * MIB, upgraded
        assert (folder / "large").read_bytes() == source.read_bytes()
        assert os.listdir(folder) == ["large"]


@only(WIRE_2)
def test_its_clock_gets_a_sender_past_its_journal_of_a_later_transfer(new, stored, tmp_path):
    (source := tmp_path / "dated").write_text("again")
    journal, clock = (
        shutil.copytree(stored / end, tmp_path / end) for end in ("future-receiver", "future-sender")
    )

    def send(*flags):
        receiver = new.recv(*key_in(stored), "--state-dir", journal, out="-")
        succeeded(new.send(receiver.address, source, *ONE_WAY, *key_in(stored), *flags))
        return receiver.status, receiver.out.read_text()

    assert send() == (1, "")
    assert send("--state-dir", clock) == (0, "again")


@only(WIRE_2)
def test_its_exits_journal_lets_only_the_rest_of_its_tunnel_through(new, stored, tmp_path):
    state = shutil.copytree(stored / "exit", tmp_path / "state")
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(PATIENCE)
        last = new.exit(f"udp:127.0.0.1:{server.getsockname()[1]}", *key_in(stored), "--state-dir", state)
        replay(load_capture(stored / "tunnel.capture"), last.address)
        assert b"".join(server.recv(10) for _ in range(5)) == b"56789"


@only(WIRE_2)
def test_its_ledger_opens(stored, tmp_path):
    warnings = []
    ledger = Ledger(shutil.copy(stored / "ledger.sqlite", tmp_path / "ledger"), warnings.append)
    stamp = ledger.get(b"sent")
    ledger.close()
    assert (stamp.split()[:2], warnings) == (["100644", "10"], [])


@only(WIRE_2)
def test_an_upgraded_watcher_sends_only_what_is_not_in_its_ledger(old, new, out, tmp_path):
    """A ledger goes by absolute paths and by ctimes, so this one is made on the spot."""
    (spool := tmp_path / "spool").mkdir()
    address = new.recv(out=out).address
    for version, name in ((old, "before"), (new, "after")):
        (spool / name).write_text(name)
        watcher = version.send(address, spool, "--watch", "--state-dir", tmp_path / "state")
        watcher.wait_for("done")
        watcher.popen.terminate()
        assert watcher.status == 0
        assert os.listdir(out / "spool") == [name]
        (out / "spool" / name).unlink()


@only(WIRE_2)
def test_its_topologies_describe_the_same_networks(stored):
    diamond, tree = (read_topology(stored / "topologies" / name) for name in ("diamond.toml", "tree.toml"))
    assert [diamond.names[node] for node in diamond.receivers] == ["receiver"]
    assert [link.forward.netem for link in diamond.links if link.start == 0] == [
        "rate 30mbit loss 10% delay 5ms",
        "rate 15mbit loss 2% delay 40ms",
    ]
    assert [tree.names[node] for node in tree.receivers] == ["harbour", "north", "south"]
    assert (len(tree.links), tree.longest_path) == (5, 3)
