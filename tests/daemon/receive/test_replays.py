"""Honest senders get in whatever their clocks say, and recordings do not."""

import time

import pytest

import occnet
from tests.daemon.helpers import ONE_WAY, Gate, Running, start_receiver, until

DAY = 86_400 * 10**9


@pytest.fixture
def logs(tmp_path):
    def write(host, name, text):
        (folder := tmp_path / host / "logs").mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        return folder

    return write


def set_clock_back(monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda true=time.time_ns: true() - DAY)


async def test_a_transfer_may_finish_after_a_later_one_into_the_same_folder(nursery, out, key, logs):
    receiver = await start_receiver(nursery, out, key=key)
    slow = Gate(nursery, receiver.address, is_open=False)
    await occnet.send(logs("a", "a.log", "a"), slow.address, key=key, **ONE_WAY)
    await occnet.send(logs("b", "b.log", "b"), receiver.address, key=key)
    slow.replay()
    assert isinstance(await receiver.events.wait_for(occnet.Done, occnet.Failed, count=2), occnet.Done)
    assert sorted(path.name for path in (out / "logs").iterdir()) == ["a.log", "b.log"]


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize("remembers", [True, False], ids=["one-way, with state", "feedback, without"])
async def test_a_sender_whose_clock_went_back_still_replaces_its_file(
    nursery, tmp_path, out, key, logs, monkeypatch, remembers, wire
):
    receiver = await start_receiver(nursery, out, key=key, overwrite=True)
    for count, text in enumerate(("before", "after the reboot", "and once more"), 1):
        if not remembers:
            monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / f"state {count}"))
        mode = ONE_WAY if remembers else {}
        await occnet.send(logs("a", "status", text), receiver.address, key=key, wire=wire, **mode)
        await receiver.events.wait_for(occnet.Done, occnet.Failed, count=count)
        assert (out / "logs/status").read_text() == text
        set_clock_back(monkeypatch)


@pytest.mark.parametrize("clock", ["steady", "went back"])
@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
async def test_a_withheld_transfer_cannot_bring_an_old_file_back(
    nursery, out, key, logs, monkeypatch, mode, clock
):
    receiver = await start_receiver(nursery, out, key=key, overwrite=True)
    thief = Gate(nursery, receiver.address, is_open=False)
    sender = Running(nursery, occnet.send, logs("a", "status", "old"), thief.address, key=key, **mode)
    await until(lambda: any(len(datagram) > 1000 for datagram in thief.seen) and (sender.ended or not mode))
    recording = list(thief.seen)
    sender.scope.cancel()
    await sender.end()
    if clock == "went back":
        set_clock_back(monkeypatch)
    await occnet.send(logs("a", "status", "new!"), receiver.address, key=key)
    thief.seen = recording
    thief.replay()
    await until(
        lambda: (
            any("later transfer" in str(event) for event in receiver.events)
            or len(receiver.events.of(occnet.Done)) > 1
        )
    )
    assert (out / "logs/status").read_text() == "new!"
