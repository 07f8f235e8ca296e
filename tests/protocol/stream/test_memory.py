"""No packets, however they are numbered, take a relay's tunnels far beyond their share of --memory."""

import tracemalloc

import numpy as np
import pytest

from occnet.datagrams import Datagrams
from occnet.limits import MIN_MEMORY
from occnet.protocol.node import Context
from occnet.protocol.relay.node import Relay
from occnet.wire.data import LinkAssumptions, number
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import hop_seal
from occnet.wire.stream.packets import MAX_SPAN, Lane, TunnelTraits, aperture_for, pack_packets, symbols_of


def packets(tunnel, one_way, combinations, sequence):
    head = Prefix(Kind.STREAM, tunnel, tunnel, one_way=one_way, version=2).pack(keyed=False)
    traits = TunnelTraits(assumptions=LinkAssumptions(1e3, 0.0))
    floor = max(0, combinations[0][0] - MAX_SPAN)
    rows = pack_packets(head, traits, Lane.BULK, floor, combinations, aperture_for(one_way), 4)
    number(rows, sequence)
    hop_seal(None).seal(rows)
    return Datagrams(rows, "upstream")


def far_apart(turn):
    return [((turn + 1) * (MAX_SPAN - 1), 1, symbols_of([bytes(20)])[0])]


def records(turn):
    return [(16 * turn + each, 1, symbols_of([bytes([each]) * 8000])[0]) for each in range(16)]


def repairs_that_mend_nothing(turn):
    return [(16 * turn + each, 0b11, bytes(8000)) for each in range(16)]


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("make", [far_apart, records, repairs_that_mend_nothing])
def test_tunnels_whose_next_hop_is_dead_stay_within_the_memory(make, one_way):
    relay = Relay(
        Context(None, np.random.default_rng(0)), rate=None, expected_loss=None, memory=MIN_MEMORY, timeout=60
    )
    tracemalloc.start()
    for turn in range(4):
        for tunnel in range(1, 65):
            relay.receive(packets(tunnel, one_way, make(turn), 16 * turn), turn / 100)
        relay.transmit(turn / 100)
    taken, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert relay.statistics().packets_received >= 4 * 64
    assert taken < MIN_MEMORY
