"""Transfers over links that are not up together."""

import math
import shutil
import statistics
from itertools import pairwise

import numpy as np
import pytest

from occnet.errors import TransferError, TryAgainError
from occnet.events import Done, Failed, Notice, Progress
from occnet.protocol.sender import window
from tests.protocol.mesh.networks import SOAK, first_then_soak, network, run_to_delivery
from tests.protocol.schedules import capacity, deliver, scheduled_line, turns
from tests.protocol.test_soak import seeds
from tests.virtual import MIB, SYMBOL_SIZE, noise

LINK = "rate 4mbit limit 50 loss 5%"
ALWAYS = [(0, math.inf)]


def said(line, node=0):
    return "\n".join(event.message for event in line.of_kind(node, Notice))


def text(size):
    """It compresses to about half."""
    return noise(size // 2).hex().encode()


@pytest.mark.parametrize(
    ("links", "seconds", "share"),
    [(3, 10, 0.8), pytest.param(5, 10, 0.8, marks=SOAK), pytest.param(5, 2, 0.6, marks=SOAK)],
)
def test_links_that_take_turns_carry_most_of_their_capacity(links, seconds, share):
    passes = turns(links, seconds)
    line = scheduled_line(passes, "rate 2mbit limit 30 loss 5%", tick=0.08 if seconds > 2 else 0.04)
    transfer = line.send(noise(int(22 * 1.9e6 / 8)))
    deliver(line, transfer, limit=1000)
    assert len(transfer.data) > share * capacity(passes, 1.9e6, transfer.finished)


@pytest.mark.long
def test_passes_of_a_satellite(soak):
    rate, seconds, count = (2e6, 480, 3) if soak else (4e5, 60, 2)
    passes = turns(2, seconds, period=seconds * 90 / 8)
    line = scheduled_line(passes, f"rate {rate:.0f}bit limit 30 delay 10ms", tick=0.1, timeout=3 * 3600)
    transfer = line.send(noise(int(0.87 * count * seconds * rate / 8)))
    line.run(until=lambda: line.now > 2 * seconds, limit=math.inf)
    before, since = [link.offered for link in line.links], line.now
    line.run(until=lambda: line.now > 5 * seconds, limit=math.inf)
    probes = max(link.offered - each for link, each in zip(line.links, before, strict=True))
    peaks = deliver(line, transfer, limit=passes[0][count + 2][0])
    share = len(transfer.data) / capacity(passes, rate, transfer.finished)
    print(
        f"{share:.1%} of the capacity; {probes / (3 * seconds):.2f} probes a second; {peaks >> 20} MiB held"
    )
    assert share > 0.88
    assert probes * 8 * 110 / (5 * seconds - since) < 1000


def run_random_schedule(seed):
    """Return the share that has arrived of the capacity that the memory allows."""
    rng = np.random.default_rng(seed)
    links, rate, loss = int(rng.choice([2, 2, 3, 3, 4, 5])), 3e6, rng.choice([0, 0.05, 0.15])
    passes = []
    for _ in range(links):
        spells = rng.uniform(0.3, 1.7, (80, 2)) * rng.uniform(4, 14, 2)
        edges = np.cumsum(spells) - rng.uniform(0, spells[0].sum())
        passes.append([(max(0, up), down) for up, down in edges.reshape(-1, 2)])
    memory = int(rng.choice([2, 4, 16]) * MIB)
    spec = f"rate {rate:.0f}bit limit 100 loss {loss:.0%} delay {rng.integers(40)}ms"
    line = scheduled_line(passes, spec, seed=seed, tick=0.1, memory=memory, timeout=600)
    restarts = [(rng.uniform(0, 40), int(rng.integers(1, links))) for _ in range(rng.integers(3))]
    for time, relay in restarts:
        line.at(time, lambda relay=relay: line.restart(relay))
    transfer = line.send(noise(int(rng.uniform(3, 7) * MIB), seed))
    peaks = deliver(line, transfer, limit=600)
    assert peaks[1:].max() <= memory
    return len(transfer.data) / capacity(passes, rate * (1 - loss), transfer.finished, memory, restarts)


@pytest.mark.long
def test_random_schedules(soak):
    shares = []
    for seed in seeds(2000 if soak else 2):
        try:
            shares.append(run_random_schedule(seed))
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print("the least share, and the quartiles:", min(shares), statistics.quantiles(shares))
    assert max(shares) < 1
    assert statistics.median(shares) > (0.8 if soak else 0.7)  # two are too few for a median


@pytest.mark.parametrize("content", [noise, pytest.param(text, marks=SOAK)])
def test_the_sender_holds_little_and_reads_again_what_a_full_relay_loses(content):
    line = scheduled_line([ALWAYS, [(8, math.inf)]], "rate 10mbit limit 100", tick=0.04, memory=4 * MIB)
    line.at(6, lambda: line.restart(1))
    transfer = line.send(content(5 * MIB * (1 + (content is text))))
    line.run(until=lambda: line.now > 5.9)
    assert line.nodes[1].memory.used > 0.8 * line.memory
    assert transfer.sender.statistics().buffer_bytes < 0.4 * line.memory
    offered = line.links[0].offered
    deliver(line, transfer, limit=30)
    assert transfer.attempts == 1
    assert (line.links[0].offered - offered) * SYMBOL_SIZE < 6.5 * MIB


def test_a_pipe_goes_as_far_ahead_as_the_senders_memory_allows(monkeypatch):
    monkeypatch.setattr(window, "MAX_HELD_BYTES", MIB)
    line = scheduled_line([ALWAYS, [(0, 0.5), (6, math.inf)]], LINK, tick=0.04)
    line.at(5, lambda: line.restart(1))
    peaks = deliver(line, line.send(noise(2 * MIB), as_pipe=True), limit=15)
    assert peaks[:2] == pytest.approx([MIB, MIB], rel=0.2)
    assert "MiB of the pipe is unconfirmed, which is all that the sender holds" in said(line)


def test_a_block_that_has_changed_is_not_sealed_again():
    line = scheduled_line([ALWAYS, []], LINK, tick=0.04)
    transfer = line.send(noise(2 * MIB))
    line.run(until=lambda: transfer.source.ended)
    line.run(until=lambda end=line.now + 2: line.now > end)
    with open(line.folder / "in-0", "r+b") as file:
        file.seek(MIB)
        file.write(b"other")
    line.restart(1)
    with pytest.raises(TryAgainError, match="has changed since it was read"):
        line.run(limit=line.now + 11)


def test_a_full_relay_takes_what_the_next_has_lost_and_nothing_that_it_must_drop():
    passes = [ALWAYS, [(0, 8), (30, math.inf)], [(31, math.inf)]]
    line = scheduled_line(passes, LINK, tick=0.04, memory=MIB)
    line.at(6, lambda: line.restart(2))
    transfer = line.send(noise(3 * MIB))
    line.run(until=lambda: line.now > 15)
    sent = transfer.sender.statistics().packets_sent
    line.run(until=lambda: line.now > 29)
    assert transfer.sender.statistics().packets_sent == sent
    assert deliver(line, transfer, limit=60)[1:].max() <= MIB


def test_the_sender_says_what_waits_where_and_which_limit_holds_it_back():
    line = scheduled_line([ALWAYS, ALWAYS, []], LINK, tick=0.04, memory=MIB, timeout=30)
    transfer, hops = line.send(noise(3 * MIB)), []
    events, step = transfer.sender.context.events, transfer.sender.transmit
    transfer.sender.transmit = lambda now: (
        step(now),
        hops.extend(event.hops for event in events if isinstance(event, Progress)),
    )[0]
    line.run(until=lambda: transfer.sender.outcome)
    assert [hop.waiting_bytes for hop in hops[-1]] == pytest.approx([0, 0.8 * MIB, 0.8 * MIB], rel=0.2)
    assert "KiB waits at relay 2 for link 3, and there is no room for more; a larger --memory" in said(line)
    assert "for link 3; trying for up to 30 s (--timeout)" in said(line)
    assert "--memory is full, with" in said(line, 2)
    assert "no progress for 30 s: no answer from the node after relay 2" in str(transfer.sender.outcome)
    assert 33 < line.now < 40


def test_a_relay_that_times_out_says_so_and_is_filled_again():
    line = scheduled_line([[(0, 2), (20, math.inf)], [(22, math.inf)]], LINK, tick=0.04)
    line.timeout = 5
    line.restart(1)
    line.timeout = 60
    deliver(line, line.send(noise(MIB)), limit=40)
    assert "that waited for link 2, since nothing has moved within --timeout" in said(line, 1)


def test_progress_on_any_link_keeps_every_node_from_timing_out():
    """The receipt takes several times the timeout to come."""
    line = scheduled_line(turns(5, 2), LINK, tick=0.04, timeout=12)
    deliver(line, line.send(noise(1000)), limit=60)
    assert line.now > 3 * line.timeout


def test_a_relay_that_keeps_coming_back_empty_is_no_progress():
    line = scheduled_line([ALWAYS, []], LINK, tick=0.04, timeout=10)
    for time in range(4, 40, 4):
        line.at(time, lambda: line.restart(1))
    transfer = line.send(noise(100_000))
    line.run(until=lambda: transfer.sender.outcome, limit=12)
    assert isinstance(transfer.sender.outcome, TransferError)


def test_the_senders_last_word_waits_for_the_next_link():
    line = scheduled_line([ALWAYS, [(0, 1), (8, math.inf)]], LINK, tick=0.04)
    transfer = line.send(noise(4 * MIB))
    line.at(4, lambda: transfer.sender.stop("interrupted", line.now))
    line.run(until=lambda: line.now > 5)
    assert line.nodes[1].memory.used == 0
    line.run(limit=10)
    assert [event.reason for event in line.of_kind(2, Failed)] == ["the sender gave up: interrupted"]


@pytest.mark.parametrize(
    "mode", [{}, {"one_way": True, "rate": 8e6, "loss": 0.0}], ids=["feedback", "one-way"]
)
def test_a_waiting_transfer_shuts_no_other_out(mode):
    net = network(("S x A", "rate 10mbit"), "x B", memory=2 * MIB)
    waiting = net.send(noise(3 * MIB))

    def cut(batch):
        number = waiting.sender.spec.transfer.to_bytes(8)
        return [] if net.now < 9 and number in batch.rows[0, :16].tobytes() else [batch]

    net.link("x", "A").tap = net.link("x", "B").tap = cut
    relay = net.nodes[net.node("x")]
    net.run(until=lambda: net.now > 5)
    assert relay.memory.used > 0.8 * net.memory
    live = net.send(noise(MIB // 3, 1), **mode)
    net.run(until=lambda: len(live.copies) == 2, limit=8)
    run_to_delivery(net, waiting)
    assert "evicted_transfer" not in relay.statistics().drops


def test_a_rerun_skips_what_the_receiver_has_though_it_began_behind_an_outage():
    line = scheduled_line([ALWAYS, [(3, math.inf)]], "", tick=0.03)
    line.links[1].change(LINK)
    transfer = line.send(noise(6 * MIB))
    (out := line.folder_of(transfer, 2)).mkdir()
    (out / "data").write_bytes(transfer.data)
    shutil.copystat(line.folder / "in-0", out / "data")
    deliver(line, transfer, limit=7)
    assert line.links[1].carried * SYMBOL_SIZE < 1.5 * MIB
    assert transfer.sender.outcome.reused_bytes > 5 * MIB


@pytest.mark.parametrize(
    "ways", first_then_soak(["S a R", "S b R"], ["S x A", "x y B"], ["S a A", "S b B"]), ids=" + ".join
)
def test_paths_and_copies_need_no_way_to_be_up_as_a_whole(ways):
    net = network(*((way, LINK) for way in ways), tick=0.04)
    for way in ways:
        for depth, ends in enumerate(pairwise(way.split()), start=way[0] != "S"):
            net.link(*ends).outages = [
                (start + 3 * depth - 6, start + 3 * depth) for start in range(0, 200, 9)
            ]
    transfer = net.send(noise(2 * MIB))
    assert isinstance(run_to_delivery(net, transfer), Done)
    assert transfer.finished < 2 * 9 + 3


@pytest.mark.parametrize("dies", first_then_soak(False, True))
def test_paths_that_take_turns_add_up_and_one_may_die_full(dies):
    net = network(("S a R", LINK), ("S b R", LINK), tick=0.04, memory=4 * MIB)
    for turn, ends in enumerate(["S a", "S b", "a R", "b R"]):
        net.link(*ends.split()).outages = [(lap + 4 * turn - 12, lap + 4 * turn) for lap in range(0, 200, 16)]
    if dies:
        net.at(7, lambda: net.kill(net.node("a")))
    transfer = net.send(noise(4_400_000))  # two and a half passes' worth, and each path has two in two laps
    run_to_delivery(net, transfer)
    assert transfer.finished < 16 * (5 if dies else 2)


def test_a_version_1_transfer_is_stored_and_forwarded_too():
    line = scheduled_line(turns(2, 5), LINK, tick=0.04)
    deliver(line, line.send(noise(2 * MIB), version=1), limit=25)
