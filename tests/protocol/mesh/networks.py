"""Small networks in virtual time, and what the tests ask of them."""

from itertools import pairwise

import pytest

from occnet.events import Done, Notice
from occnet.lab.testbed.topology import Topology
from occnet.wire.keys import Key
from tests.virtual import SYMBOL_SIZE, VirtualNetwork

KEY = Key(bytes(range(32)), is_endpoint=True)
# Of a frame, what is symbol.
EFFICIENCY = SYMBOL_SIZE / (SYMBOL_SIZE + 102)

SOAK = pytest.mark.long


def first_then_soak(first, *others):
    """Cases for `parametrize`, of which an ordinary run takes only the first."""
    return [first, *(pytest.param(other, marks=SOAK) for other in others)]


def network(*ways, tick=0.025, **options):
    """A way is names with spaces between. It may come with a netem spec for its links, or one for each."""
    links = {}
    for way in ways:
        names, specs = (way, "") if isinstance(way, str) else way
        pairs = list(pairwise(names.split()))
        links |= zip(pairs, [specs] * len(pairs) if isinstance(specs, str) else specs, strict=True)
    return VirtualNetwork(Topology.of(links), tick=tick, **options)


def run_to_delivery(net, transfer):
    """Until the sender has finished, which must be with the right bytes at every receiver."""
    net.run(until=lambda: transfer.sender.outcome)
    assert isinstance(transfer.sender.outcome, Done), transfer.sender.outcome
    if not transfer.sender.outcome.confirmed:
        net.run(until=lambda: len(transfer.copies) == len(net.topology.receivers), limit=net.now + 20)
    assert stored_at(net, transfer) == {net.topology.names[node] for node in net.topology.receivers}
    return transfer.sender.outcome


def stored_at(net, transfer):
    assert all(data == transfer.data for data, _ in transfer.copies.values())
    return {net.topology.names[node] for node in transfer.copies}


def seconds_at(net, transfer, name):
    return transfer.copies[net.node(name)][1] - transfer.started


def notices(net, name="S"):
    return "\n".join(event.message for event in net.of_kind(net.node(name), Notice))


def results(transfer):
    return {receiver.address: receiver.state for receiver in transfer.sender.receivers}
