"""Streams that are named by a path, and the file objects of the API."""

import gzip
import io
import os
import subprocess
import tempfile
import zipfile
from types import SimpleNamespace

import pytest
import trio

import occnet
from occnet.lab.testbed.line import Line, write_noise
from tests.daemon.helpers import ONE_WAY, Running, open_pipe, start_receiver, until

DATA = b"".join(b"line %d\n" % number for number in range(50_000))


def partly_read(path):
    path.write_bytes(b"heading\n" + DATA)
    file = path.open("rb")
    file.readline()
    return file


def gzipped(path):
    path.write_bytes(gzip.compress(DATA))
    return gzip.open(path)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("member", DATA)
    return zipfile.ZipFile(path).open("member")


def temporary(path):
    file = tempfile.NamedTemporaryFile("w+")  # noqa: SIM115
    file.write(DATA.decode())
    file.seek(0)
    return file


def text(path):
    path.write_bytes(DATA)
    return path.open()


@pytest.mark.parametrize(
    "opened",
    [
        partly_read,
        gzipped,
        zipped,
        text,
        temporary,
        lambda path: io.BytesIO(DATA),
        lambda path: io.BufferedReader(gzipped(path)),
    ],
)
async def test_a_file_object_is_sent_as_it_would_be_read(nursery, tmp_path, out, opened):
    receiver = await start_receiver(nursery, out)
    with opened(tmp_path / "file") as file:
        await occnet.send(file, receiver.address)
    assert (out / "stdin").read_bytes() == DATA


async def test_buffered_bytes_leave_while_the_pipe_is_silent(nursery, out):
    reading, feed = open_pipe()
    with io.BufferedReader(reading) as source, feed:
        feed.write(b"heading\nbuffered")
        source.readline()
        receiver = await start_receiver(nursery, out)
        sender = Running(nursery, occnet.send, trio.wrap_file(source), receiver.address)
        await until(lambda: any(event.bytes for event in sender.events.of(occnet.Progress)))
        assert os.get_blocking(source.fileno())
        feed.close()
        await sender.end()
    assert (out / "stdin").read_bytes() == b"buffered"


async def test_a_reader_that_fails_is_no_end_of_file(nursery, out):
    receiver = await start_receiver(nursery, out)
    with pytest.raises(occnet.TransferError, match="cannot read the input: Compressed file ended"):
        await occnet.send(gzip.open(io.BytesIO(gzip.compress(DATA)[:-100])), receiver.address)  # noqa: SIM115
    assert not (out / "stdin").exists()


async def test_text_that_has_been_decoded_is_refused(tmp_path):
    with text(tmp_path / "file") as file:
        file.readline()
        for source in (file, io.StringIO("text")):
            with pytest.raises(occnet.UsageError, match="binary"):
                await occnet.send(source, "127.0.0.1:9")


@pytest.mark.parametrize("opener", [open, gzip.open])
async def test_a_file_object_receives_as_it_would_be_written(nursery, tmp_path, opener):
    with opener(tmp_path / "output", "wb") as output:
        output.write(b"heading\n")
        receiver = await start_receiver(nursery, output)
        await occnet.send(io.BytesIO(DATA), receiver.address)
        assert isinstance(await receiver.end(), occnet.Done)
    with opener(tmp_path / "output", "rb") as output:
        assert output.read() == b"heading\n" + DATA


@pytest.mark.parametrize("method", ["write", "flush"])
async def test_a_writer_that_fails_fails_both_ends(nursery, method):
    def fail(*_):
        raise OSError("it is full")

    receiver = await start_receiver(nursery, SimpleNamespace(**{"write": len, method: fail}))
    with pytest.raises(occnet.TransferError):
        await occnet.send(io.BytesIO(b"little"), receiver.address)
    assert "it is full" in str(await receiver.end())
    assert not receiver.events.of(occnet.Done)


@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
async def test_a_named_pipe_waits_for_its_writer(nursery, tmp_path, out, mode):
    os.mkfifo(fifo := tmp_path / "fifo")
    receiver = await start_receiver(nursery, out)
    sender = Running(nursery, occnet.send, fifo, receiver.address, **mode)
    await sender.events.wait_for(occnet.Progress)
    await trio.Path(fifo).write_bytes(DATA)
    assert (await receiver.events.wait_for(occnet.Done, occnet.Failed)).bytes == len(DATA)
    assert (out / "fifo").read_bytes() == DATA


@pytest.mark.parametrize("data", [b"", b"the writer has gone already"])
async def test_a_process_substitution_is_a_stream(nursery, out, data):
    receiver, (source, feed) = await start_receiver(nursery, out), open_pipe()
    with source:
        with feed:
            feed.write(data)
        await occnet.send(f"/dev/fd/{source.fileno()}", receiver.address, name="dump")
    assert (out / "dump").read_bytes() == data


async def test_what_a_stream_cannot_do_is_refused(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    for source, options, complaint in (
        ([__file__, fifo], {}, "together with other paths"),
        (fifo, {"rounds": 2, **ONE_WAY}, "--rounds"),
        (fifo, {"remove_sent": True}, "--remove-sent"),
    ):
        with pytest.raises(occnet.UsageError, match=complaint):
            await occnet.send(source, "127.0.0.1:9", **options)


@pytest.mark.root
def test_a_block_device_is_a_stream(tmp_path, out):
    image = write_noise(tmp_path / "image", 3 << 20)
    device = subprocess.check_output(["losetup", "--find", "--show", "--read-only", image], text=True).strip()
    try:
        with Line([""], out) as line:
            line.measure(device, "--name=disk")
    finally:
        subprocess.run(["losetup", "--detach", device])
    assert (out / "disk").read_bytes() == image.read_bytes()
