"""`send --watch` with real receivers."""

import os
import sys
from contextlib import suppress
from functools import partial

import pytest
import trio

import occnet
from occnet.lab.testbed.line import Line
from tests.daemon import helpers
from tests.daemon.helpers import Running, start_receiver, until
from tests.files.reading.test_scan import make
from tests.files.streams import make_tree, snapshot
from tests.system.helpers import wait_until

pytestmark = pytest.mark.usefixtures("hurried_watcher")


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


async def test_one_way_through_a_relay_and_a_restart(nursery, folder, out):
    receiver = await start_receiver(nursery, out)
    relay = await nursery.start(partial(occnet.relay, netem="loss 5%"), "127.0.0.1:0", receiver.address)
    options = {"watch": True, "exclude": "*.tmp", "parity": 0.1, "netem": "loss 5%", **helpers.ONE_WAY}
    first = Running(nursery, occnet.send, folder, relay.address, **options)
    make(folder, *(f"a/{number}" for number in range(100)))
    await until(lambda: files_in(out / "drop") == files_in(folder))
    make(folder, "then", "never.tmp")
    await until((out / "drop/then").exists)
    first.scope.cancel()
    await first.end()
    assert first.events.of(occnet.Statistics)
    (out / "drop/a/0").unlink()  # collected, and not to come again
    second = Running(nursery, occnet.send, make(folder, "meanwhile"), relay.address, **options)
    await until(lambda: (out / "drop/meanwhile").exists() and second.events.of(occnet.Done))
    assert files_in(folder).keys() - files_in(out / "drop").keys() == {"a/0", "never.tmp"}


def test_the_command_remembers_across_a_kill_and_ends_with_its_statistics(folder, out):
    with Line([""], out) as line:
        first = line.send(make(folder, "collected"), "--watch")
        first.wait_for("done")
        make(folder, "then")
        first.wait_for("done", skip=1)
        first.kill()
        (out / "drop/collected").unlink()
        second = line.send(make(folder, "meanwhile"), "--watch")
        wait_until(lambda: (out / "drop/meanwhile").exists() and second.all("done"))
        assert second.stop() == 0
    assert files_in(out / "drop").keys() == {"then", "meanwhile"}
    assert [event["event"] for event in second.all("statistics")] == [second.events[-1]["event"]]


KILLED_BEFORE_IT_REMOVES = """
import os, sys, occnet, trio
os.unlink = lambda path: os._exit(9)
trio.run(lambda: occnet.send(sys.argv[1], sys.argv[2], remove_sent=True))
"""


async def test_a_file_that_a_killed_sender_had_set_aside_goes_under_its_own_name(nursery, folder, out):
    receiver = await start_receiver(nursery, out)
    script = [sys.executable, "-c", KILLED_BEFORE_IT_REMOVES, make(folder, "inner/report"), receiver.address]
    assert (await trio.run_process(script, check=False)).returncode == 9
    (out / "drop/inner/report").unlink()
    Running(nursery, occnet.send, folder, receiver.address, watch=True, remove_sent=True)
    await until(lambda: files_in(out / "drop") and not os.listdir(folder / "inner"))
    assert files_in(out / "drop") == {"inner/report": "inner/report"}


async def test_only_what_the_receiver_took_is_removed_and_a_refusal_holds_up_nothing(nursery, folder, out):
    make(folder, *"abcdefg", "inner/h")
    (make(out / "drop", "c") / "c").write_text("in the way")
    receiver = await start_receiver(nursery, out)
    watcher = Running(nursery, occnet.send, folder, receiver.address, watch=True, remove_sent=True)
    await until(lambda: files_in(folder) == {"c": "c"})
    assert "exists and differs" in watcher.events.of(occnet.Failed)[0].reason
    named = f"could not deliver {folder}/c; trying again in 100 ms"
    await until(lambda: named in [notice.message for notice in watcher.events.of(occnet.Notice)])
    (out / "drop/c").unlink()
    await until(lambda: os.listdir(folder) == ["inner"])
    assert files_in(out / "drop") == {name: name for name in (*"abcdefg", "inner/h")}


async def test_a_watcher_outlasts_its_receiver(nursery, folder, out):
    receiver = await start_receiver(nursery, out)
    watcher = Running(nursery, occnet.send, make(folder, "status"), receiver.address, watch=True, timeout=0.5)
    await watcher.events.wait_for(occnet.Done)
    receiver.scope.cancel()
    await receiver.end()
    watcher.events.clear()
    (make(folder, "new") / "status").write_text("rewritten")
    assert "no progress" in (await watcher.events.wait_for(occnet.Failed)).reason
    Running(nursery, occnet.receive, receiver.address, out, overwrite=True)
    await until(lambda: files_in(out / "drop") == {"new": "new", "status": "rewritten"})


async def test_a_file_that_was_open_when_it_was_confirmed_is_removed_later(nursery, folder, out):
    def open_at_the_last_moment(event):
        if isinstance(event, occnet.Done) and not writers:
            writers.append((folder / "file").open("a"))
        elif isinstance(event, occnet.Notice) and "keeping" in event.message:
            writers[0].close()

    writers, receiver = [], await start_receiver(nursery, out)
    options = {"watch": True, "remove_sent": True, "on_event": open_at_the_last_moment}
    nursery.start_soon(partial(occnet.send, make(folder, "file"), receiver.address, **options))
    await until(lambda: not os.listdir(folder))
    assert writers[0].closed


@pytest.mark.parametrize("mode", [{}, helpers.ONE_WAY], ids=["feedback", "one-way"])
async def test_batch_after_batch_goes_over_two_paths_and_to_a_copy(nursery, folder, out, key, mode):
    first, second = [await start_receiver(nursery, out / name, key=key) for name in "12"]
    relays = [await nursery.start(partial(occnet.relay, key=key), "127.0.0.1:0", first.address) for _ in "ab"]
    paths = [relay.address for relay in relays]
    Running(nursery, occnet.send, folder, paths, copy_to=second.address, watch=True, key=key, **mode)
    for name in "xyz":
        (folder / name).write_text(os.urandom(50_000).hex())
        await until(lambda: files_in(out / "1/drop") == files_in(out / "2/drop") == files_in(folder))


async def test_a_file_is_removed_only_when_every_receiver_has_it(nursery, folder, out):
    make(folder, "a", "b")
    (make(out / "2/drop", "b") / "b").write_text("in the way")
    first, second = [await start_receiver(nursery, out / name) for name in "12"]
    options = {"copy_to": second.address, "watch": True, "remove_sent": True}
    watcher = Running(nursery, occnet.send, folder, first.address, **options)
    await watcher.events.wait_for(occnet.Failed, count=3)
    await until(lambda: os.listdir(folder) == ["b"])
    assert files_in(out / "1/drop") == {"a": "a", "b": "b"}
    (out / "2/drop/b").unlink()
    await until(lambda: not os.listdir(folder))
    assert files_in(out / "2/drop") == {"a": "a", "b": "b"}


async def test_the_folder_cannot_hold_the_watchers_own_state(folder):
    with trio.fail_after(5), pytest.raises(occnet.UsageError, match="--state-dir"):
        await occnet.send(folder, "127.0.0.1:9", watch=True, state_dir=folder)
    assert not os.listdir(folder)
