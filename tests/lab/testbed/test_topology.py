import math
import random

import networkx
import pytest

from occnet.lab.testbed.capacities import mean_loss, shim_min_cut
from occnet.lab.testbed.topology import Impairment, Link, Topology

SPECS = ("", "loss 1%", "delay 5ms")


def random_paths(seed):
    """Some links between up to 9 nodes, all on the way from the first to the last."""
    rng = random.Random(seed)
    count = rng.randint(2, 9)
    pairs = {(rng.randrange(end), end) for end in range(1, count)}
    pairs |= {(start, rng.randrange(start + 1, count)) for start in range(count - 1)}
    links = (Link(*pair, Impairment(rng.choice(SPECS)), rng.choice(SPECS)) for pair in sorted(pairs))
    return Topology(tuple(f"n{node}" for node in range(count)), tuple(links))


def test_the_min_cut_is_networkxs():
    for seed in range(200):
        topology, graph = random_paths(seed), networkx.DiGraph()
        capacities = random.Random(seed).choices(range(10), k=len(topology.links))
        for link, capacity in zip(topology.links, capacities, strict=True):
            graph.add_edge(link.start, link.end, capacity=capacity)
        (receiver,) = topology.receivers
        assert topology.min_cut(capacities, receiver) == networkx.maximum_flow_value(graph, 0, receiver)


def test_forwarders_leave_each_node_one_shim_and_each_link_its_impairments():
    for seed in range(200):
        before = random_paths(seed)
        after = before.with_forwarders()
        for node in after.nodes:
            assert len({after.links[link].forward for link in after.leaving(node)}) <= 1
            assert len({after.links[link].back for link in after.entering(node)}) <= 1
        for old, first in zip(before.links, after.links, strict=False):
            parts = [first, *(after.links[link] for link in after.leaving(first.end) if first.end != old.end)]
            assert (parts[0].start, parts[-1].end) == (old.start, old.end)
            assert "".join(part.forward.netem for part in parts) == old.forward.netem
            assert "".join(part.back for part in parts) == old.back
        assert (after.longest_path, after.with_forwarders()) == (before.longest_path, after)


def test_next_hops_are_paths_or_copies_by_where_they_lead():
    pairs = ["sa", "sx", "sb", "am", "bm", "my", "mz"]
    topology = Topology.of({tuple(pair): "loss 1%" for pair in pairs})
    assert topology.destinations(0) == [[0, 2], [1]]
    assert topology.destinations(topology.names.index("m")) == [[5], [6]]
    assert not topology.with_forwarders().forwarders


@pytest.mark.parametrize(
    ("first", "ceiling", "cut"),
    [
        ("rate 30mbit loss 50%", math.inf, 40e6),
        ("rate 30mbit loss 50%", 20e6, 20e6),
        ("loss 100%", math.inf, 10e6),
        ("loss 50%", math.inf, None),
        ("slot 1ms packets 2", 20e6, None),
    ],
)
def test_the_min_cut_of_shims(first, ceiling, cut):
    topology = Topology.of({("s", "a"): first, ("s", "r"): "rate 10mbit", ("a", "r"): ""})
    assert shim_min_cut(topology, ceiling) == cut


def test_the_mean_of_bursty_loss():
    assert mean_loss("loss gemodel 1% 9% duplicate 50%") == pytest.approx(0.1, rel=0.05)
