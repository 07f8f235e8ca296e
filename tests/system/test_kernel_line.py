import pytest

from occnet.lab.testbed.topology import Topology
from tools.kernel_line import KernelLine, KernelNetwork, Wire

pytestmark = pytest.mark.root


def test_one_way_sends_nothing_upstream_over_kernel_loss(sample, out):
    with KernelLine([Wire(loss=0.2)] * 3) as kernel, kernel.occnet(out) as line:
        line.measure(sample, "--one-way", "--rate=20mbit", "--expect-loss=20%")
        assert [kernel.counters(link)["upstream"] for link in range(3)] == [0, 0, 0]
        assert line.statistics()[-1]["inbound_loss"] == pytest.approx(0.2, abs=0.04)
    assert (out / "sample").read_bytes() == sample.read_bytes()


@pytest.mark.parametrize("flags", [[], ["--no-offload"]], ids=str)
def test_a_narrow_hop_needs_no_flags_and_the_sender_is_told(sample, out, flags):
    with KernelLine([Wire(), Wire(mtu=1280)]) as kernel, kernel.occnet(out, flags) as line:
        assert "--mtu 1280" in line.measure(sample).sender.wait_for("notice")["message"]
        assert not line.measure(sample, "--mtu=1280", "--name=fitted").sender.all("notice")
    assert (out / "sample").read_bytes() == (out / "fitted").read_bytes() == sample.read_bytes()


def test_a_router_only_forwards_and_has_the_queue_that_was_asked_for(sample, out):
    wires = [Wire(1e9, queue=0.02), Wire(burst=3100, limit=7600)]
    with KernelLine(wires) as kernel, kernel.occnet(out, routers=[1]) as line:
        assert len(line.measure(sample).sender.wait_for("done")["hops"]) == 1
        assert "lat 20ms" in kernel.shell(0, "tc qdisc show dev east")
        assert "limit 7600b" in kernel.shell(1, "tc -r qdisc show dev east")
        assert kernel.counters(1)["carried"] > sample.stat().st_size / 1500


def test_each_address_of_a_diamonds_receiver_is_reached_over_its_own_path():
    diamond = Topology.of(dict.fromkeys([("s", "a"), ("s", "b"), ("a", "r"), ("b", "r")], ""))
    with KernelNetwork(diamond, [Wire(50e6, 0.1), Wire(20e6, 0.2)] * 2) as kernel:
        assert kernel.min_cut == pytest.approx(61e6)
        assert "via 10.77.0.2 dev east " in kernel.shell(0, "ip route get 10.77.2.2")
        assert "via 10.77.1.2 dev east1 " in kernel.shell(0, "ip route get 10.77.3.2")
        assert "via 10.77.3.1 dev west1 " in kernel.shell(3, "ip route get 10.77.1.1")
