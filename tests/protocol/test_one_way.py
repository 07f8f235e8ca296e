import numpy as np
import pytest

from occnet import Code, Decoder, Encoder, Recoder
from occnet.events import Done, Failed, Notice
from tests.virtual import MIB, VirtualLine, noise

# Small symbols at a lower rate: as many packets a second as at 50 Mbit/s, and far fewer bytes to add up.
SMALL = {"symbol_size": 200, "rate": 10e6, "one_way": True}


def test_eight_lossy_links_near_the_min_cut_with_nothing_sent_upstream():
    line = VirtualLine(["loss 20%"] * 8, tick=0.02)
    transfer = line.send(noise(12 * MIB), one_way=True, rate=50e6, loss=0.2)
    line.run()
    assert transfer.received == transfer.data
    assert transfer.goodput > 0.78 * 40e6
    assert [link.upstream for link in line.links] == [0] * 8
    assert not any(line.of_kind(index, Notice) for index in range(9))


@pytest.mark.parametrize("k", [8, 4096])
@pytest.mark.parametrize("loss", [0.02, 0.1, 0.2])
def test_default_redundancy_rarely_loses_a_block(loss, k, soak):
    """Each block is decoded after 1, 4 and 8 links."""
    rng, code, blocks = np.random.default_rng(k), Code.choose(k=k), 3000 if soak else 10
    failures = dict.fromkeys((1, 4, 8), 0)
    for _ in range(blocks):
        packets = Encoder(code, b"", seed=rng.integers(1 << 62)).encode(expect_loss=loss)
        for link in range(1, 9):
            packets = packets[rng.random(len(packets)) >= loss]
            if link in failures:
                failures[link] += Decoder(code, 0).add(packets) < k
            if link < 8:
                packets = Recoder(code, 0, expect_loss=loss, seed=rng.integers(1 << 62)).recode(packets)
    print(f"k {k}, loss {loss}: failures in {blocks} blocks, by links: {failures}")
    assert max(failures.values()) <= blocks // 1000


def test_interleaving_rides_out_bursts(soak):
    transfers, symbols = (100, 48 * MIB // 1408) if soak else (1, 12_000)
    completed = 0
    for seed in range(transfers):
        line = VirtualLine(["loss gemodel 1.11% 10%"] * 4, seed=seed, timeout=2, tick=0.04)
        transfer = line.send(noise(symbols * 200), loss=0.1, outage=0.2, **SMALL)
        line.run()
        completed += transfer.received == transfer.data
    print(f"{completed} of {transfers} transfers completed")
    assert completed >= 0.99 * transfers


@pytest.mark.parametrize("symbols", [1, 500, 5000])
def test_an_outage_at_any_moment_is_survived(symbols, soak):
    def run(link, start):
        line = VirtualLine(["loss 10%"] * 3, seed=int(start * 1000) % 997, timeout=2, tick=0.02)
        line.links[link].outages.append((start, start + 0.2))
        transfer = line.send(noise(symbols * 200), loss=0.1, outage=0.2, **SMALL)
        line.run()
        assert transfer.received == transfer.data, (link, start)
        return transfer.finished

    duration = run(0, 1000)
    for step, start in enumerate(np.linspace(0, duration, 30 if soak else 3)):
        run(step % 3, start)


def test_packets_displaced_by_several_apertures():
    line = VirtualLine(["loss 20% delay 100ms 80ms limit 10000"] * 4, timeout=3, tick=0.01)
    transfer = line.send(noise(8000 * 200), loss=0.2, **SMALL)
    line.run()
    assert transfer.received == transfer.data


def test_packets_that_overtake_from_the_very_start():
    line = VirtualLine(["loss 10% delay 200ms reorder 25% limit 10000"] * 3, timeout=3, tick=0.01)
    transfer = line.send(noise(4000 * 200), loss=0.1, **SMALL)
    line.run()
    assert transfer.received == transfer.data


@pytest.mark.parametrize(("rounds", "arrives"), [(1, False), (4, True)])
def test_rounds_add_up_though_none_is_enough_alone(rounds, arrives):
    line = VirtualLine(["loss 5%", "loss 25%"], timeout=2, tick=0.01)
    transfer = line.send(noise(3000 * 200), loss=0.05, rounds=rounds, **SMALL)
    line.run()
    assert (transfer.received == transfer.data) == arrives
    assert "link 2 loses 2" in line.of_kind(2, Notice)[0].message


def test_an_incomplete_transfer_says_what_is_missing_and_the_next_one_arrives():
    line = VirtualLine(["", ""], timeout=2, tick=0.01)
    line.links[0].outages.append((0.3, 0.6))
    line.send(noise(4000 * 200), loss=0.05, **SMALL)
    line.run()
    (failure,) = line.of_kind(2, Failed)
    assert 1000 * 200 < failure.missing_bytes < 3000 * 200
    assert "is missing" in failure.reason
    again = line.send(noise(4000 * 200), loss=0.05, **SMALL)
    line.run()
    assert again.received == again.data


@pytest.mark.parametrize("own", [{"rate": 5e6}, {"expected_loss": 0.3}])
def test_a_relay_with_a_worse_next_link_says_so_once(own):
    line = VirtualLine(["", ""], tick=0.01)
    line.restart(1, **own)
    transfer = line.send(noise(3000 * 200), loss=0.05, **SMALL)
    line.run()
    assert transfer.received == transfer.data
    (notice,) = line.of_kind(1, Notice)
    assert "link 2 is slower or lossier than the sender assumed" in notice.message


def test_a_line_that_was_said_to_be_clean_still_mends_the_odd_loss_link_by_link():
    line = VirtualLine(["loss 0.5%"] * 4, tick=0.02, timeout=3)
    transfer = line.send(noise(3 * MIB), one_way=True, rate=50e6, loss=0.0, symbol_size=200)
    line.run()
    (done,) = line.of_kind(4, Done)
    assert transfer.received == transfer.data
    assert done.parity_used < 30  # of some 320 that were lost
