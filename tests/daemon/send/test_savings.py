"""Compression and delta between real daemons."""

import os
import shutil
import threading

import pytest

import occnet
from occnet.cli.display import summary
from occnet.wire.keys import Key
from tests.daemon.helpers import ONE_WAY, open_pipe, start_receiver
from tests.files.attempts import contents, text
from tests.system.helpers import MIB


@pytest.mark.parametrize("mode", [{}, ONE_WAY | {"rounds": 2}], ids=["feedback", "one-way"])
async def test_text_is_compressed_under_a_key_and_both_ends_say_so(nursery, tmp_path, out, mode):
    (file := tmp_path / "log").write_bytes(text(MIB))
    Key.generate().save(key := tmp_path / "key")
    receiver = await start_receiver(nursery, out, once=True, key=key)
    sent = await occnet.send(file, receiver.address, key=key, netem="loss 10%", **mode)
    assert (await receiver.end()).packed_bytes == sent.packed_bytes < MIB / 3
    assert sent.packets_sent < MIB / 1408
    assert "; compressed to " in summary.success(sent, sending=True)
    assert contents(out) == {"log": file.read_bytes()}


@pytest.mark.parametrize("options", [{"compress": "off"}, {"wire": 1}], ids=str)
async def test_nothing_is_compressed_if_it_is_off_or_cannot_be(nursery, tmp_path, out, options):
    (file := tmp_path / "log").write_bytes(text(100_000))
    sent = await occnet.send(file, (await start_receiver(nursery, out)).address, **options)
    assert sent.packed_bytes > sent.bytes
    assert "compressed" not in summary.success(sent, sending=True)


async def test_a_pipe_is_compressed_and_max_size_counts_what_it_expands_to(nursery, out):
    async def send_zeros(size):
        def feed():
            with open(writing.fileno(), "wb", closefd=False) as buffered:
                buffered.write(bytes(size))
            writing.close()

        reading, writing = open_pipe()
        threading.Thread(target=feed, daemon=True).start()
        with reading:
            return await occnet.send(reading, receiver.address, name=str(size))

    receiver = await start_receiver(nursery, out, max_size=MIB)
    assert (await send_zeros(MIB)).packed_bytes < 5000
    with pytest.raises(occnet.TransferError, match="--max-size"):
        await send_zeros(MIB + 1)
    assert contents(out) == {str(MIB): bytes(MIB)}


async def test_more_changes_than_a_receipt_can_name_are_still_sent_alone(nursery, tmp_path, out):
    (file := tmp_path / "image").write_bytes(os.urandom(16 * MIB))
    receiver = await start_receiver(nursery, out, overwrite=True)
    shutil.copy(file, out)
    with file.open("r+b") as opened:
        for position in range(MIB, 16 * MIB, MIB // 3):
            os.pwrite(opened.fileno(), b"changed", position)
    assert (await occnet.send(file, receiver.address, rate="20mbit")).packets_sent < 2 * MIB / 1408
    assert contents(out) == {"image": file.read_bytes()}
