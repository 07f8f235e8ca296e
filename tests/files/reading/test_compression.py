import os
import random

import pytest

from occnet.errors import TransferError
from occnet.files.reading.compression import Compressor, expected_size
from occnet.protocol.sender.base import Request
from occnet.wire.end_to_end.compression import MAX_EXPANDED_BYTES, DataForm
from tests.files.attempts import SYMBOL, Attempt, contents, send, text


def pieces_of(attempt):
    return [attempt.unpacker.open(*block).piece for block in attempt.pack_all()]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data").write_bytes(text(400_000))
    return tmp_path / "data"


def test_the_level_falls_as_the_line_gets_faster():
    levels = [Compressor(in_order=True).level_for(rate) for rate in (1e5, 1e7, 1e8, 5e8, 1e10)]
    assert levels == [16, 9, 3, 1, 0]


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_any_mixture_arrives_as_it_is_in_full_blocks(tmp_path, seed, one_way):
    rng, tree = random.Random(seed), tmp_path / "in/tree"
    tree.mkdir(parents=True)
    for number in range(30):
        sizes = (rng.choice((0, 1, 300, 30_000)) for _ in range(3))
        (tree / str(number)).write_bytes(b"".join(rng.choice((text, bytes, rng.randbytes))(n) for n in sizes))
    attempt = Attempt(tree, tmp_path / "out", one_way=one_way, k=rng.choice((1, 5, 20)), rate=1e7)
    blocks = attempt.pack_all()
    assert len({len(symbols) for _, symbols in blocks[:-1]}) == 1
    for block in rng.sample(blocks, len(blocks)) if one_way else blocks:
        attempt.store(*block)
    attempt.finish()
    assert contents(tmp_path / "out") == contents(tree.parent)


def test_small_files_are_compressed_together(tmp_path):
    (tree := tmp_path / "tree").mkdir()
    shared = os.urandom(1000)
    for number in range(200):
        (tree / str(number)).write_bytes(b"%d" % number + shared)
    assert send(tree, tmp_path / "out") < 15_000


def test_with_feedback_a_block_draws_on_those_before_it(file, tmp_path):
    file.write_bytes(os.urandom(50_000).hex().encode() * 8)
    with_feedback, one_way = (send(file, tmp_path / str(way), one_way=way) for way in (False, True))
    assert with_feedback < 60_000 < 400_000 < one_way


def test_a_change_of_level_starts_a_new_frame(file, tmp_path):
    attempt, forms = Attempt(file, tmp_path / "out"), []
    for number, rate in enumerate((1e5, 1e5, 1e11, 1e5, 1e8, 1e8)):
        symbols = attempt.packer.pack(Request(number, 4, rate=rate)).symbols
        forms.append(attempt.unpacker.open(number, symbols).piece.form)
        attempt.store(number, symbols)  # which verifies it
    attempt.close()
    start, part = DataForm.FRAME_START, DataForm.FRAME_PART
    assert forms == [start, part, DataForm.PLAIN, part, start, part]


@pytest.mark.parametrize(("noisy", "compress"), [(True, True), (False, False)])
def test_random_data_is_left_alone_and_so_is_any_if_asked(file, noisy, compress):
    if noisy:
        file.write_bytes(os.urandom(100_000))
    assert {piece.form for piece in pieces_of(Attempt(file, None, compress=compress))} == {DataForm.PLAIN}


def test_no_block_expands_beyond_the_limit(file):
    file.write_bytes(bytes(MAX_EXPANDED_BYTES + 1_000_000))
    first, _ = pieces_of(Attempt(file, None, k=500, rate=1e8))
    assert 0.99 * MAX_EXPANDED_BYTES < first.end <= MAX_EXPANDED_BYTES


def test_every_round_packs_the_same_blocks_or_fails(file):
    def round_of(number, rate):
        blocks = []
        while not (blocks and blocks[-1].last):
            blocks.append(attempt.packer.pack(Request(len(blocks), 16, round=number, rate=rate)))
        return [block.symbols.tobytes() for block in blocks]

    attempt = Attempt(file, None, one_way=True, rounds=3)
    assert round_of(0, 1e7) == round_of(1, 1e8)
    status = file.stat()
    file.write_bytes(text(400_000, seed=1))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(TransferError, match="changed between rounds"):
        round_of(2, 1e7)
    attempt.close()


def test_the_size_that_is_expected_is_near_the_real_one(file):
    attempt = Attempt(file, None, one_way=True, k=400_000 // SYMBOL, rate=1e8)
    assert expected_size(attempt.source, compress=False) == attempt.source.stream_size
    assert expected_size(attempt.source, compress=True) == pytest.approx(attempt.finish().sent, rel=0.3)
