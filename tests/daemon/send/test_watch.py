"""`send --watch` with real receivers."""

import os
from contextlib import suppress

import pytest

import occnet
from occnet.lab.testbed.line import Line
from tests.daemon.helpers import Running, start_receiver, until
from tests.files.reading.test_scan import make
from tests.files.streams import make_tree, snapshot
from tests.system.helpers import ONE_WAY, wait_until


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drop").mkdir()
    return tmp_path / "drop"


def files_in(folder):
    with suppress(OSError):
        return {
            str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()
        }
    return None


@pytest.mark.parametrize("wire", [1, 2])
async def test_a_folder_arrives_as_it_would_without_watching(nursery, folder, out, key, wire):
    make_tree(folder)
    receiver = await start_receiver(nursery, out, key=key)
    watcher = Running(
        nursery, occnet.send, folder, receiver.address, watch=True, key=key, name="as", wire=wire
    )
    await watcher.events.wait_for(occnet.Done)
    assert snapshot(out / "as") == snapshot(folder)


def test_one_way_through_a_relay_and_a_kill(folder, out):
    flags = folder, "--watch", "--exclude=*.tmp", "--parity=10%", *ONE_WAY
    with Line(["loss 5%"] * 2, out) as line:
        first = line.send(*flags)
        make(folder, *(f"a/{number}" for number in range(300)))
        wait_until(lambda: files_in(out / "drop") == files_in(folder))
        make(folder, "then", "never.tmp")
        wait_until((out / "drop/then").exists)
        first.kill()
        (out / "drop/a/0").unlink()  # collected, and not to come again
        make(folder, "meanwhile")
        second = line.send(*flags)
        wait_until(lambda: (out / "drop/meanwhile").exists() and second.all("done"))
        assert second.stop() == 0
    assert files_in(folder).keys() - files_in(out / "drop").keys() == {"a/0", "never.tmp"}
    assert [event["event"] for event in second.all("statistics")] == [second.events[-1]["event"]]


async def test_only_what_the_receiver_took_is_removed_and_a_refusal_holds_up_nothing(nursery, folder, out):
    make(folder, *"abcdefg", "inner/h")
    (make(out / "drop", "c") / "c").write_text("in the way")
    receiver = await start_receiver(nursery, out)
    watcher = Running(nursery, occnet.send, folder, receiver.address, watch=True, remove_sent=True)
    await until(lambda: files_in(folder) == {"c": "c"})
    assert "exists and differs" in watcher.events.of(occnet.Failed)[0].reason
    (out / "drop/c").unlink()
    await until(lambda: os.listdir(folder) == ["inner"])
    assert files_in(out / "drop") == {name: name for name in (*"abcdefg", "inner/h")}


def test_a_watcher_outlasts_its_receiver(folder, out):
    with Line([""], out, recv_flags=["--overwrite"]) as line:
        watcher = line.send(make(folder, "status"), "--watch", "--timeout=2s")
        watcher.wait_for("done")
        line.receiver.stop()
        (make(folder, "new") / "status").write_text("rewritten")
        assert "no progress" in watcher.wait_for("failed", skip=len(watcher.all("failed")))["reason"]
        line.start(1)
        wait_until(lambda: files_in(out / "drop") == {"new": "new", "status": "rewritten"})
