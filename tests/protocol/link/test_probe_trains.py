import pytest

from occnet.wire.keys import Key
from tests.virtual import MIB, VirtualLine, noise


def lose_a_run(after, length):
    """A tap that counts packets, as `loss gemodel` does, and takes no notice of time."""
    seen = 0

    def tap(batch):
        nonlocal seen
        first, seen = seen, seen + len(batch.rows)
        kept = [index for index in range(len(batch.rows)) if not after <= first + index < after + length]
        return [batch._replace(rows=batch.rows[kept])] if kept else []

    return tap


@pytest.mark.parametrize("link", [0, 1])
@pytest.mark.parametrize(("way", "after"), [("tap", 300), ("tap_back", 20)])
def test_a_run_of_1500_losses_is_worked_off_within_the_timeout(link, way, after):
    line = VirtualLine(["rate 10mbit delay 10ms"] * 2, key=Key.generate(), timeout=5, tick=0.008)
    setattr(line.links[link], way, lose_a_run(after, 1500))
    transfer = line.send(noise(MIB))
    line.run(until=lambda: transfer.sender.outcome)
    assert transfer.received == transfer.data
    assert line.now < 5


def test_a_next_hop_that_has_never_answered_gets_only_short_trains():
    line = VirtualLine(["loss 100%"], timeout=10, tick=0.01)
    transfer = line.send(noise(MIB))
    line.run(until=lambda: transfer.sender.outcome)
    assert line.links[0].offered < 150


@pytest.mark.parametrize("way", ["tap", "tap_back"])
@pytest.mark.parametrize("outage", [(0, 4), (0.3, 6)])
def test_a_link_that_comes_up_in_a_run_of_losses_is_found_soon(way, outage):
    line = VirtualLine(["rate 10mbit delay 10ms"], timeout=15, tick=0.008)
    line.links[0].outages.append(outage)
    line.at(outage[1], lambda: setattr(line.links[0], way, lose_a_run(0, 30)))
    transfer = line.send(noise(MIB))
    line.run(until=lambda: transfer.sender.outcome)
    assert transfer.received == transfer.data
