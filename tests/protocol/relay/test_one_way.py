"""A relay with no return channel, in virtual time."""

import pytest

from occnet.events import Done, Notice
from occnet.limits import MAX_OPEN_TRANSFERS
from occnet.protocol.inbound import table
from occnet.wire.versions import FIRST_VERSION, LATEST_VERSION
from tests.virtual import MIB, VirtualLine, noise

SMALL = {"symbol_size": 200, "rate": 10e6, "one_way": True}


@pytest.mark.parametrize("version", [FIRST_VERSION, LATEST_VERSION])
def test_finished_transfers_give_up_their_places(version, soak, monkeypatch):
    monkeypatch.setattr(table, "MAX_OPEN_TRANSFERS", MAX_OPEN_TRANSFERS if soak else 16)
    line, count = VirtualLine(["loss 5%"] * 2, tick=0.02), 1000 if soak else 48
    for _ in range(count // 8):
        batch = [line.send(noise(600), one_way=True, rate=10e6, loss=0.05, version=version) for _ in range(8)]
        line.run(until=lambda batch=batch: all(transfer.sender.outcome for transfer in batch))
        line.transfers.clear()
    line.run()
    assert len(line.of_kind(2, Done)) == count // 8 * 8
    assert not line.of_kind(1, Notice)


def test_it_sends_as_many_packets_as_the_node_before_it_though_blocks_fall_short():
    line = VirtualLine(["loss 27%"] * 4, timeout=2, tick=0.04)
    line.send(noise(12_000 * 200), loss=0.2, **SMALL)
    line.run()
    offered = [link.offered for link in line.links]
    assert min(offered) > 0.97 * offered[0]
    assert offered[-1] == pytest.approx(offered[1], rel=0.005)


def test_a_block_that_never_became_whole_still_gets_its_tail_and_is_let_go():
    """The first link loses the block's end, so only silence can close it."""
    line = VirtualLine(["", ""], timeout=2, tick=0.01)
    line.links[0].outages.append((0.1, 10))
    line.send(noise(900 * 200), loss=0.2, **SMALL)
    line.run(until=lambda: line.now > 0.13)
    before = line.links[1].offered
    line.run(until=lambda: line.now > 0.5)
    assert line.links[1].offered - before > 20
    assert all(transfer.is_vacant for transfer in line.nodes[1].transfers.values())


def test_a_queue_that_overflows_is_named_in_the_log():
    line = VirtualLine(["", ""], memory=16 * MIB, tick=0.04)
    line.restart(1, rate=1e6)
    transfer = line.send(noise(12 * MIB), one_way=True, rate=200e6, loss=0.0)
    line.run(until=lambda: transfer.sender.outcome)
    assert line.nodes[1].statistics().drops["queue_full"]
    assert any(
        "dropping one-way data" in n.message and "--memory" in n.message for n in line.of_kind(1, Notice)
    )


def test_a_full_table_is_named_in_the_log():
    line = VirtualLine(["", ""], tick=0.04)
    line.restart(1, rate=20e3)  # so that none of them finishes
    for _ in range(MAX_OPEN_TRANSFERS + 5):
        line.send(noise(600), one_way=True, rate=10e6, loss=0.0)
    line.run(until=lambda: line.now > 0.3)
    assert any(f"{MAX_OPEN_TRANSFERS} open transfers" in n.message for n in line.of_kind(1, Notice))
