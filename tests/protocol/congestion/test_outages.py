"""A link that stops, starts dead or lies idle, and one that is far slower than the starting rate."""

import math

import pytest

from occnet.protocol.congestion.phases import Phase
from tests.protocol.congestion.model import FRAME, Bottleneck, ModelLink

RATE = 10e6


def lossy_link(queue=0.05, rate=RATE):
    return Bottleneck(rate=rate, delay=0.02, back=0.02, late_loss=0.05, buffer=rate / 8 * queue)


def paces(sender, seconds):
    """The pace and the phase after each step."""
    stop = sender.now + seconds
    while sender.now < stop:
        sender.step()
        yield sender.controller.pace(sender.now), sender.controller.phase


@pytest.mark.parametrize("queue", [0.01, 0.1])
@pytest.mark.parametrize("seconds", [0.1, 0.5, 3 * 3600])
def test_a_link_comes_back_at_the_rate_that_it_had(seconds, queue):
    sender = ModelLink(lossy_link(queue)).run(2.5)
    back = sender.cut(seconds).now
    assert min(pace for pace, _ in paces(sender, 0.4)) > 0.75 * RATE
    assert sender.run(back + 1).carried(back + 0.1, back + 1) > 0.9 * 0.95 * RATE
    assert sender.offered(back, back + 1) < 1.15 * RATE


def test_an_outage_is_neither_congestion_nor_loss():
    sender = ModelLink(Bottleneck(rate=RATE, delay=0.02, back=0.02)).run(2).cut(0.5)
    assert Phase.TRIAL not in {phase for _, phase in paces(sender, 1)}
    assert sender.measurements.totals(sender.now).lost == 0


def test_packets_that_an_outage_holds_up_are_not_taken_for_a_queue():
    sender = ModelLink(Bottleneck(rate=RATE, delay=0.02, back=0.02)).run(2)
    sender.link.stall(until=5)
    assert sender.run(6).carried(5, 6) > 0.95 * RATE
    assert sender.measurements.rtt < 0.1


@pytest.mark.parametrize("rate", [64e3, RATE])
def test_a_link_that_starts_dead_starts_like_any_other(rate):
    fresh = ModelLink(lossy_link(2, rate)).run(2)
    late = ModelLink(lossy_link(2, rate)).cut(60).run(62)
    assert late.carried(60, 62) > 0.85 * fresh.carried(0, 2)
    assert late.offered(60, 62) < 1.1 * fresh.offered(0, 2)


@pytest.mark.parametrize("rate", [9600, 64e3])
def test_small_packets_that_never_wait_for_the_pacer_show_a_slow_links_rate(rate):
    sender = ModelLink(Bottleneck(rate=rate, delay=0.02, back=0.02))
    sender.demand, sender.frame = 2 * rate, 200
    assert sender.run(3).controller.pace(3) < 1.3 * rate


def test_a_stall_does_not_make_a_lightly_used_link_seem_slow():
    sender = ModelLink(Bottleneck(rate=RATE, delay=0.02, back=0.02))
    sender.demand, sender.frame = 50e3, 200
    sender.run(2).link.stall(until=2.3)
    sender.run(4).demand, sender.frame = math.inf, FRAME
    assert sender.run(5).carried(4, 5) > 0.8 * RATE
