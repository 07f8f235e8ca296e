"""How long datagrams wait, in what order they come, and what the log says of those that do not."""

from collections import Counter

import numpy as np
import pytest

from occnet.limits import MIN_MEMORY
from tests.protocol.tunnel.chain import Chain

ONE_WAY = {"one_way": True, "rate": 10e6, "loss": 0.1}


def play(chain, count, per_second, size=200, burst=1):
    """Return the time at which each was sent."""
    times = []
    for number in range(count):
        times.append(chain.now)
        chain.send(number.to_bytes(4).ljust(size), flow=number % 2)
        if number % burst == burst - 1:
            chain.wait(burst / per_second)
    return times


def numbers(arrived):
    return [int.from_bytes(data[:4]) for *_, data in arrived]


def delays(arrived, times):
    return [time - times[number] for (time, *_), number in zip(arrived, numbers(arrived), strict=True)]


def started(links, **options):
    chain = Chain(links, udp=True, **{"step": 0.004} | options)
    chain.wait(3)
    return chain


@pytest.mark.parametrize("latency", [None, 0.5])
@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
def test_with_a_latency_datagrams_and_replies_keep_their_order(mode, latency):
    chain = started(["loss 10% delay 15ms 10ms rate 20mbit"] * 2, latency=latency, **mode)
    chain.echoes_datagrams = True
    play(chain, 100, 400, size=1600, burst=4)
    chain.wait(1)
    for arrived in (chain.at_exit,) if mode else (chain.at_exit, chain.at_entry):
        assert sorted(numbers(arrived)) == list(range(100))
        assert (numbers(arrived) == list(range(100))) == bool(latency)


def test_a_missing_datagram_holds_up_the_next_for_the_latency_and_no_longer():
    chain = started(["delay 10ms"], latency=0.4, **ONE_WAY)
    times = []
    for number in range(3):
        chain.links[0].cut(number == 1)
        times.append(chain.now)
        chain.send(number.to_bytes(4))
        chain.wait(0.2)
    chain.wait(8)
    assert numbers(chain.at_exit) == [0, 2]
    assert delays(chain.at_exit, times) == pytest.approx([0.01, 0.41], abs=0.015)
    assert chain.exit.statistics().datagrams_lost == 1
    assert "raise the entry's --expect-loss" in chain.notices["exit"][0]


def test_after_an_outage_nothing_comes_later_than_the_latency():
    chain = started(["delay 10ms"] * 2, latency=0.3)
    times = []
    for number in range(100):
        chain.links[1].cut(30 <= number < 60)
        times.append(chain.now)
        chain.send(number.to_bytes(4))
        chain.wait(0.03)
    chain.wait(8)
    come = numbers(chain.at_exit)
    assert come == sorted(come)
    assert come[-30:] == list(range(70, 100))
    assert max(delays(chain.at_exit, times)) < 0.02 + 0.3 + 0.01
    assert chain.exit.statistics().datagrams_lost == 100 - len(come) > 0
    assert any("--latency" in notice for notice in chain.notices["exit"])


@pytest.mark.parametrize(
    ("options", "cure"),
    [({"latency": 5.0}, None), ({}, "--latency"), ({"latency": 5.0, "memory": MIN_MEMORY}, "--memory")],
)
def test_a_burst_of_ten_thousand_lines_arrives_or_the_log_names_the_option(options, cure):
    chain = started(["loss 5%"], step=0.008, **ONE_WAY | options)
    play(chain, 10_000, 10_000, size=200, burst=10_000)
    chain.wait(4)
    lost = chain.entry.statistics().datagrams_lost
    assert len(chain.at_exit) + lost == 10_000
    if cure:
        assert lost
        assert cure in chain.notices["entry"][0]
    else:
        assert numbers(chain.at_exit) == list(range(10_000))
        assert max(Counter(time for time, *_ in chain.at_exit).values()) < 100  # or a socket would overflow
        assert chain.notices == {"entry": [], "exit": []}


@pytest.mark.parametrize("latency", [None, 0.5])
def test_a_stream_loses_nothing_as_it_starts_on_a_satellite_link(latency):
    chain = started(["delay 300ms rate 50mbit loss 1%"], latency=latency, step=0.02)
    play(chain, 4500, 760, size=1316, burst=15)
    chain.wait(3)
    assert len(chain.at_exit) == 4500


@pytest.mark.parametrize(("latency", "most"), [(None, 0.08), (1.0, 0.6)])
def test_in_an_overload_the_queue_is_short_and_the_link_stays_full(latency, most):
    chain = started(["delay 20ms rate 2mbit"], latency=latency)
    times = play(chain, 1200, 300, size=1200, burst=3)
    last_second = [each for each in chain.at_exit if each[0] > chain.now - 1]
    assert np.median(delays(last_second, times)) < 0.02 + most
    assert len(last_second) * 1200 * 8 > 0.75 * 2e6
    assert "they come faster than the link takes them" in chain.notices["entry"][0]
