"""What the release stored opens whole: keys, captures, partial data, the journal and records."""

import csv
import json
import os
import shutil

from tests.cli.processes import wait_for
from tests.release.nodes import FIXTURES, load_capture, noise, replay, succeeded
from tests.system.helpers import MIB, staged_bytes

KEY = ("--key", FIXTURES / "endpoints.key")
RECORDS = [FIXTURES / "link1.csv", FIXTURES / "link2.csv"]


def test_its_keys_open_its_capture_through_a_relay(new, out):
    receiver = new.recv("--once", *KEY, out=out)
    relay = new.relay(receiver.address, "--key", FIXTURES / "relay.key")
    replay(load_capture(FIXTURES / "delivered.capture"), relay.address)
    succeeded(receiver)
    assert (out / "delivered").read_bytes() == noise(1000)


def test_its_endpoints_key_gives_the_same_relay_key(new, tmp_path):
    assert new("keygen", "--relay-of", KEY[1], tmp_path / "relay.key").status == 0
    assert (tmp_path / "relay.key").read_text() == (FIXTURES / "relay.key").read_text()


def test_its_journal_refuses_what_it_had_delivered_and_nothing_else(new, out, tmp_path):
    state = shutil.copytree(FIXTURES / "state", tmp_path / "state")
    receiver = new.recv(*KEY, "--state-dir", state, out=out)
    replay(load_capture(FIXTURES / "delivered.capture"), receiver.address)
    wait_for(lambda: any("replay" in str(event) for event in receiver.events()) or receiver.events("done"))
    replay(load_capture(FIXTURES / "undelivered.capture"), receiver.address)
    assert receiver.wait_for("done")["name"] == "undelivered"
    assert os.listdir(out) == ["undelivered"]


def test_its_partial_data_is_completed_by_the_rest_of_its_capture(new, out):
    # Not with the fixture's times: partial data goes stale.
    shutil.copytree(FIXTURES / "partial", out / ".occnet-partial", copy_function=shutil.copy)
    receiver = new.recv("--once", "--timeout=20s", out=out)
    replay(load_capture(FIXTURES / "resumed.capture"), receiver.address)
    succeeded(receiver)
    assert (out / "resumed").read_bytes() == noise(25_000)
    assert os.listdir(out) == ["resumed"]


def test_its_records_have_the_capacity_that_it_found(new):
    then = json.loads((FIXTURES / "capacity.json").read_text())
    now = new("capacity", "--json", *RECORDS).wait_for("result")
    assert now["capacity"] == then["capacity"]
    assert all(a.items() <= b.items() for a, b in zip(then["links"], now["links"], strict=True))


def test_its_record_replays_with_the_same_losses(new, out, file, tmp_path):
    def losses(path):
        return [not row["arrived"] for row in csv.DictReader(path.read_text().splitlines())]

    flags = ["--schedule", RECORDS[0], "--link=1", "--record", tmp_path / "again.csv"]
    succeeded(new.send(new.recv(out=out).address, file, *flags))
    then = losses(RECORDS[0])
    assert any(then)
    assert losses(tmp_path / "again.csv")[: len(then)] == then


def test_a_transfer_that_it_began_resumes_after_an_upgrade(old, new, out, tmp_path):
    (source := tmp_path / "large").write_bytes(noise(3 * MIB))
    receiver = old.recv(out=out)
    sender = old.send(receiver.address, source, "--rate=8mbit")
    wait_for(lambda: staged_bytes(out) > 1.2 * MIB)
    for node in (sender, receiver):
        node.popen.kill()
        node.popen.wait()
    assert not (out / "large").exists()
    for upgraded, sending in (("receiver", old), ("both", new)):
        folder = shutil.copytree(out, tmp_path / upgraded)
        done = succeeded(sending.send(new.recv(out=folder).address, source))
        assert done["reused_bytes"] > 0.3 * MIB, upgraded
        assert (folder / "large").read_bytes() == source.read_bytes()
        assert os.listdir(folder) == ["large"]
