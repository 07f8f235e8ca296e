import argparse
import itertools
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.cli.commands import capacity as command
from occnet.errors import UsageError
from occnet.lab.plots.schedule_chart import schedule_chart
from occnet.netem.schedules.capacity import capacity, flow_arrivals
from occnet.netem.schedules.schedule import LinkSchedule, read_line
from tests.netem.driving import seeded


def max_flow(links, until=np.inf):
    """On the paper's graph, with a vertex for each node and time. An edge with no capacity is unlimited."""
    graph, moments = nx.DiGraph(), [{-np.inf, np.inf} for _ in range(len(links) + 1)]
    for node, link in enumerate(links):
        for sent, arrived in zip(link.sent.tolist(), link.arrived.tolist(), strict=True):
            if arrived <= until:
                edge = (node, sent), (node + 1, arrived)
                graph.add_edge(*edge, capacity=graph.edges.get(edge, {"capacity": 0})["capacity"] + 1)
                moments[node].add(sent)
                moments[node + 1].add(arrived)
    for node, times in enumerate(moments):
        graph.add_edges_from(itertools.pairwise((node, time) for time in sorted(times)))
    return nx.maximum_flow_value(graph, (0, -np.inf), (len(links), np.inf))


@settings(seeded, max_examples=300)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 40), st.sampled_from([1, 4, 30]))
def test_capacity_is_the_max_flow(seed, length, most_rows, longest_delay):
    random, links = np.random.default_rng(seed), []
    for hop in range(length):
        # Whole numbers, so that ties are common.
        sent = np.sort(random.integers(0, 30, random.integers(1, most_rows + 1))) + hop * (longest_delay // 3)
        arrived = sent + random.integers(0, longest_delay, len(sent))
        links.append(
            LinkSchedule(sent.astype(float), np.where(random.random(len(sent)) < 0.2, np.nan, arrived))
        )
    assert capacity(links) == max_flow(links)
    until = random.integers(60)
    assert np.count_nonzero(flow_arrivals(links)[-1] <= until) == max_flow(links, until)


def run_command(*words):
    parser = argparse.ArgumentParser()
    command.configure(parser)
    return command.run(parser.parse_args(map(str, words)))


@pytest.fixture
def records(tmp_path):
    (tmp_path / "1.csv").write_text("link,sent,arrived\n1,0.000,0.010\n1,0.001,\n1,0.002,0.008\n")
    (tmp_path / "2.csv").write_text("link,sent,arrived\n2,0.005,0.015\n2,0.011,0.021\n")
    return tmp_path / "1.csv", tmp_path / "2.csv"


def test_the_command_joins_records_in_any_order(records, capsys):
    assert run_command(*reversed(records), "--json") == 0
    assert json.loads(capsys.readouterr().out) == {
        "event": "result",
        "capacity": 1,
        "links": [
            {"link": 1, "sent": 3, "arrived": 2, "overtaken": 1, "capacity": 2},
            {"link": 2, "sent": 2, "arrived": 2, "overtaken": 0, "capacity": 1},
        ],
    }
    run_command(*records)
    assert capsys.readouterr().out.endswith("\ncapacity: 1 packet\n")


def test_a_record_left_out_or_given_twice(records):
    with pytest.raises(UsageError, match=r"2\.csv, line 2: .*link 1 is missing"):
        run_command(records[1])
    with pytest.raises(UsageError, match="link 1 is also in"):
        run_command(*records, records[0])


def test_the_picture_shows_the_passes_the_bottleneck_and_the_capacity():
    links = read_line([Path(__file__).parents[3] / "examples/passes.csv"])
    figure = schedule_chart(links, flow_arrivals(links))
    passes, rates, *_, totals = figure.axes
    assert figure.get_suptitle().endswith("542 packets in 24.5 s. Link 2 delivers the fewest")
    assert [len(bars.get_paths()) for bars in passes.collections] == [1, 5, 1, 5]
    per_second, edges, _ = rates.patches[1].get_data()
    assert (per_second * np.diff(edges)).sum() == pytest.approx(542)
    assert [line.get_ydata()[-1] for line in totals.lines] == [676, 542]


@pytest.mark.parametrize("rows", ["1,5,", "1,5,5\n2,5,\n"])
def test_even_a_schedule_of_one_instant_is_drawn(tmp_path, rows):
    (tmp_path / "s.csv").write_text(f"link,sent,arrived\n{rows}")
    assert run_command(tmp_path / "s.csv", "--plot", tmp_path / "s.svg") == 0
    assert "<svg" in (tmp_path / "s.svg").read_text()
