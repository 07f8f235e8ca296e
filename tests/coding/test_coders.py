"""The public codec, used as its documentation has it."""

import numpy as np
import pytest

from occnet import Code, Decoder, Encoder, Packets, Recoder, UsageError
from tests.coding.helpers import contents, in_batches, joined

CODE = Code(k=256, aperture=64, chunks=16)


@pytest.mark.parametrize("size", [0, 1, 255, 256, 257, 10_001])
@pytest.mark.parametrize("order", ["sweep", "random"])
def test_data_crosses_three_lossy_links(order, size):
    code, rng = Code(k=256, aperture=64, chunks=16, order=order), np.random.default_rng(size)
    data = rng.bytes(size)
    encoder = Encoder(code, data, seed=1)
    packets = encoder.encode(expect_loss=0.2)
    for seed in (2, 3):
        recoder = Recoder(code, encoder.symbol_size, expect_loss=0.2, seed=seed)
        arrived = packets[rng.random(len(packets)) >= 0.2]
        packets = joined([recoder.recode(batch) for batch in in_batches(rng, arrived)])
    decoder = Decoder(code, encoder.symbol_size)
    assert decoder.add(packets[rng.random(len(packets)) >= 0.2]) == decoder.rank == 256
    assert decoder.complete
    assert decoder.decode() == data.ljust(256 * encoder.symbol_size, b"\0")


@pytest.mark.parametrize("order", ["sweep", "random"])
def test_a_decoder_may_be_asked_twice_and_fed_afterwards(order):
    code, data = Code(k=256, aperture=64, chunks=16, order=order), bytes(range(256)) * 3
    encoder, decoder = Encoder(code, data, seed=1), Decoder(code, 3)
    decoder.add(encoder.encode()[::-1])
    assert decoder.decode() == data
    assert decoder.add(encoder.encode()) == 0
    assert decoder.decode() == data


def test_a_seed_repeats_the_packets_and_each_call_draws_new_ones():
    first, second = (Encoder(CODE, b"data" * 100, seed=5) for _ in range(2))
    packets = contents(first.encode())
    assert contents(second.encode()) == packets
    assert contents(second.encode()) != packets


def test_decoding_too_early_says_how_far_it_is():
    decoder = Decoder(CODE, 1)
    decoder.add(Encoder(CODE, b"x", seed=1).encode()[:10])
    with pytest.raises(UsageError, match="rank is 10 of 256"):
        decoder.decode()


@pytest.mark.parametrize("loss", [-0.1, 1.0, 20, float("nan")])
def test_a_loss_is_a_share(loss):
    with pytest.raises(UsageError, match="expect_loss"):
        Encoder(CODE, b"x").encode(expect_loss=loss)
    with pytest.raises(UsageError, match="expect_loss"):
        Recoder(CODE, 1, expect_loss=loss)


def test_packets_of_another_code_are_refused():
    sound = Encoder(CODE, b"x", seed=1).encode()
    foreign = [
        Encoder(CODE, b"x" * 300).encode(),
        Encoder(Code(k=256, aperture=32, chunks=16), b"x").encode(),
        Packets(sound.chunks + 16, sound.vectors, sound.symbols),
        Packets(sound.chunks - 1, sound.vectors, sound.symbols),
    ]
    for packets in foreign:
        for take in (Decoder(CODE, 1).add, Recoder(CODE, 1).recode):
            with pytest.raises(UsageError, match="these packets"):
                take(packets)
