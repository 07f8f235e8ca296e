import json
import shlex
import sys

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


def python(kernel, node, program):
    return json.loads(kernel.shell(node, shlex.join([sys.executable, "-Sc", program])))


def connect(kernel):
    """Seconds until the far end refuses a TCP connection, or None if it says nothing."""
    program = """
import socket, time
started = time.monotonic()
try:
    socket.create_connection(("10.77.0.2", 9), 0.5)
except ConnectionRefusedError:
    print(time.monotonic() - started)
except TimeoutError:
    print("null")
"""
    return python(kernel, 0, program)


def burst(kernel, count):
    """Send numbered frames of 100 bytes at once. Gives the number and the delay of each one that arrives."""
    program = f"""
import ctypes, json, os, socket, struct, time
sender = socket.socket(type=socket.SOCK_DGRAM)
assert not ctypes.CDLL(None).setns(os.open("/run/netns/{kernel.inside(1)[-1]}", os.O_RDONLY), 0)
receiver = socket.socket(type=socket.SOCK_DGRAM)
receiver.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
receiver.bind(("10.77.0.2", 9))
receiver.settimeout(0.3)
started, arrivals = time.monotonic(), []
for number in range({count}):
    sender.sendto(struct.pack("i54x", number), ("10.77.0.2", 9))
try:
    while True:
        arrivals.append((*struct.unpack("i54x", receiver.recv(99)), time.monotonic() - started))
except TimeoutError:
    print(json.dumps(arrivals))
"""
    return python(kernel, 0, program)


@pytest.mark.parametrize("delay", [None, 0.04])
def test_tcp_sees_a_links_delay_and_its_cuts(delay):
    with KernelLine([Wire(delay=delay)]) as kernel:
        kernel.cut(0)
        assert connect(kernel) is None
        assert kernel.counters(0)["upstream"] == 0
        kernel.mend(0)
        assert connect(kernel) >= 2 * (delay or 0)
        kernel.change(0, Wire(delay=delay), back=Wire(loss=1))
        assert connect(kernel) is None
        assert kernel.counters(0)["upstream"] == 2


def test_a_link_with_delay_has_its_rate_and_its_queue():
    with KernelLine([Wire(8e3, limit=450, delay=0.02)]) as kernel:
        numbers, delays = zip(*burst(kernel, 20), strict=True)
        assert numbers[:5] == (0, 1, 2, 3, 4)
        assert len(numbers) < 8
        assert all(delay >= 0.02 + 0.1 * (index + 1) for index, delay in enumerate(delays))
        overflowed = 20 - len(numbers)
        assert kernel.frames(0)[0] == (20, 2000, overflowed, 100 * overflowed, 0, 0)


@pytest.mark.parametrize(("loss_run", "mean_run"), [(0, 1.25), (5, 5)])
def test_a_link_with_delay_loses_at_random_or_in_runs(loss_run, mean_run):
    with KernelLine([Wire(1e9, 0.2, delay=0.001, loss_run=loss_run)]) as kernel:
        arrived = {number for number, _ in burst(kernel, 9000)}
        counts = kernel.frames(0)[0]
    assert counts.lost == counts.lost_bytes / 100 == 9000 - len(arrived)
    assert counts.lost / 9000 == pytest.approx(0.2, abs=0.06)
    runs = sum(number + 1 not in arrived for number in arrived)
    assert counts.lost / runs == pytest.approx(mean_run, rel=0.25)
