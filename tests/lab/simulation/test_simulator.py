"""The simulator against known means, exact theory, and a model that takes one packet at a time."""

import math
from collections import deque

import numpy as np
import pytest

from occnet.coding.band import NO_LEAD
from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.coding.orders import SweepPlanner, draw
from occnet.coding.packets import Plan
from occnet.coding.redundancy import sweep_redundancy
from occnet.coding.solver import Solver
from occnet.errors import OccnetError, UsageError
from occnet.lab.simulation import simulator
from occnet.lab.simulation.estimates import Sample
from occnet.lab.simulation.propagation import SentBlock, carry
from occnet.lab.simulation.simulator import Experiment, simulate
from occnet.lab.simulation.traffic import AllInAllOut, Emulated, Interleaved, OneInOneOut, Recorded
from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.spec import parse_netem
from tests.coding.helpers import contents, joined, needs_c

ORDERS = ("sweep", "random")
ROUGH = Emulated(3, parse_netem("loss 15% delay 3ms 3ms duplicate 5%"), 50e6)
RECORDED = Recorded(ROUGH.schedule(900, 7).links)
TRAFFIC = [OneInOneOut(3), AllInAllOut(3), Interleaved(3), ROUGH, RECORDED]


def small(order):
    return Code(k=96, aperture=32, chunks=12, order=order)


def each_traffic(kinds):
    return pytest.mark.parametrize("traffic", kinds, ids=lambda traffic: traffic.name)


@needs_c
@pytest.mark.parametrize(
    ("links", "chunks", "aperture", "mean", "trials"),
    [
        (4, 1, 1024, 1049, 5),
        (4, 2, 512, 1139, 20),
        (4, 4, 256, 1245, 30),
        (4, 4, 512, 1189, 15),
        (1, 64, 16, 1933, 200),
        (1, 128, 16, 1458, 200),
        (1, 256, 16, 1334, 200),
        (1, 1024, 16, 1297, 200),
        (2, 64, 16, 2326, 100),
        (2, 128, 16, 2020, 100),
        (2, 256, 16, 2201, 100),
        (2, 1024, 16, 3256, 100),
    ],
)
def test_means_match_an_independent_model(links, chunks, aperture, mean, trials):
    code = Code(k=1024, aperture=aperture, chunks=chunks, order="random")
    sample = Sample(simulate(Experiment(code, OneInOneOut(links)), trials, 1))
    assert sample.mean().value == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize(
    ("traffic", "matrices"),
    [(OneInOneOut(1), 1), pytest.param(AllInAllOut(3), 3, marks=pytest.mark.long)],
    ids=["one link", "all-in-all-out"],
)
def test_a_dense_code_decodes_as_often_as_random_matrices_have_full_rank(traffic, matrices):
    sample = Sample(simulate(Experiment(Code(k=16, aperture=16, chunks=1, order="random"), traffic), 600, 1))
    for n in range(15, 23):
        full_rank = math.prod(1 - 2.0 ** (row - n) for row in range(16))
        assert sample.at(n).probability == pytest.approx(full_rank**matrices, abs=0.05)


def one_packet_at_a_time(layout, redundancy, source, links, seed):
    """Every node takes its arrivals and its slots in order of time, and never sees ahead."""
    node, arrivals = Block.at_source(layout, source), deque()
    for number, link in enumerate(links, 1):
        chunk_rng, mask_rng = (np.random.default_rng([seed, number, use]) for use in range(2))
        planner, queue, sent = SweepPlanner(node, redundancy or sweep_redundancy(layout, 0.0)), deque(), []

        def answer(pivots, planner=planner, queue=queue, node=node):
            plan = Plan.join([planner.answer(pivots), planner.tail(planner.owed)])
            plan.horizons[plan.leads == NO_LEAD] = node.basis.rank
            queue.extend(plan[at : at + 1] for at in range(len(plan)))

        if number == 1:
            answer(np.arange(layout.k, dtype=np.int32))
        for leaves, arrives in zip(link.sent, link.arrived, strict=True):
            while arrivals and arrivals[0][0] <= leaves:
                answer(node.absorb(arrivals.popleft()[1]))
            if redundancy and not queue:
                continue
            plan = queue.popleft() if redundancy else draw(layout, 1, chunk_rng)
            if not np.isnan(arrives):
                sent.append((arrives, node.emit(plan, mask_rng)))
        in_order = redundancy and number < len(links)
        arrivals = deque(sent if in_order else sorted(sent, key=lambda pair: pair[0]))
        node = Block.at_relay(layout, source.shape[1])
    return arrivals


@each_traffic(TRAFFIC)
@pytest.mark.parametrize("order", ORDERS)
def test_a_link_in_one_batch_is_the_same_as_packet_by_packet(order, traffic):
    experiment = Experiment(small(order), traffic, 0.2)
    layout, schedule = layout_of(experiment.code), traffic.schedule(260, 1)._replace(until=math.inf)
    source = np.random.default_rng(0).integers(256, size=(layout.k, 2), dtype=np.uint8)
    (delivery,), _ = carry([SentBlock(layout, experiment.redundancy, source)], schedule, 5)
    expected = one_packet_at_a_time(layout, experiment.redundancy, source, schedule.links, 5)
    assert len(expected) > layout.k
    assert delivery.times.tolist() == [time for time, _ in expected]
    assert contents(delivery.packets) == contents(joined([packet for _, packet in expected]))


@each_traffic([traffic for traffic in TRAFFIC if traffic.extends])
@pytest.mark.parametrize("order", ORDERS)
def test_the_length_of_schedule_first_tried_biases_nothing(order, traffic, monkeypatch):
    experiment = Experiment(small(order), traffic, 0.1)
    usual = list(simulate(experiment, 15, 1))
    monkeypatch.setattr(simulator, "_GROWTH", 5)
    assert list(simulate(experiment, 15, 1)) == usual


@each_traffic(TRAFFIC)
@pytest.mark.parametrize("order", ORDERS)
def test_galois_agrees_and_checking_changes_no_result(order, traffic):
    experiment = Experiment(small(order), traffic, 0.2)
    checked = list(simulate(experiment, 2, 1, check=True))
    assert checked == list(simulate(experiment, 2, 1))
    assert min(checked) >= 96


@pytest.mark.parametrize(
    ("owner", "method", "spoil", "fault"),
    [
        (Solver, "absorb", lambda pivots: np.roll(pivots, 1), "rank"),
        (Solver, "solve", lambda symbols: symbols ^ 1, "decoded bytes"),
        (
            Block,
            "emit",
            lambda packets: type(packets)(packets.chunks, packets.vectors, ~packets.symbols),
            "coded",
        ),
    ],
)
def test_the_check_catches_a_faulty_codec(owner, method, spoil, fault, monkeypatch):
    sound = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: spoil(sound(*arguments)))
    with pytest.raises(OccnetError, match=f"trial 1 of seed 4: .*{fault}"):
        list(simulate(Experiment(small("random"), OneInOneOut(1)), 1, 4, check=True))


def test_a_sweep_survives_reordering_by_several_apertures():
    traffic = Emulated(4, parse_netem("loss 20% delay 30ms 20ms"), 50e6)
    assert None not in list(simulate(Experiment(Code(k=512, aperture=32, chunks=64), traffic, 0.2), 5, 1))


def test_a_sweep_that_plans_for_too_little_loss_never_decodes():
    traffic = Emulated(2, parse_netem("loss 40%"), 50e6)
    assert list(simulate(Experiment(small("sweep"), traffic, 0.0), 5, 1)) == [None] * 5
    assert None not in list(simulate(Experiment(small("sweep"), traffic, 0.4), 5, 1))


@pytest.mark.parametrize("order", ORDERS)
def test_slots_before_the_first_arrival_carry_nothing(order):
    early, late = np.arange(500.0), np.arange(500.0) + 500
    backwards = Recorded([LinkSchedule(late, late), LinkSchedule(early, early)])
    assert list(simulate(Experiment(small(order), backwards), 2, 1)) == [None, None]


def test_delay_and_loss_cost_time_but_no_capacity():
    traffic = Emulated(1, parse_netem("loss 50% delay 100ms"), 50e6)
    sample = Sample(simulate(Experiment(Code(k=32, aperture=32, chunks=1, order="random"), traffic), 200, 1))
    assert sample.mean().value == pytest.approx(32 + 1.607, abs=0.4)


def test_each_link_loses_its_own_packets_even_if_the_spec_has_a_seed():
    first, second = Emulated(2, parse_netem("loss 50% seed 1"), 50e6).schedule(100, 1).links
    assert not np.array_equal(np.isnan(first.arrived), np.isnan(second.arrived))


def test_a_line_that_delivers_too_late_is_given_up():
    traffic = Emulated(1, parse_netem("delay 1h limit 100000000"), 50e6)
    with pytest.raises(UsageError, match="a trial needs over"):
        list(simulate(Experiment(small("random"), traffic), 1, 1))
