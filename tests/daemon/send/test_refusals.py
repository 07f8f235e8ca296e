import numpy as np
import pytest

from occnet.daemon.net.downlink import SendCounts
from occnet.daemon.send.refusals import RefusalGauge
from occnet.protocol.node import NEVER
from occnet.protocol.sender.protection import Protection


def gauge_for(tallies, parity=0.03, loss=0.0, outage=0, rounds=1):
    protection = Protection(4096, 1, parity, generation=50_000 if parity else 0)
    return RefusalGauge(tallies, protection, loss, outage, rounds)


def is_mendable(*paths, **assumptions):
    """Each path is given as whether each of its packets was refused."""
    tallies = [SendCounts("path") for _ in paths]
    gauge = gauge_for(tallies, **assumptions)
    for start in range(0, len(paths[0]), 20):
        for tally, path in zip(tallies, paths, strict=True):
            step = path[start : start + 20]
            tally.offered, tally.refused = tally.offered + len(step), tally.refused + int(step.sum())
        gauge.update(start)
    return gauge.is_mendable()


def runs(total, length, *starts):
    refused = np.zeros(total, np.bool_)
    for start in starts:
        refused[start : start + length] = True
    return refused


def scattered(share):
    return np.random.default_rng(0).random(40_000) < share


@pytest.mark.parametrize(
    ("refused", "assumptions", "mendable"),
    [
        (runs(40_000, 0), {"parity": None}, True),
        (runs(40_000, 1, 7), {"parity": None}, False),
        (runs(12, 12, 0), {"parity": 4.0, "loss": 0.9, "outage": 1000, "rounds": 3}, False),
        (runs(40_000, 800, 9000), {"loss": 0.2}, True),
        (runs(40_000, 4000, 9000), {"loss": 0.2}, False),
        (runs(40_000, 4000, 36_000), {"loss": 0.2}, False),
        (runs(40_000, 800, 9000, 30_000), {}, False),
        (runs(400_000, 500, 9000, 100_000, 200_000), {}, True),
        (runs(400_000, 4000, 9000), {}, False),
        (runs(40_000, 4000, 9000), {"parity": None, "outage": 4500}, True),
        (runs(4000, 3000, 0), {"parity": None, "outage": 4500}, False),
        (runs(40_000, 12_000, 9000), {"rounds": 2}, True),
        (runs(40_000, 2000, 9000, 29_000), {"rounds": 2}, False),
        (scattered(0.1), {"loss": 0.1}, True),
        (scattered(0.2), {"loss": 0.1}, False),
    ],
)
def test_refusals_are_forgiven_only_where_the_redundancy_covers_them(refused, assumptions, mendable):
    assert is_mendable(refused, **assumptions) == mendable


@pytest.mark.parametrize(("parity", "mendable"), [(0.9, False), (1.1, True)])
def test_enough_parity_covers_a_path_that_is_down(parity, mendable):
    assert is_mendable(runs(9000, 0), runs(9000, 9000, 0), parity=parity, loss=0.1) == mendable


def test_what_befell_an_earlier_transfer_does_not_count():
    tally = SendCounts("path", offered=1000, refused=1000)
    gauge = gauge_for([tally])
    tally.offered += 10
    assert gauge.is_mendable()


def test_the_gauge_knows_since_when_nothing_has_got_out():
    gauge, since = gauge_for([tally := SendCounts("path")]), []
    for now, (offered, refused) in enumerate([(5, 0), (0, 0), (5, 5), (0, 0), (5, 5), (5, 4)]):
        tally.offered, tally.refused = tally.offered + offered, tally.refused + refused
        gauge.update(now)
        since.append(gauge.refusing_since)
    assert since == [NEVER, NEVER, 2, 2, 2, NEVER]
