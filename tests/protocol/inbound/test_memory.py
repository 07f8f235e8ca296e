"""One-way transfers that fail must not take a receiver past --memory, or starve one that is well."""

import tracemalloc

import pytest

from occnet.coding.code import Code
from occnet.events import Done, Failed
from occnet.wire.versions import FIRST_VERSION, LATEST_VERSION
from tests.virtual import MIB, VirtualLine, noise

MEMORY = 16 * MIB
each_version = pytest.mark.parametrize("version", [FIRST_VERSION, LATEST_VERSION])


@each_version
def test_transfers_that_lack_their_first_block_stay_within_the_memory(version):
    line, data = VirtualLine([""], memory=MEMORY, timeout=1, tick=0.04), noise(24 * MIB)
    line.links[0].outages.append((0, 0.1))
    transfers = [line.send(data, one_way=True, rate=200e6, loss=0.0, version=version) for _ in range(4)]
    tracemalloc.start()
    try:
        line.run(until=lambda: all(transfer.sender.outcome for transfer in transfers))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert line.receiver.statistics().packets_innovative > 3 * len(data) // 1500
    assert held < 1.5 * MEMORY


@each_version
def test_dead_blocks_make_way_for_a_healthy_transfer(version):
    line = VirtualLine(["loss 15%"], memory=MEMORY, timeout=5, tick=0.04)
    options = {"one_way": True, "rate": 100e6, "version": version}
    failing = line.send(noise(48 * MIB), loss=0.0, **options)
    line.run(until=lambda: line.now > 2)
    healthy = line.send(noise(12 * MIB, 1), loss=0.15, **options)
    line.run()
    assert (healthy.received, failing.received) == (healthy.data, None)
    assert len(line.of_kind(1, Done)) == 1


def test_a_failure_for_lack_of_memory_does_not_blame_the_links():
    line = VirtualLine([""], memory=MEMORY, timeout=1, tick=0.04)
    for seed in range(4):
        line.send(noise(6 * MIB, seed), one_way=True, rate=200e6, loss=0.0, code=Code.choose(k=4096))
    line.run()
    failures = line.of_kind(1, Failed)
    assert failures
    assert all("--memory was full" in each.reason and not each.needed_parity for each in failures)
