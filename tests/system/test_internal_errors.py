"""A standing relay and receiver outlive a bug that one transfer meets, wherever it lies."""

from functools import partial

import pytest
import trio

import occnet
from occnet.daemon.receive.decoder import BlockDecoder
from occnet.daemon.receive.unpacker import Unpacker
from occnet.events import Statistics
from occnet.protocol.receiver.transfer import ReceiverTransfer
from occnet.protocol.relay.feedback import FeedbackRelayTransfer


@pytest.mark.parametrize(
    ("owner", "name", "error", "reason"),
    [
        (FeedbackRelayTransfer, "absorb", TypeError, None),
        (ReceiverTransfer, "absorb", TypeError, "internal error at .*TypeError"),
        (Unpacker, "store", MemoryError, "out of memory"),
        (Unpacker, "commit", KeyError, "internal error at .*KeyError"),
        (BlockDecoder, "close", KeyError, None),
    ],
)
def test_the_next_transfer_arrives(monkeypatch, sample, out, owner, name, error, reason):
    sound, events = getattr(owner, name), []

    def faulty_once(*arguments):
        sound(*arguments)
        monkeypatch.undo()
        raise error("planted")

    async def main():
        async with trio.open_nursery() as nursery:
            here, told = "127.0.0.1:0", {"on_event": events.append}
            receiver = await nursery.start(partial(occnet.receive, here, out, **told))
            relay = await nursery.start(partial(occnet.relay, here, receiver.address, **told))
            monkeypatch.setattr(owner, name, faulty_once)
            if reason:
                with pytest.raises(occnet.TransferError, match=reason):
                    await occnet.send(sample, relay.address, name="first")
            else:
                await occnet.send(sample, relay.address, name="first")
            await occnet.send(sample, relay.address)
            nursery.cancel_scope.cancel()

    trio.run(main)
    assert (out / "sample").read_bytes() == sample.read_bytes()
    assert sum(each.drops.get("internal_error", 0) for each in events if isinstance(each, Statistics)) == 1
