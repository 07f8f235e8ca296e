"""Junk under ever new prefixes makes little work, and keeps no neighbour out."""

import numpy as np
import pytest

from occnet.datagrams import Datagrams
from occnet.wire.header import Kind, Prefix
from occnet.wire.keys import Key
from tests.virtual import VirtualLine, noise


def junk(kind, count, rng):
    head = np.frombuffer(Prefix(kind, 0, 0, version=2).pack(keyed=True)[:4], np.uint8)
    rows = rng.integers(256, size=(count, 64), dtype=np.uint8)
    rows[:, :4] = head
    return rows


@pytest.mark.parametrize("kind", [Kind.DATA, Kind.SIZING])
def test_few_keys_are_derived_for_junk(kind, monkeypatch):
    relay, rng, derived = VirtualLine(["", ""], key=Key.generate()).nodes[1], np.random.default_rng(0), []
    derive = Key.derive
    monkeypatch.setattr(Key, "derive", lambda *arguments: derived.append(1) or derive(*arguments))
    for step in range(100):
        for batch in relay.context.sizing.receive(Datagrams(junk(kind, 100, rng), "stranger"), step / 100):
            relay.receive(batch, step / 100)
    assert 100 < len(derived) < 500
    assert sum(relay.statistics().drops.values()) == 100 * 100


def test_a_neighbour_begins_a_transfer_in_a_flood():
    line, rng = VirtualLine(["", ""], key=Key.generate(), tick=0.01), np.random.default_rng(0)
    line.send(noise(1000))
    line.run()
    step = line.step
    line.step = lambda: (line.deliver(2, Datagrams(junk(Kind.DATA, 300, rng), "stranger")), step())
    transfer = line.send(noise(100_000))
    line.run(limit=line.now + 0.5, until=lambda: transfer.received)
    assert line.receiver.statistics().drops["unchecked"]
