"""Random lines: every transfer ends with the right bytes or a clear failure, and none hangs.

`SEEDS=20000 pytest --soak` runs the seeds below 20,000, and `SEEDS=1:20000:2` every other one from 1 on.
"""

import os

import numpy as np
import pytest

from occnet.coding.code import Code
from occnet.errors import TransferError
from occnet.events import Done, Failed
from occnet.wire.keys import Key
from tests.virtual import VirtualLine, noise

TIMEOUT = 15
FINE_LINES = 1000  # the rest have longer steps and smaller files, so that the soak ends within an hour


def seeds(count):
    """So many from 0 on, unless the environment names others, as the arguments of `range`."""
    return range(*map(int, os.environ.get("SEEDS", str(count)).split(":")))


def random_link(rng):
    clauses = [
        rng.choice(["", f"loss {rng.uniform(0, 30):.1f}%", f"loss gemodel {rng.uniform(0.2, 2):.2f}% 15%"]),
        rng.choice(["", f"delay {rng.integers(1, 200)}ms", "delay 40ms 30ms", "delay 30ms reorder 20%"]),
        rng.choice(["", f"rate {rng.integers(1, 30)}mbit limit {rng.integers(100, 1000)}"]),
        rng.choice(["", "", "duplicate 5%", "corrupt 3%"]),
    ]
    return " ".join(clauses)


def run_random_line(seed):
    """Return whether the transfer had feedback, and whether it arrived."""
    rng = np.random.default_rng(seed)
    links = int(rng.integers(1, 6))
    forward, back = ([random_link(rng) for _ in range(links)] for _ in range(2))
    key = Key(rng.bytes(32), is_endpoint=True) if rng.random() < 0.3 else None
    tick, most = (0.02, 5.7) if seed < FINE_LINES else (0.05, 5.0)
    line = VirtualLine(forward, back, seed=seed, key=key, timeout=TIMEOUT, tick=tick)
    fatal = rng.random() < 0.05
    for _ in range(rng.integers(3) + fatal):
        start = rng.uniform(0, 1)
        line.links[rng.integers(links)].outages.append(
            (start, start + (1000 if fatal else rng.uniform(0, 3)))
        )
    for _ in range(rng.integers(3) if links > 1 else 0):
        index, start = int(rng.integers(1, links)), rng.uniform(0, 1.5)
        line.at(start, lambda index=index: line.kill(index))
        line.at(start + rng.uniform(0, 2), lambda index=index: line.restart(index))
    one_way = rng.random() < 0.3
    options = {"one_way": True, "rate": 1e6, "loss": 0.3, "outage": rng.choice([0, 1.0])} if one_way else {}
    code = Code.choose("random", k=128, aperture=32) if rng.random() < 0.15 else None
    transfer = line.send(noise(int(10 ** rng.uniform(0, most)), seed), code=code, symbol_size=400, **options)
    line.run(limit=400)

    outcome = transfer.sender.outcome
    assert transfer.received in (None, transfer.data)
    assert isinstance(outcome, Done | TransferError)
    if one_way:
        heard = line.receiver.statistics().packets_received
        assert transfer.received is not None or line.of_kind(links, Failed) or not heard
    else:
        assert isinstance(outcome, Done) or fatal, outcome
        assert transfer.received is not None or not isinstance(outcome, Done)
    return not one_way, transfer.received is not None


@pytest.mark.parametrize("part", range(4))
def test_random_lines(part, soak):
    results = []
    for seed in seeds(100_000 if soak else 16)[part::4]:
        try:
            results.append(run_random_line(seed))
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print({outcome: results.count(outcome) for outcome in sorted(set(results))}, "as (feedback, arrived)")
