import os
from types import SimpleNamespace

import pytest
from blake3 import blake3

from occnet.errors import TransferError
from occnet.files.reading.scan import Inspector
from tests.files.attempts import Attempt, send, send_one_way

SIZE = 32 << 20


@pytest.fixture
def image(tmp_path):
    """It starts and ends with a hole."""
    with (image := tmp_path / "image").open("wb") as file:
        file.truncate(SIZE)
        for position in (1 << 20, 20 << 20):
            os.pwrite(file.fileno(), os.urandom(65_536), position)
    if image.stat().st_blocks * 512 >= SIZE:
        pytest.skip("this filesystem has no holes")
    return image


def check_copy(image, out):
    assert (out / "image").read_bytes() == image.read_bytes()
    assert (out / "image").stat().st_blocks * 512 < 1 << 20


def test_holes_are_not_sent_and_stay_holes(image, out):
    attempt = Attempt(image, out, compress=False).finish()
    assert attempt.sent < 140_000
    assert attempt.progress.hole_bytes == SIZE - 2 * 65_536
    assert attempt.digest == blake3(image.read_bytes()).digest()
    check_copy(image, out)


def test_holes_that_came_before_the_manifest_stay_holes(image, out):
    assert not send_one_way(image, out, lose=(0, 0.2))
    assert send_one_way(image, out, lose=(0.5, 1))
    check_copy(image, out)


def test_holes_stay_when_a_file_is_put_together_from_its_older_copy(image, out):
    send(image, out)
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), b"changed", 25 << 20)
    assert send(image, out, overwrite=True) < 100_000
    check_copy(image, out)


def test_a_pipe_gets_zeros_for_holes(image, out):
    with (out / "piped").open("wb") as pipe:
        send(image, pipe.fileno())
    assert (out / "piped").read_bytes() == image.read_bytes()


def test_max_size_counts_holes(image, out):
    with pytest.raises(TransferError, match="--max-size"):
        send(image, out, max_size=SIZE - 1)


def test_the_holes_of_small_files_are_announced_too(image, out):
    os.truncate(image, 2 << 20)
    assert Attempt(image, out).finish().source.hole_size == pytest.approx((2 << 20) - 65_536, rel=0.05)


def test_a_file_that_its_filesystem_has_compressed_has_no_holes(tmp_path):
    (file := tmp_path / "file").write_bytes(os.urandom(100_000))
    status = os.stat(file)
    fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
    compressed = SimpleNamespace(**fields | {"st_blocks": 8})
    assert Inspector().inspect(bytes(file), b"file", compressed).hole_size == 0
