"""Today's sender, when a relay or the receiver speaks only wire version 1."""

import subprocess

import pytest
from blake3 import blake3

from tests.cli.processes import wait_for
from tests.release.nodes import KEY, ONE_WAY, RELAY_KEY, noise, only, succeeded
from tools.releases import WIRE_1

pytestmark = only(WIRE_1)


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@pytest.fixture
def chain(old, new, out):
    """Starts the relays and the receiver of the given ages, and returns the first's address and the last."""

    def start(ages, keyed=False, out=out, relay_flags=()):
        *relays, last = ({"old": old, "new": new}[age] for age in ages.split())
        receiver = last.recv(*KEY * keyed, out=out)
        address = receiver.address
        for version in reversed(relays):
            address = version.relay(address, "--netem=loss 5%", *RELAY_KEY * keyed, *relay_flags).address
        return address, receiver

    return start


@pytest.mark.parametrize(
    ("ages", "keyed"),
    [("old", True), ("old new", False), long("new old new", True), long("new new old", False)],
)
def test_a_file_and_a_pipe_fall_back_by_themselves(new, chain, file, out, ages, keyed):
    address, receiver = chain(ages, keyed)
    sender = new.send(address, file, *KEY * keyed)
    assert succeeded(sender)["digest"] == blake3(file.read_bytes()).hexdigest()
    assert any("version 1" in notice["message"] for notice in sender.events("notice"))
    with subprocess.Popen(["cat", file], stdout=subprocess.PIPE) as cat:
        succeeded(new.send(address, "-", *KEY * keyed, stdin=cat.stdout))
    assert (out / "file").read_bytes() == (out / "stdin").read_bytes() == file.read_bytes()
    assert receiver.events("failed") == []


def test_an_old_relay_that_only_forwards_is_named_in_the_next_nodes_log(new, chain, file, out):
    address, receiver = chain("old new", relay_flags=["--no-recode"])
    new.send(address, file)
    wait_for(lambda: "--wire 1" in receiver.out.read_text())
    succeeded(new.send(address, file, "--wire=1"))
    assert (out / "file").read_bytes() == file.read_bytes()


def test_an_old_receiver_that_takes_one_transfer_takes_the_one_that_fell_back(new, chain, file):
    address, receiver = chain("new old", out="-")
    succeeded(new.send(address, file))
    succeeded(receiver)
    assert receiver.out.read_bytes() == file.read_bytes()


def test_a_folder_that_would_be_compressed_or_sparse_reaches_an_old_receiver_whole(new, chain, out, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    (tree / "text").write_text("all is well\n" * 30_000)
    (tree / "link").symlink_to("text")
    with (tree / "sparse").open("wb") as sparse:
        sparse.seek(300_000)
        sparse.write(noise(10))
    succeeded(new.send(chain("old")[0], tree))
    assert subprocess.call(["diff", "--recursive", "--no-dereference", tree, out / "tree"]) == 0


@pytest.mark.parametrize(
    ("ages", "keyed", "flags"),
    [("old new old", False, ()), long("old old", True, ("--rounds=2", "--expect-outage=50ms"))],
)
def test_one_way_reaches_old_nodes_with_wire_1(new, chain, file, out, ages, keyed, flags):
    address, receiver = chain(ages, keyed)
    succeeded(new.send(address, file, *ONE_WAY, "--wire=1", *flags, *KEY * keyed))
    receiver.wait_for("done")
    assert (out / "file").read_bytes() == file.read_bytes()


@pytest.mark.parametrize(
    ("ages", "keyed"), [("old", False), ("new old", True), ("old new", True), long("old old", False)]
)
def test_one_way_without_wire_1_the_receivers_log_says_what_is_wrong(new, chain, file, out, ages, keyed):
    address, receiver = chain(ages, keyed)
    succeeded(new.send(address, file, *ONE_WAY, *KEY * keyed))
    wait_for(lambda: "--wire 1" in receiver.out.read_text())
    assert not (out / "file").exists()


def test_an_option_that_needs_a_newer_node_is_named_with_that_node(new, chain, file, out):
    sender = new.send(chain("new old")[0], file, "--keep-going")
    assert sender.status == 1
    assert "after relay 1" in sender.messages[-1]
    assert "--keep-going needs a newer one" in sender.messages[-1]
    assert not (out / "file").exists()


def test_a_watched_folder_reaches_an_old_receiver(new, chain, out, tmp_path):
    (spool := tmp_path / "spool").mkdir()
    (spool / "kept.tmp").touch()
    new.send(chain("old", keyed=True)[0], spool, "--watch", "--exclude=*.tmp", *KEY)
    for name in ("first", "second"):
        (spool / name).write_text(name)
        wait_for((out / "spool" / name).exists)
        assert (out / "spool" / name).read_text() == name
    assert not (out / "spool/kept.tmp").exists()


def test_nothing_is_removed_on_an_old_receivers_word(new, chain, tmp_path):
    (file := tmp_path / "only copy").write_text("precious")
    sender = new.send(chain("old")[0], file, "--remove-sent")
    assert sender.status == 1
    assert "--remove-sent needs a newer one" in sender.messages[-1]
    assert file.exists()


def test_an_old_receiver_among_copies_fails_alone_and_is_named(new, chain, file, out, tmp_path):
    older = chain("old", out=tmp_path / "older")[0]
    sender = new.send(chain("new")[0], file, "--copy-to", older)
    assert sender.status == 1
    assert f"{older} speaks only wire version 1" in sender.messages[-1]
    assert (out / "file").read_bytes() == file.read_bytes()


def test_a_path_through_an_old_relay_is_left_unused(new, old, chain, file, out):
    address, _ = chain("new")
    succeeded(new.send(f"{old.relay(address).address},{address}", file))
    assert (out / "file").read_bytes() == file.read_bytes()
