"""`remove_sent` towards a receiver that stores into the very folder that is being sent."""

import pytest

import occnet
from tests.daemon.helpers import Running, start_receiver


@pytest.fixture
def only_copy(out):
    (out / "spool").mkdir(parents=True)
    (out / "spool/file").write_text("the only copy")
    return out / "spool/file"


async def test_it_is_refused_and_nothing_is_removed(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    with pytest.raises(occnet.TransferError, match="the only copy"):
        await occnet.send(out / "spool", receiver.address, remove_sent=True)
    assert only_copy.exists()


async def test_a_watcher_is_refused_too(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    watcher = Running(nursery, occnet.send, out / "spool", receiver.address, remove_sent=True, watch=True)
    assert "the only copy" in (await watcher.events.wait_for(occnet.Done, occnet.Failed)).reason
    assert only_copy.exists()


async def test_under_another_name_it_is_a_move(nursery, out, only_copy):
    receiver = await start_receiver(nursery, out)
    await occnet.send(out / "spool", receiver.address, name="moved", remove_sent=True)
    assert ((out / "moved/file").read_text(), only_copy.exists()) == ("the only copy", False)
