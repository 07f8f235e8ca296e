import pytest

from tools.kernel_line import KernelLine, Wire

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
