"""A sender of wire version 1, in every mode, through today's relays to today's receiver."""

import os
import subprocess

import pytest
from blake3 import blake3

from tests.cli.processes import ROOT, wait_for
from tests.release.nodes import KEY, ONE_WAY, RELAY_KEY, Version, noise, only, succeeded
from tools.releases import WIRE_1

pytestmark = only(WIRE_1)

MODES = {
    "feedback": (),
    "feedback-random": ("--order=random", "--k=64"),
    "one-way": ONE_WAY,
    "one-way-random": (*ONE_WAY, "--order=random", "--k=64"),
    "rounds": (*ONE_WAY, "--rounds=2"),
    "outage": (*ONE_WAY, "--expect-outage=50ms"),
}


class Chain:
    """Two relays and a receiver, with loss on every link."""

    def __init__(self, version, out, keyed):
        self.out = out
        self.key = KEY * keyed
        self.receiver = version.recv(*self.key, out=out)
        self.address = self.receiver.address
        for _ in range(2):
            self.address = version.relay(self.address, "--netem=loss 5%", *RELAY_KEY * keyed).address

    def carry(self, version, *words, **settings):
        """The `done` events of the two ends."""
        sent = succeeded(version.send(self.address, *words, "--netem=loss 5%", *self.key, **settings))
        return sent, self.receiver.end_of(sent["transfer"])


@pytest.fixture(
    scope="module", params=[pytest.param(False, marks=pytest.mark.long), True], ids=["plain", "keyed"]
)
def chain(request, installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    version = Version(folder, ROOT)
    try:
        yield Chain(version, folder / "out", request.param)
    finally:
        version.end()


@pytest.mark.parametrize("mode", MODES)
def test_a_file(old, chain, file, mode):
    sent, received = chain.carry(old, file, f"--name={mode}", *MODES[mode])
    assert (chain.out / mode).read_bytes() == file.read_bytes()
    assert sent["digest"] == received["digest"] == blake3(file.read_bytes()).hexdigest()
    assert [hop["link"] for hop in sent["hops"]] == ([] if "--one-way" in MODES[mode] else [1, 2, 3])


@pytest.mark.parametrize("mode", ["feedback", "one-way"])
def test_a_pipe_into_a_folder(old, chain, file, mode):
    with subprocess.Popen(["cat", file], stdout=subprocess.PIPE) as cat:
        chain.carry(old, "-", f"--name=piped-{mode}", *MODES[mode], stdin=cat.stdout)
    assert (chain.out / f"piped-{mode}").read_bytes() == file.read_bytes()


def test_a_folder_and_then_only_what_it_gained(old, chain, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    (tree / "empty").mkdir()
    (tree / "link").symlink_to("script")
    (tree / "script").write_bytes(noise(1_500_000))
    (tree / "script").chmod(0o750)
    os.utime(tree / "script", (0, 1_000_000_000))
    chain.carry(old, tree)
    (tree / "later").write_bytes(noise(10))
    # Slowly, or all might be sent before the receiver has said what it has.
    sent, _ = chain.carry(old, tree, "--rate=2mbit")
    assert sent["reused_bytes"] > 0
    copy = chain.out / "tree"
    assert sorted(os.listdir(copy)) == ["empty", "later", "link", "script"]
    assert (os.readlink(copy / "link"), (copy / "script").read_bytes()) == ("script", noise(1_500_000))
    assert ((copy / "script").stat().st_mode & 0o777, (copy / "script").stat().st_mtime) == (0o750, 1e9)


def test_it_can_discard_and_is_told_of_a_refusal(old, chain, file):
    chain.carry(old, file, "--name=taken", "--discard")
    assert not (chain.out / "taken").exists()
    (chain.out / "taken").write_text("other")
    sender = old.send(chain.address, file, "--name=taken", *chain.key)
    assert sender.status == 1
    assert "--overwrite" in sender.wait_for("failed")["reason"]


@pytest.mark.parametrize("mode", ["feedback", "one-way"])
def test_a_pipe_to_a_pipe_through_relays_of_both_versions(old, new, mode):
    receiver = new.recv(out="-")
    address = new.relay(old.relay(receiver.address).address, "--netem=loss 5%").address
    sender = old.send(address, "-", *MODES[mode], stdin=subprocess.PIPE)
    with sender.popen.stdin as pipe:
        pipe.write(b"before the pause")
        pipe.flush()
        wait_for(lambda: receiver.out.read_bytes() == b"before the pause")
        pipe.write(noise(50_000))
    succeeded(sender)
    succeeded(receiver)
    assert receiver.out.read_bytes() == b"before the pause" + noise(50_000)


@pytest.mark.parametrize("mode", ["feedback", "one-way"])
def test_a_new_relay_between_old_ends(old, new, file, out, mode):
    receiver = old.recv("--once", out=out)
    succeeded(old.send(new.relay(receiver.address, "--netem=loss 5%").address, file, *MODES[mode]))
    succeeded(receiver)
    assert (out / "file").read_bytes() == file.read_bytes()
