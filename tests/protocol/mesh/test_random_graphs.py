"""Random graphs with loss, outages and restarts: no hang, no wrong byte, and no success that is not true."""

import numpy as np
import pytest

from occnet.coding.code import Code
from occnet.errors import TransferError, UsageError
from occnet.events import Done
from occnet.lab.testbed.topology import Impairment, Link, Topology
from occnet.wire.keys import Key
from tests.protocol.mesh.networks import network, stored_at
from tests.protocol.test_soak import random_link, seeds
from tests.virtual import VirtualNetwork, noise

MOST_NODES = 12
TIMEOUT = 20
PARTS = 4


def random_topology(rng):
    """A tree, and then as many further links as leave it a network that makes sense."""
    nodes = int(rng.integers(3, MOST_NODES + 1))
    names = tuple(f"n{node}" for node in range(nodes))
    pairs = [(node - 1 if rng.random() < 0.4 else int(rng.integers(node)), node) for node in range(1, nodes)]
    for _ in range(rng.integers(2 * nodes)):
        extra = tuple(sorted(map(int, rng.choice(nodes, 2, replace=False))))
        if extra not in pairs:
            try:
                Topology(names, tuple(Link(*pair) for pair in [*pairs, extra]))
            except UsageError:
                continue
            pairs.append(extra)
    return Topology(
        names, tuple(Link(*pair, Impairment(random_link(rng)), random_link(rng)) for pair in pairs)
    )


def reachable(topology, dead_links):
    reached = {0}
    for index, link in sorted(enumerate(topology.links), key=lambda each: each[1].start):
        if link.start in reached and index not in dead_links:
            reached.add(link.end)
    return {topology.names[node] for node in topology.receivers if node in reached}


def run_random_graph(seed):
    """Return whether the transfer had feedback, and whether it arrived everywhere."""
    rng = np.random.default_rng(seed)
    topology = random_topology(rng)
    key = Key(rng.bytes(32), is_endpoint=True) if rng.random() < 0.2 else None
    net = VirtualNetwork(topology, seed=seed, key=key, timeout=TIMEOUT, tick=0.04)
    dead_links = {int(rng.integers(len(net.links)))} if rng.random() < 0.15 else set()
    for index in dead_links:
        net.links[index].outages.append((rng.uniform(-0.3, 1), 1000))
    for _ in range(rng.integers(4)):
        start = rng.uniform(0, 1.5)
        net.links[rng.integers(len(net.links))].outages.append((start, start + rng.uniform(0, 3)))
    for _ in range(rng.integers(3)):
        node, start = int(rng.integers(1, len(topology.names))), rng.uniform(0, 2)
        net.at(start, lambda node=node: net.kill(node))
        net.at(start + rng.uniform(0, 2), lambda node=node: net.restart(node))
    one_way = rng.random() < 0.25
    options = (
        {"one_way": True, "rate": 1e6, "loss": 0.3, "parity": rng.choice([None, 1.5])} if one_way else {}
    )
    code = Code.choose("random", k=64, aperture=32) if rng.random() < 0.05 else None
    transfer = net.send(noise(int(10 ** rng.uniform(0, 5.3)), seed), code=code, symbol_size=400, **options)
    net.run(limit=200, until=None if one_way else lambda: transfer.sender.outcome)

    outcome, stored = transfer.sender.outcome, stored_at(net, transfer)
    everywhere = stored == reachable(topology, ())
    assert isinstance(outcome, Done | TransferError)
    if not one_way:
        assert stored >= reachable(topology, dead_links), outcome
        assert everywhere or not isinstance(outcome, Done)
        assert isinstance(outcome, Done) or reachable(topology, dead_links) != reachable(topology, ()), (
            outcome
        )
        assert {each.address for each in transfer.sender.receivers if each.state == "done"} <= stored
    return not one_way, everywhere


def test_one_path_of_a_branch_may_be_closed_before_the_others():
    assert run_random_graph(22) == (True, True)


def test_a_restarted_receiver_may_first_show_on_another_path():
    assert run_random_graph(5912) == (True, True)


def test_paths_may_all_stop_between_two_reviews():
    net = network("S a R", "S b R")
    fanout = net.send(noise(1000)).sender._fanout
    for path in fanout.paths:
        path.beyond = path.beyond._replace(rate=0.0)
    assert fanout.outlook().rate == 0


@pytest.mark.parametrize("part", range(PARTS))
def test_random_graphs(part, soak):
    results = []
    for seed in seeds(10_000 if soak else 12)[part::PARTS]:
        try:
            results.append(run_random_graph(seed))
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print({outcome: results.count(outcome) for outcome in sorted(set(results))}, "as (feedback, arrived)")
