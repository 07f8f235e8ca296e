"""A node's tempo on a machine that has too few processors."""

import numpy as np
import pytest

from occnet.daemon.tempo import Tempo
from occnet.datagrams import Datagrams
from occnet.protocol.node import LONGEST_TICK, MAX_BATCH, NEVER
from occnet.wire.header import Kind, Prefix

COST = 0.001


def tick_after_a_while(late_by, kind=Kind.DATA, packet_rate=2000):
    now = used = previous = 0.0
    tempo = Tempo(lambda: used)
    head = np.frombuffer(Prefix(kind, 1, 2, version=2).pack(keyed=False).ljust(600), np.uint8)
    for _ in range(150):
        tempo.begin_step(now)
        tempo.note(Datagrams(np.tile(head, (1 + int(packet_rate * (now - previous)), 1)), "upstream"))
        previous, now, used = now, now + COST, used + COST
        now = max(now, tempo.end_step(now, MAX_BATCH, NEVER) or now) + late_by
    return tempo.tick


def test_a_node_that_is_kept_waiting_takes_longer_ticks():
    assert tick_after_a_while(0.0005) < LONGEST_TICK < 0.05 < tick_after_a_while(0.008) <= 0.06


@pytest.mark.parametrize(
    "traffic", [{"kind": Kind.STREAM}, {"packet_rate": 60_000}], ids=["a tunnel", "large batches"]
)
def test_unless_that_would_cost_delay_or_save_nothing(traffic):
    assert tick_after_a_while(0.008, **traffic) <= LONGEST_TICK
