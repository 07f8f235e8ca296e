from types import SimpleNamespace

import numpy as np
import pytest
import trio

from occnet.daemon.driver import Driver
from occnet.datagrams import Datagrams
from occnet.protocol.node import MAX_BATCH, NEVER, TICK, Context


async def step_times(batch_sizes, size=1400):
    """When a node that has so many packets for each step gets its steps."""
    sizes, times = iter(batch_sizes), []
    node = SimpleNamespace(
        context=Context(None, np.random.default_rng(0)),
        transmit=lambda now: [Datagrams(np.zeros((next(sizes), size), np.uint8), "peer")],
        # Due at once after the first step, so that any later rest is the driver's own.
        deadline=lambda: trio.current_time() + TICK if len(times) == 1 else -NEVER,
    )
    driver = Driver()
    await driver.run(node, lambda now: times.append(now) or len(times) == len(batch_sizes), lambda: NEVER)
    driver.close()
    return times


async def test_a_busy_node_gathers_a_batch_between_steps(autojump_clock):
    assert np.diff(await step_times([10] * 5)) == pytest.approx(TICK, rel=0.2)


async def test_a_node_with_more_than_a_batch_to_send_does_not_rest(autojump_clock):
    times = await step_times([10, 10, *[MAX_BATCH] * 5])
    assert times[-1] == times[2]


async def test_a_node_with_a_few_small_packets_does_not_rest(autojump_clock):
    times = await step_times([2] * 5, size=100)
    assert times[-1] == times[1]
