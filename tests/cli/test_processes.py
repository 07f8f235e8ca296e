"""The daemons as a script or a service manager meets them: exit statuses, JSON, signals and streams."""

import os
import signal
from dataclasses import fields
from itertools import pairwise

import pytest
from blake3 import blake3

from occnet.events import Done
from tests.cli.processes import wait_for


def test_a_transfer_in_json_with_a_receiver_set_from_the_environment(occnet, file, tmp_path):
    variables = {"LISTEN": "127.0.0.1:0", "OUT": "inbox", "ONCE": "1", "JSON": "yes"}
    receiver = occnet("recv", env={f"OCCNET_{name}": value for name, value in variables.items()})
    relay = occnet.relay(receiver.address, "--netem", "loss 10% seed 1")
    sender = occnet("send", file, "--to", relay.address, "--rate", "700kbit", "--json")
    for end in (sender, receiver):
        assert (end.status, end.messages) == (0, [])
        statistics, done = end.events()[-2:]
        assert (statistics["event"], done["event"]) == ("statistics", "done")
        assert list(done) == ["event", *(field.name for field in fields(Done))]
        assert (done["name"], done["bytes"]) == (file.name, 200_000)
        assert done["digest"] == blake3(file.read_bytes()).hexdigest()
    assert (tmp_path / "inbox" / file.name).read_bytes() == file.read_bytes()
    assert [hop["link"] for hop in sender.events("done")[0]["hops"]] == [1, 2]
    times = [event["seconds"] for event in sender.events("progress")]
    assert len(times) >= 2
    assert all(later - earlier > 0.999 for earlier, later in pairwise(times))

    relay.popen.terminate()
    assert (relay.status, relay.messages) == (0, [])
    assert relay.events()[-1]["packets_sent"] > relay.events()[-1]["packets_innovative"] > 0


def test_a_pipe_carries_only_data(occnet, file):
    receiver = occnet.recv(out="-")
    with file.open("rb") as source:
        sender = occnet("send", "-", "--to", receiver.address, stdin=source)
    assert (sender.status, receiver.status) == (0, 0)
    assert receiver.out.read_bytes() == file.read_bytes()
    assert receiver.events()[-1]["event"] == "done"
    assert not sender.out.read_bytes()


def test_a_silent_next_hop(occnet, file, silent):
    sender = occnet("send", file, "--to", silent, "--timeout", "500ms", "--json")
    assert sender.status == 1
    [failed], [message] = sender.events("failed"), sender.messages
    assert sender.events()[-1] == failed
    assert f"no answer from {silent}" in failed["reason"]
    assert failed["reason"] in message


def test_a_port_in_use(occnet, silent):
    receiver = occnet("recv", "--listen", silent, "--discard", "--json")
    assert receiver.status == 1
    assert receiver.messages == [f"occnet: cannot listen on {silent}: address already in use"]
    assert len(receiver.events("failed")) == 1


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_idle_receiver_stops_cleanly(occnet, stop):
    receiver = occnet.recv(preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    receiver.wait_for("listening")
    receiver.popen.send_signal(stop)
    assert (receiver.status, receiver.messages) == (0, [])
    assert receiver.events()[-1]["event"] == "statistics"


def test_once_fails_if_stopped_before_a_transfer(occnet):
    receiver = occnet.recv("--once")
    receiver.wait_for("listening")
    receiver.popen.terminate()
    assert (receiver.status, len(receiver.messages)) == (1, 1)
    assert [event["event"] for event in receiver.events()[-2:]] == ["statistics", "failed"]


@pytest.mark.parametrize(
    ("stopped", "flags"), [("sender", ["--once"]), ("receiver", ["--once"]), ("receiver", [])]
)
def test_stopping_one_end_tells_the_other(occnet, file, tmp_path, stopped, flags):
    file.write_bytes(os.urandom(20 << 20))
    receiver = occnet.recv(*flags)
    sender = occnet("send", file, "--to", receiver.address, "--rate", "2mbit", "--timeout", "10min", "--json")
    wait_for(lambda: any(event["bytes"] for event in sender.events("progress")))
    {"sender": sender, "receiver": receiver}[stopped].popen.send_signal(signal.SIGINT)
    for end in (sender, receiver):
        assert (end.status, len(end.messages), len(end.events("failed"))) == (1, 1, 1)
        assert end.events()[-1]["event"] == "failed"
    assert not (tmp_path / "inbox" / file.name).exists()


def test_a_standing_receiver_outlives_a_failure(occnet, file, tmp_path):
    receiver = occnet.recv("--max-size", "1KB")
    refused = occnet("send", file, "--to", receiver.address)
    assert (refused.status, len(refused.messages)) == (1, 1)
    file.write_bytes(b"small")
    assert occnet("send", file, "--to", receiver.address).status == 0
    receiver.popen.terminate()
    assert receiver.status == 0


def test_a_transfer_outlives_the_reader_of_its_output(occnet, file):
    receiver = occnet.recv("--once")
    reading, writing = os.pipe()
    os.close(reading)
    sender = occnet("send", file, "--to", receiver.address, "--json", stdout=writing)
    helper = occnet("--version", stdout=writing)
    os.close(writing)
    assert (sender.status, sender.messages, receiver.status) == (0, [], 0)
    assert (helper.status, helper.messages) == (1, ["occnet: the output was closed"])


def test_data_is_not_written_to_a_closed_output(occnet):
    receiver = occnet("recv", "--listen", "127.0.0.1:0", "--out", "-", preexec_fn=lambda: os.close(1))
    assert (receiver.status, receiver.messages) == (2, ["occnet: standard output is closed"])
