"""UDP tunnels with feedback, in virtual time."""

import pytest

from occnet.limits import MAX_DATAGRAM
from occnet.protocol.tunnel.timeliness import DueTimes
from tests.protocol.tunnel.chain import Chain, noise


def started(links, **options):
    chain = Chain(links, udp=True, **options)
    chain.run(lambda: chain.entry.session)
    return chain


def test_boundaries_are_kept_and_replies_reach_their_flow():
    chain = Chain(["loss 10% delay 5ms duplicate 5% rate 20mbit"] * 3, udp=True)
    chain.echoes_datagrams = True
    sent = [
        (flow, noise(size, flow)) for flow, size in enumerate([0, 1, 1100, 1150, 1400, 9000, MAX_DATAGRAM, 5])
    ]
    for flow, data in sent:
        chain.send(data, flow)
    chain.wait(2)
    for arrived in (chain.at_exit, chain.at_entry):
        assert sorted((flow, data) for _, flow, data in arrived) == sent


def test_a_link_without_loss_keeps_the_order():
    chain = started(["delay 2ms"] * 3)
    sent = [noise(10 + number * 37 % 900, number) for number in range(100)]
    for number, data in enumerate(sent):
        chain.send(data)
        chain.wait(0.002 * (number % 3 == 0))
    chain.wait(0.5)
    assert [data for *_, data in chain.at_exit] == sent


def test_what_was_sent_during_an_outage_is_dropped_and_counted():
    chain = started(["delay 5ms"] * 3)
    chain.send(b"before")
    chain.wait(0.2)
    chain.links[1].cut()
    for _ in range(20):
        chain.send(b"stale")
        chain.wait(0.1)
    chain.wait(1.5)
    chain.links[1].cut(False)
    chain.send(b"after")
    chain.wait(8)
    assert [data for *_, data in chain.at_exit] == [b"before", b"after"]
    assert chain.exit.statistics().datagrams_lost == 20


@pytest.mark.usefixtures("only_in_soak")
def test_more_than_the_link_takes_is_dropped_and_not_queued():
    chain = started(["", "rate 1mbit"])
    for _ in range(200):
        for _ in range(5):
            chain.send(round(chain.now * 1000).to_bytes(4) + bytes(1000))
        chain.wait(0.02)
    chain.wait(3)
    delays = [time - int.from_bytes(data[:4]) / 1000 for time, _, data in chain.at_exit]
    assert max(delays) < 1.6
    assert delays[-1] < 1
    assert 300 < len(chain.at_exit) < 700


def test_lateness_is_judged_without_a_common_clock():
    judge = DueTimes()
    assert not judge.is_late(sent=500.0, allowed=1.5, now=7.0)
    assert not judge.is_late(sent=501.0, allowed=1.5, now=8.9)
    assert judge.is_late(sent=502.0, allowed=1.5, now=10.7)
    assert not judge.is_late(sent=86_900.0, allowed=1.5, now=86_407.0 + 8)  # a day's drift
    lasting = [
        judge.is_late(sent=86_901.0 + second, allowed=1.5, now=86_420.0 + second) for second in range(14)
    ]
    assert lasting[0]
    assert not lasting[-1]


def test_a_clock_that_stood_still_costs_a_rare_sender_one_datagram():
    judge = DueTimes()
    assert not judge.is_late(sent=0.0, allowed=1.5, now=0.0)
    assert [judge.is_late(sent=60.0 * n - 8, allowed=1.5, now=60.0 * n) for n in (1, 2, 3)] == [
        True,
        False,
        False,
    ]


def test_the_entry_says_when_the_way_is_broken_and_when_it_is_mended():
    chain = started(["delay 5ms"] * 2)
    for outage in (2, 8):
        chain.wait(1)
        chain.links[1].cut()
        chain.send(b"lost")
        chain.wait(outage)
        chain.links[1].cut(False)
        chain.wait(10)
    assert chain.notices["entry"] == [
        "the tunnel is not working: no answer from the node after relay 1 (link 2)",
        "the tunnel is working",
    ]


def test_a_datagram_that_comes_with_the_entrys_goodbye_is_delivered():
    chain = started([""])
    chain.wait(0.5)
    chain.send(b"last")
    chain.entry.session.step(chain.now)
    chain.entry.stop("stopped", chain.now)
    chain.touch("entry")
    chain.wait(0.5)
    assert [data for *_, data in chain.at_exit] == [b"last"]
