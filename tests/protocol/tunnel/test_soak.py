"""Random tunnels in random trouble: nothing arrives wrong or twice, nothing hangs, and no memory stays lent.

`--soak` runs 2,000. Each part is a test of its own, so `-k` or xdist can share them out.
"""

from collections import Counter

import numpy as np
import pytest

from occnet.limits import DEFAULT_MEMORY
from occnet.protocol.tunnel.budget import Budget
from tests.protocol.test_soak import random_link
from tests.protocol.tunnel.chain import KEY, Chain, Talker

PARTS = 8
TIMEOUT = 30


class Server(Talker):
    """Echoes, and keeps what it has read."""

    def __init__(self, connection):
        super().__init__(connection, echoes=True)

    def write(self, data):
        self.received += data
        super().write(data)


def make_trouble(chain, rng, seen):
    kind = rng.choice(["none", "restart", "outage", "new address"])
    if kind == "restart":
        kind = name = rng.choice(list(chain.nodes)[1:])
        if name == "exit":
            chain.journal = chain.exit.journal  # which is on the disk
            chain.talkers = [each for each in chain.talkers if each not in chain.served]
        chain.kill(name)
        chain.wait(rng.uniform(0, 2))
        chain.start(name)
    elif kind == "outage":
        (link := rng.choice(chain.links)).cut()
        chain.wait(rng.uniform(0, 3))
        link.cut(False)
    elif kind == "new address":
        rng.choice(chain.links).rebind()
    seen.add(str(kind))


def run_connections(chain, rng, seen):
    sent = {}
    for number in range(3):
        data = bytes([number]) + rng.bytes(rng.choice([0, 2000, 40_000]))
        sent[chain.connect(data, ends=True)] = data
        chain.wait(rng.exponential(0.2))
        make_trouble(chain, rng, seen)
    chain.run(lambda: all(talker.outcome for talker in sent), limit=120)
    chain.wait(20 * chain.one_way)  # its clients are done before the exit has heard of them
    chain.run(lambda: not chain.talkers, limit=120)
    requests, served = list(sent.values()), [each for each in chain.served if each.received]
    assert len({each.received[0] for each in served}) == len(served), "a request came twice"
    for each in served:
        request = requests[each.received[0]]
        assert request == each.received if each.outcome == "ended" else request.startswith(each.received)
    for talker, data in sent.items() if not chain.one_way else ():
        assert data.startswith(talker.received)
        assert talker.received == data if talker.outcome == "ended" else "exit" in seen


def run_datagrams(chain, rng, seen):
    sent, chain.echoes_datagrams = [], True
    for _ in range(3):
        for _ in range(8):
            sent.append(bytes([len(sent)]) + rng.bytes(rng.choice([0, 200, 3000])))
            chain.send(sent[-1])
            chain.wait(rng.exponential(0.02))
        make_trouble(chain, rng, seen)
    last = chain.at_exit if chain.one_way else chain.at_entry
    while not any(data[0] >= 24 for *_, data in last):
        assert len(sent) < 24 + 60, "the tunnel has not come back"
        sent.append(bytes([len(sent)]))
        chain.send(sent[-1])
        chain.wait(1)
    for arrived in (chain.at_exit, chain.at_entry):
        numbers = [data[0] for *_, data in arrived]
        assert all(data == sent[data[0]] for *_, data in arrived)
        assert len(set(numbers)) == len(numbers), "a datagram came twice"
        assert not chain.latency or numbers == sorted(numbers)


def run_random_tunnel(seed):
    rng = np.random.default_rng(seed)
    count, udp, one_way = rng.integers(1, 5), rng.random() < 0.35, rng.random() < 0.2
    forward, back = ([random_link(rng) for _ in range(count)] for _ in range(2))
    chain = Chain(
        forward,
        back=back,
        udp=udp,
        latency=rng.choice([None, 0.3, 2.0]) if udp else None,
        key=KEY if rng.random() < 0.5 else None,
        seed=seed,
        timeout=TIMEOUT,
        serve=Server,
        step=0.02,
        **({"one_way": True, "rate": 1e6, "loss": 0.3} if one_way else {}),
    )
    (run_datagrams if udp else run_connections)(chain, rng, set())
    for end in (chain.entry, chain.exit):
        end.stop("the test is over", chain.now)
        assert vars(end.budget) == vars(Budget(DEFAULT_MEMORY))
    return "udp" if udp else "tcp", "one-way" if one_way else "feedback"


@pytest.mark.parametrize("part", range(PARTS))
def test_random_tunnels(part, soak):
    kinds = Counter()
    for seed in range(part, 2000 if soak else 2 * PARTS, PARTS):
        try:
            kinds[run_random_tunnel(seed)] += 1
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(dict(kinds))
