import pytest

from occnet.events import Done, Notice
from occnet.lab.testbed.topology import Topology
from occnet.wire.keys import Key
from tests.virtual import MIB, VirtualLine, VirtualNetwork, noise

LINK = "loss 5% rate 4mbit delay 10ms"


class Layered:
    """A node behind its sizing layer, as the driver runs it."""

    def __init__(self, node):
        self.node, self.context, self.layer = node, node.context, node.context.sizing

    def receive(self, batch, now):
        for whole in self.layer.receive(batch, now):
            self.node.receive(whole, now)

    def transmit(self, now):
        return self.layer.transmit(self.node.transmit(now), now)

    def deadline(self):
        return min(self.node.deadline(), self.layer.deadline())


def narrow(network, index, limit):
    """Have a link drop larger datagrams both ways. Returns a list of the sizes that it passes downstream."""
    link, sizes = network.links[index], []

    def tap(batch):
        fits = batch.rows.shape[1] <= limit
        sizes.extend([batch.rows.shape[1]] * len(batch.rows) * fits)
        return [batch] * fits

    link.tap, link.tap_back = tap, lambda batch: [batch] * (batch.rows.shape[1] <= limit)
    return sizes


@pytest.fixture(autouse=True)
def _with_layers(monkeypatch):
    step = VirtualNetwork._step_node
    monkeypatch.setattr(
        VirtualNetwork,
        "_step_node",
        lambda self, index, node, *rest, **more: step(self, index, Layered(node), *rest, **more),
    )
    monkeypatch.setattr(VirtualNetwork, "_next_time", lambda self: self.now)


def finish(network, transfer, limit=60):
    network.run(limit, until=lambda: transfer.sender.outcome)
    assert isinstance(transfer.sender.outcome, Done)
    assert transfer.received == transfer.data


@pytest.mark.parametrize(("index", "limit"), [(0, 1252), (1, 548)])
def test_a_narrow_link_anywhere_is_found_and_the_symbols_come_to_fit_it(index, limit):
    line = VirtualLine([LINK] * 2, ["delay 10ms"] * 2, tick=0.008)
    sizes = narrow(line, index, limit)
    finish(line, transfer := line.send(noise(3 * MIB), symbol_size=1408))
    assert limit - 8 < sorted(sizes[-400:])[200] <= limit
    assert transfer.goodput > 0.7 * 3.8e6
    (notice,) = line.of_kind(0, Notice)
    assert f"link {index + 1} " in notice.message


def test_a_path_that_narrows_in_mid_transfer_costs_little():
    line = VirtualLine([LINK] * 2, ["delay 10ms"] * 2, key=Key(bytes(32), is_endpoint=True))
    line.at(2.0, lambda: narrow(line, 1, 1252))
    finish(line, transfer := line.send(noise(3 * MIB), symbol_size=1400))
    assert transfer.goodput > 0.65 * 3.8e6


@pytest.mark.parametrize("size", [1000, 20_000])
@pytest.mark.parametrize("version", [1, 2])
def test_a_small_file_crosses_too(size, version):
    line = VirtualLine(["loss 20% delay 20ms"] * 2, ["loss 20% delay 20ms"] * 2)
    narrow(line, 1, 1252)
    finish(line, line.send(noise(size), version=version), limit=8)


def test_paths_may_differ_in_what_they_carry():
    diamond = Topology.of(dict.fromkeys([("s", "a"), ("s", "b"), ("a", "r"), ("b", "r")], LINK))
    network = VirtualNetwork(diamond)
    sizes = narrow(network, 3, 1252)
    finish(network, transfer := network.send(noise(2 * MIB)))
    assert sum(sizes) > 0.3 * 2 * MIB
    assert transfer.goodput > 1.1 * 3.8e6


def test_a_wide_lossy_line_keeps_its_symbols():
    line = VirtualLine(["loss 50% rate 2mbit delay 10ms"] * 2, ["loss 30% delay 10ms"] * 2)
    sizes = narrow(line, 1, 1472)
    finish(line, line.send(noise(MIB // 4)))
    assert {size for size in sizes if size > 300} == {1468}
