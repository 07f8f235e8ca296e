"""The controller alone, on the links that are hard for it."""

import math
import re
from pathlib import Path

import pytest

from occnet.protocol.congestion.controller import FixedRate
from occnet.protocol.congestion.phases import Phase
from occnet.protocol.node import TICK
from tests.protocol.congestion.model import FRAME, Bottleneck, ModelLink
from tools.bench.cellular import cellular_trace

SHALLOW = {"burst": 3100, "buffer": 7600}


def token_bucket(rate):
    """The kernel line's."""
    return {"rate": rate, "burst": 32768, "buffer": 32768 + rate / 8 * 0.05}


def use_and_excess(sender, seconds):
    """The share of the link's rate that was used, and what was offered over what got through the queue."""
    link = sender.run(seconds).link
    carried = sender.carried(link.delay, seconds) / (1 - link.late_loss)
    return carried / link.rate, sender.offered(0, seconds - link.delay) * (1 - link.loss) / carried


@pytest.mark.parametrize(
    "link",
    [
        {"rate": 10e6},
        {"rate": 1e6, "limit": 25, "loss": 0.2, "back_loss": 0.2},
        {"rate": 10e6, "loss": 0.1, "run": 10},
        {"rate": 10e6, "limit": 12, "loss": 0.1, "back": 0.02},
    ],
)
def test_the_rate_is_found_and_random_loss_is_not_congestion(link):
    use, excess = use_and_excess(ModelLink(Bottleneck(**link)), 6)
    assert use > 0.85
    assert excess < 1.2


def test_a_slow_link_with_too_few_packets_for_a_trial_keeps_its_rate():
    for seed in range(6):
        link = Bottleneck(rate=1e6, limit=25, late_loss=0.2, back_loss=0.2)
        assert use_and_excess(ModelLink(link, seed), 7)[0] > 0.85, seed


def test_a_limit_wears_off_on_a_link_that_has_become_faster_and_lossy():
    link = Bottleneck(rate=2e6, delay=0.1, back=0.1, **SHALLOW)
    sender = ModelLink(link).run(6)
    link.rate, link.late_loss = 20e6, 0.3
    assert sender.run(13).carried(12, 13) > 0.6 * 0.7 * 20e6


def test_a_rate_far_too_high_is_only_a_starting_point():
    sender = ModelLink(Bottleneck(rate=10e6, limit=20), ceiling=100e6).run(5)
    assert sender.carried(2, 5) > 9e6
    assert sender.offered(2, 5) < 12e6


def test_changes_are_followed_within_three_seconds():
    link = Bottleneck(rate=20e6, limit=100, loss=0.01, back=0.01)
    sender = ModelLink(link).run(2)
    for start, rate, loss in ((2, 20e6, 0.2), (6, 20e6, 0.01), (10, 10e6, 0.01), (14, 20e6, 0.01)):
        link.rate, link.loss = rate, loss
        carried = sender.run(start + 4).carried(start + 3, start + 4)
        assert carried > 0.85 * rate, start
        assert sender.offered(start + 3, start + 4) * (1 - loss) < 1.2 * carried, start


def test_a_longer_route_is_not_taken_for_a_queue():
    sender = ModelLink(Bottleneck(rate=10e6, delay=0.01)).run(2)
    sender.link.delay = 0.15
    assert sender.run(10).carried(8, 10) > 8.5e6


def test_the_rate_comes_back_soon_after_others_have_left_the_queue():
    sender = ModelLink(Bottleneck(rate=10e6, loss=0.01)).run(2)
    sender.link.delay = 0.027  # to the node, a delay that it cannot drain is another flow's queue
    assert sender.run(4).carried(2.5, 3) < 8e6
    sender.link.delay = 0.0
    assert sender.run(7.5).carried(6.5, 7.5) > 9e6


@pytest.mark.parametrize(
    ("seconds", "link"),
    [
        (3, {"rate": 50e6, **SHALLOW}),
        (6, {"rate": 20e6, "delay": 0.02, "back": 0.02, **SHALLOW}),
        (10, {"rate": 10e6, "late_loss": 0.2, **SHALLOW}),
        (8, {"rate": 10e6, "burst": 100_000, "buffer": 1600, "delay": 0.01}),
    ],
)
def test_a_shallow_queue_or_a_policer_is_filled_and_not_flooded(seconds, link):
    use, excess = use_and_excess(ModelLink(Bottleneck(**link)), seconds)
    assert use > 0.9
    assert excess < 1.2


@pytest.mark.parametrize(
    "link",
    [
        {"delay": 0.3, "jitter": 0.076, "loss": 0.1},
        {"delay": 0.3, "jitter": 0.076, "loss": 0.1, "back": 0.3},
        {"delay": 0.1, "jitter": 0.04, "normal": True, "back": 0.1},
    ],
)
def test_jitter_that_keeps_order_is_not_taken_for_a_queue(link):
    assert use_and_excess(ModelLink(Bottleneck(rate=10e6, **link)), 15)[0] > 0.82


def test_a_slow_nodes_long_steps_do_not_hide_that_jitter():
    link = Bottleneck(rate=10e6, delay=0.3, jitter=0.076, loss=0.1, back=0.3)
    assert use_and_excess(ModelLink(link, step=0.014), 15)[0] > 0.8


@pytest.mark.parametrize("rate", [32e3, 100e3, 250e3])
def test_a_slow_link_is_not_flooded_at_the_start(rate):
    sender = ModelLink(Bottleneck(rate=rate, delay=0.02, back=0.02)).run(10)
    assert (sender.offered(0, 2) - rate) * 2 / 8 < 20 * FRAME
    assert sender.carried(0, 10) > 0.8 * rate


@pytest.mark.parametrize("share", [0.01, 0.25])
def test_packets_that_jump_the_queue_do_not_hide_it(share):
    sender = ModelLink(Bottleneck(rate=10e6, delay=0.03, reorder=share, back=0.03), step=TICK).run(6)
    assert 9e6 < sender.carried(0, 6) < sender.offered(0, 6) < 1.1 * sender.carried(0, 6)
    assert sender.usual_delay(3) < 0.5


@pytest.mark.parametrize("seed", range(2))
def test_the_spread_of_overtaken_packets_is_not_taken_for_a_queue(seed):
    link = Bottleneck(delay=0.03, jitter=0.02, reorder=0.25)
    assert ModelLink(link, seed, ceiling=50e6, step=0.008).run(3).offered(1, 3) > 0.995 * 50e6


@pytest.mark.parametrize("swings", [{}, {"hold": 0.05, "spread": 1.0}, {"hold": 0.5, "gaps": 0.15}])
def test_a_cellular_link_is_kept_busy(swings):
    chances = cellular_trace(0, 30, **swings)
    sender = ModelLink(Bottleneck(chances=chances, loss=0.05, delay=0.02, back=0.02)).run(15)
    assert sum(time < 15 for time in sender.arrivals) > 0.9 * sum(chance < 15 for chance in chances)


def test_a_slow_links_own_queue_is_not_taken_for_another_flows():
    assert ModelLink(Bottleneck(**token_bucket(1e6))).run(25).usual_delay(20) < 0.12


def test_a_steady_link_keeps_a_short_queue():
    assert ModelLink(Bottleneck(rate=10e6, delay=0.025, back=0.025, loss=0.1)).run(8).usual_delay(4) < 0.055


@pytest.mark.parametrize(
    ("start", "link"),
    [
        (0, token_bucket(10e6)),
        (2, token_bucket(10e6)),
        (1, {"rate": 10e6, "delay": 0.02, "back": 0.02, "buffer": 50_000}),
    ],
)
def test_neither_tcp_nor_the_node_is_pushed_out(start, link):
    sender = ModelLink(Bottleneck(**link), tcp_from=start).run(16)
    assert 0.3 < sender.tcp_carried(4, 16) / 10e6 < 0.75


@pytest.mark.parametrize(("demand", "frame"), [(0, FRAME), (8e3, 200), (3e5, 200), (5e6, FRAME)])
def test_an_underused_link_neither_loses_its_rate_nor_inflates_it(demand, frame):
    sender = ModelLink(Bottleneck(rate=10e6, loss=0.1, delay=0.025, jitter=0.01, back=0.025)).run(3)
    sender.demand, sender.frame = demand, frame
    assert 0.8 * 10e6 < sender.run(12).controller.pace(12) < 1.6 * 10e6
    sender.demand, sender.frame = math.inf, FRAME
    assert sender.run(13).carried(12.1, 13) > 0.85 * 10e6


@pytest.mark.parametrize("demand", [math.inf, 7e6])
def test_the_rate_does_not_dwindle_on_a_crowded_machine(demand):
    sender = ModelLink(Bottleneck(late_loss=0.2, back_loss=0.2, **token_bucket(10e6)), stalls=30, step=0.022)
    sender.demand = demand
    assert sender.run(10).carried(2, 10) > 0.85 * 0.8 * min(demand, 10e6)


def test_reports_that_are_far_apart_are_enough():
    link = Bottleneck(rate=10e6, loss=0.01, delay=0.02, back=0.1)
    assert use_and_excess(ModelLink(link, report_interval=0.15), 12)[0] > 0.9


def lagged(rate, rtt, loss, queue):
    return Bottleneck(
        rate=rate, delay=rtt / 2, back=rtt / 2, late_loss=loss, buffer=rate / 8 * queue, limit=10**6
    )


@pytest.mark.parametrize("link", [(100e6, 0.04, 0.01, 0.02), (50e6, 0.1, 0.0, 0.01)])
def test_the_start_overflows_the_queue_by_less_than_three_round_trips(link):
    rate, rtt, loss, _ = link
    sender = ModelLink(lagged(*link), step=TICK).run(20 * rtt)
    assert sender.carried(15 * rtt, 20 * rtt) > 0.9 * rate * (1 - loss)
    assert len(sender.sent) - len(sender.arrivals) / (1 - loss) < 3 * rtt * rate / 8 / FRAME


def test_a_long_lossy_link_is_kept_full_and_its_start_wastes_little():
    for seed in range(2):
        link = Bottleneck(rate=10e6, loss=0.1, delay=0.3, back=0.3, back_loss=0.1, limit=400)
        sender = ModelLink(link, seed, step=0.012, spaced=False)
        assert use_and_excess(sender, 12)[1] < 1.2, seed
        assert sender.carried(4, 12) > 0.97 * 10e6, seed


def test_heavy_random_loss_from_the_first_packet_costs_one_trial():
    assert ModelLink(lagged(10e6, 0.04, 0.5, 0.05)).run(3).carried(1.5, 3) > 0.85 * 0.5 * 10e6


def test_bursts_of_loss_are_not_congestion():
    for seed in range(3):
        link = Bottleneck(rate=10e6, loss=0.1, run=10, delay=0.02, back=0.02)
        assert use_and_excess(ModelLink(link, seed), 4)[0] > 0.9, seed


def test_a_lightly_used_link_that_becomes_too_slow_is_not_flooded():
    sender = ModelLink(Bottleneck(rate=20e6, delay=0.02, back=0.02)).run(1)
    sender.demand = 3e6
    sender.run(2).link.rate = 2e6
    assert sender.run(6).usual_delay(4) < 0.3


def test_a_queue_that_tcp_has_filled_before_the_start_is_not_the_floor_for_good():
    sender = ModelLink(Bottleneck(**token_bucket(10e6)), tcp_from=0)
    sender.demand = 0
    sender.run(2).demand = math.inf
    assert 0.25 < sender.run(16).tcp_carried(4, 16) / 10e6 < 0.75


def test_changes_are_followed_behind_a_shallow_queue():
    sender = ModelLink(lagged(20e6, 0.04, 0.0, 0.005)).run(1)
    for start, rate in ((1, 8e6), (3, 20e6)):
        sender.link.rate = rate
        sender.run(start + 2)
        assert 0.9 * rate < sender.carried(start + 1.5, start + 2)
        assert sender.offered(start + 1, start + 2) < 1.15 * rate


def test_loss_that_comes_and_goes_behind_a_shallow_queue_is_given_way_to_on_a_short_link():
    for seed in (0, 2):
        sender = ModelLink(Bottleneck(rate=20e6, **SHALLOW), seed, step=TICK).run(1.5)
        sender.link.loss, sender.link.run = 0.03, 8  # as beside a TCP that times out again and again
        assert sender.run(6).offered(2, 6) < 0.9 * 20e6, seed


def test_bursts_of_loss_behind_a_shallow_queue_leave_a_longer_link_full():
    link = Bottleneck(rate=10e6, loss=0.03, run=8, delay=0.01, back=0.01, buffer=10_000)
    assert use_and_excess(ModelLink(link), 8)[0] > 0.9


def test_the_overshoot_of_the_start_does_not_pass_for_random_loss():
    for seed in range(4):
        assert (
            ModelLink(Bottleneck(rate=20e6, **SHALLOW), seed, step=TICK).run(1.5).offered(0.5, 1.5)
            < 1.1 * 20e6
        )


def test_the_phases_are_those_of_the_manual():
    rows = re.findall(
        r"^\| ([A-Z]+) \|", (Path(__file__).parents[3] / "docs/rate-control.md").read_text(), re.M
    )
    assert rows == [phase.name for phase in Phase]


def test_another_controller_can_take_its_place():
    sender = ModelLink(Bottleneck(rate=10e6), ceiling=20e6, controller=lambda link: FixedRate()).run(1)
    assert sender.offered(0, 1) == pytest.approx(20e6, rel=0.02)
