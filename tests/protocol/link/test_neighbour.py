"""How a link behaves in trouble, whatever it carries and in either direction."""

import numpy as np
import pytest

from occnet.datagrams import Datagrams
from occnet.wire.keys import Key
from tests.protocol.link.traffic import cut, every_kind, lose_a_run, mend
from tests.virtual import MIB, VirtualLine, noise

LINK = "rate 10mbit delay 10ms"


@every_kind
@pytest.mark.parametrize("link", [0, 1])
@pytest.mark.parametrize(("way", "after"), [("data", 300), ("reports", 20)])
def test_a_run_of_1500_losses_is_worked_off_within_the_timeout(kind, link, way, after):
    traffic = kind([LINK] * 2, timeout=5)
    traffic.tap(link, way, lose_a_run(after, 1500))
    traffic.run(lambda: traffic.has_arrived, limit=5)


def test_a_next_hop_that_has_never_answered_gets_no_trains():
    line = VirtualLine(["loss 100%"], timeout=10, tick=0.01)
    transfer = line.send(noise(MIB))
    line.run(until=lambda: transfer.sender.outcome)
    assert line.links[0].offered < 150


@every_kind
@pytest.mark.parametrize("way", ["data", "reports"])
@pytest.mark.parametrize("outage", [(0, 4), (0.3, 6)])
def test_a_link_that_comes_up_in_a_run_of_losses_is_found_soon(kind, way, outage):
    traffic = kind([LINK], size=MIB // 2, timeout=15)
    traffic.wait(outage[0]) if outage[0] else None
    cut(traffic, 0)
    traffic.wait(outage[1] - outage[0])
    mend(traffic, 0)
    traffic.tap(0, way, lose_a_run(0, 30))
    traffic.run(lambda: traffic.has_arrived, limit=15 - outage[1])


@every_kind
@pytest.mark.parametrize(("outage", "within"), [(8, 0.25), (40, 1.0)])
def test_a_link_that_comes_back_is_found_in_a_small_share_of_its_outage(kind, outage, within):
    traffic, passed = kind([LINK]), []
    traffic.wait(0.4)
    cut(traffic, 0)
    traffic.wait(outage)
    mend(traffic, 0)
    traffic.tap(0, "data", lambda batch: passed.append(batch.rows.shape[1]) or [batch])
    traffic.run(lambda: max(passed, default=0) > 1000, limit=within)


@every_kind
def test_a_long_outage_costs_under_a_kilobit_a_second(kind):
    traffic = kind([LINK], timeout=3600)
    traffic.wait(0.4)
    cut(traffic, 0)
    traffic.wait(200)
    lost = cut(traffic, 0)
    traffic.tap(0, "reports", lambda batch: [])
    traffic.wait(100)
    assert 0 < sum(lost) / 100 < 1000


@every_kind
def test_reports_keep_to_a_thin_return_path(kind):
    traffic = kind(["rate 10mbit delay 20ms loss 2%"], back=["rate 32kbit delay 20ms"], size=5 * MIB)
    traffic.run(lambda: traffic.has_arrived, limit=8 * 5 * MIB / (0.55 * 10e6))


@every_kind
def test_one_damaged_packet_and_an_outage_are_no_other_key(kind):
    traffic, seen = kind([LINK], size=100_000), []

    def damage_the_first(batch):
        seen.append(rows := batch.rows[:1].copy())
        rows[0, -1] ^= 1
        return [batch._replace(rows=rows)] if len(seen) == 1 else []

    way = "reports" if kind.__name__ == "Download" else "data"
    traffic.tap(0, way, damage_the_first)
    traffic.wait(5)
    assert not traffic.failure
    mend(traffic, 0)
    traffic.run(lambda: traffic.has_arrived, limit=8)


@every_kind
@pytest.mark.parametrize("loss", ["", "loss 20%"])
def test_another_key_is_named_within_three_seconds(kind, loss):
    traffic = kind([f"{LINK} {loss}"])
    traffic.change_key(Key.generate())
    traffic.run(lambda: traffic.failure, limit=3.3)
    assert "has another key" in traffic.failure


@every_kind
@pytest.mark.parametrize("is_authentic", [False, True])
def test_only_authentic_fragments_narrow_a_link(kind, is_authentic):
    traffic, rng = kind([LINK], size=2 * MIB), np.random.default_rng(0)
    node = traffic.rig.nodes[
        1 if kind.__name__ == "File" else "entry" if kind.__name__ == "Download" else "exit"
    ]
    receive, sizes = node.receive, []

    def receive_in_fragments(batch, now):
        junk = batch.rows.copy()
        junk[:, 30:] = rng.integers(256, size=junk[:, 30:].shape)
        receive(Datagrams(junk, batch.peer, unfragmented=548), now)
        receive(batch._replace(unfragmented=548 * (is_authentic and batch.rows.shape[1] > 548)), now)

    node.receive = receive_in_fragments
    traffic.tap(0, "data", lambda batch: sizes.extend([batch.rows.shape[1]] * len(batch.rows)) or [batch])
    traffic.run(lambda: traffic.has_arrived, limit=5)
    assert (np.median(sizes[-200:]) <= 548) == is_authentic
