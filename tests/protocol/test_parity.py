"""One-way transfers under the outer code, in virtual time."""

import re

import numpy as np
import pytest

from occnet.coding.code import Code
from occnet.errors import UsageError
from occnet.events import Done, Failed
from occnet.wire.keys import Key
from tests.virtual import MIB, SYMBOL_SIZE, VirtualLine, noise

# Losses are counted in packets, so small symbols and a high rate only make the tests quicker.
SYMBOL = 128
RATE = 100e6
SMALL = {"symbol_size": SYMBOL, "rate": RATE, "one_way": True}
AS_MANY_AS_IN_64_MIB = 64 * MIB // SYMBOL_SIZE


def lose(link, *bursts):
    """Each burst is a start and a length, counted in the packets that the link's random loss has spared."""
    seen = 0

    def tap(batch):
        nonlocal seen
        numbers, seen = seen + np.arange(len(batch.rows)), seen + len(batch.rows)
        kept = np.ones(len(numbers), bool)
        for start, length in bursts:
            kept &= (numbers < start) | (numbers >= start + length)
        return [batch._replace(rows=batch.rows[kept])] if kept.any() else []

    link.tap = tap


def attempt(specs, symbols, bursts=(), link=0, *, seed=0, key=None, memory=160 * MIB, **options):
    """Return the line, and the receiver's one word on the transfer."""
    line = VirtualLine(specs, seed=seed, key=key, memory=memory, timeout=2, tick=0.03)
    lose(line.links[link], *bursts)
    transfer = line.send(noise(symbols * SYMBOL, seed), **SMALL | options)
    line.run()
    (end,) = line.of_kind(len(specs), Done | Failed)
    assert transfer.received == (transfer.data if isinstance(end, Done) else None)
    return line, end


@pytest.mark.parametrize(("bursts", "length"), [(1, 800), (12, 80)])
def test_bursts_on_any_link_at_any_moment(bursts, length, soak):
    specs, symbols, trials = ["loss 20%"] * 4, AS_MANY_AS_IN_64_MIB, 1000 if soak else 3
    arriving = attempt(specs[:1], symbols, loss=0.2)[0].links[0].carried
    failures = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        starts = rng.integers(arriving - length, size=bursts)
        # The very first packets, the very last of the data, and the very last of all, as often as the rest.
        starts[0] = (0, arriving - length, arriving - 1500 - length // 2, *[starts[0]] * 3)[seed % 6]
        pattern = [(start, length) for start in starts]
        _, end = attempt(specs, symbols, pattern, rng.integers(4), seed=seed, loss=0.2)
        failures += [(seed, end.reason)] if isinstance(end, Failed) else []
    print(f"{trials - len(failures)} of {trials} arrived")
    assert len(failures) <= trials // 1000, failures


@pytest.mark.parametrize(("parity", "kind"), [(None, Failed), (0.11, Done)])
def test_parity_buys_a_margin_for_loss_that_was_understated(parity, kind):
    assert isinstance(attempt(["loss 25%"] * 4, 20_000, loss=0.2, parity=parity)[1], kind)


@pytest.mark.parametrize("key", [None, Key(bytes(32), is_endpoint=True)], ids=["plain", "keyed"])
@pytest.mark.parametrize("code", [None, Code.choose("random", k=256, aperture=32)], ids=["sweep", "random"])
def test_blocks_that_are_lost_outright_come_back_with_the_manifest_in_them(key, code):
    line, end = attempt(["", ""], 8000, [(0, 2200)], key=key, code=code, loss=0.0, parity=0.35)
    assert isinstance(end, Done)
    assert line.receiver.statistics().symbols_recovered == end.parity_used >= 256


@pytest.mark.parametrize("symbols", [0, 1, 3, 40])
def test_a_tiny_transfer_survives_the_loss_of_all_its_first_packets(symbols):
    assert isinstance(attempt([""], symbols, [(0, 7)], loss=0.0, parity=0.01)[1], Done)


def test_the_margin_is_what_was_lost_out_of_what_was_sent():
    line, end = attempt([""], 10_000, [(5000, 150)], loss=0.0, parity=0.02)
    assert (end.parity_used, end.parity_symbols) == (150, pytest.approx(225, abs=2))
    assert line.receiver.statistics().parity_used_ratio == 150 / end.parity_symbols
    assert 0 < line.links[0].offered - 10_000 - end.parity_symbols < 30  # for the blocks' seals
    assert attempt([""], 10_000, loss=0.0)[1].parity_used == 0


def test_a_block_that_lacks_little_does_not_count_whole_when_the_parity_comes_at_once():
    assert attempt([""], 1000, [(500, 10)], loss=0.0, parity=1.5)[1].parity_used == 10


@pytest.mark.parametrize("start", [0, 4000, 9500])
def test_after_a_burst_the_parity_that_is_advised_suffices(start):
    _, failure = attempt(["loss 5%"] * 2, 10_000, [(start, 900)], loss=0.05)
    assert failure.needed_expect_loss is None
    assert failure.needed_parity <= 0.15
    assert f"--parity {failure.needed_parity:.0%} would have sufficed" in failure.reason
    again = attempt(["loss 5%"] * 2, 10_000, [(start, 900)], seed=1, loss=0.05, parity=failure.needed_parity)
    assert isinstance(again[1], Done)


@pytest.mark.parametrize(("real", "stated"), [(0.12, 0.02), (0.3, 0.2)])
def test_after_steady_loss_either_advice_suffices(real, stated):
    specs = [f"loss {real:.0%}"] * 3
    _, failure = attempt(specs, 10_000, loss=stated)
    assert re.search(r"--parity \d+% or --expect-loss \d+% would have sufficed", failure.reason)
    assert failure.needed_expect_loss == pytest.approx(real + 0.03, abs=0.03)
    for advice in ({"loss": stated, "parity": failure.needed_parity}, {"loss": failure.needed_expect_loss}):
        assert isinstance(attempt(specs, 10_000, seed=1, **advice)[1], Done)


@pytest.mark.parametrize(("rounds", "kind"), [(1, Failed), (3, Done)])
def test_further_rounds_bring_new_equations(rounds, kind):
    """Every round loses the same 500 symbols, and has 325 of parity."""
    each = attempt([""], 10_000, loss=0.0, parity=0.03)[0].links[0].offered - 3  # the word to old receivers
    bursts = [(2000 + each * round_, 500 + 20) for round_ in range(rounds)]
    assert isinstance(attempt([""], 10_000, bursts, loss=0.0, parity=0.03, rounds=rounds)[1], kind)


def test_an_expected_outage_adds_to_the_parity_that_was_asked_for():
    packets_in_outage = int(0.03 * RATE / 8 / (SYMBOL + 90))
    bursts = [(3000, packets_in_outage)]
    assert isinstance(attempt([""], 10_000, bursts, loss=0.0, parity=0.01)[1], Failed)
    assert isinstance(attempt([""], 10_000, bursts, loss=0.0, parity=0.01, outage=0.03)[1], Done)


def test_each_generation_of_a_long_file_outlasts_a_burst_in_little_memory():
    line = VirtualLine([""], memory=16 * MIB, timeout=2, tick=0.04)
    lose(line.links[0], *((start, 700) for start in (10_000, 60_000, 110_000)))
    transfer = line.send(noise(140_000 * 400), **SMALL | {"symbol_size": 400}, loss=0.0)
    held = []
    line.run(until=lambda: held.append(line.receiver.statistics().buffer_bytes) or transfer.finished)
    assert transfer.received == transfer.data
    assert line.receiver.statistics().symbols_recovered > 1500
    assert max(held) <= 16 * MIB


def test_parity_that_cannot_be_had_is_refused():
    with pytest.raises(UsageError, match="--expect-outage needs"):
        VirtualLine([""]).send(noise(MIB), **SMALL, loss=0.0, parity=0.03, outage=60)
