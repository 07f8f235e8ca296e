"""What a node says and does when its own kernel will not pass its packets on."""

import signal

import pytest

from occnet.lab.testbed.line import Daemon, Line, write_noise
from occnet.lab.testbed.topology import Topology
from tests.system.helpers import MIB, ONE_WAY, wait_until
from tools.kernel_line import KernelLine, KernelNetwork, Wire


def firewall(match=""):
    return f"""nft 'add table ip wall; add chain ip wall out {{ type filter hook output priority 0; }}
        add rule ip wall out meta l4proto udp {match} drop'"""


def said(daemon):
    return "\n".join(event["message"] for event in daemon.all("notice"))


@pytest.mark.root
@pytest.mark.parametrize(
    ("script", "flags", "cause"),
    [
        ("ip link set east down", [], "network is unreachable"),
        (firewall(), [], "firewall"),
        (firewall("numgen inc mod 10 lt 6"), ["--no-offload"], "firewall"),
        (firewall("quota over 600 kbytes"), [], "firewall"),
        ("tc qdisc replace dev east root tbf rate 2mbit burst 9000 limit 30000", [], "queue is full"),
        ("ip address add 10.78.0.1/24 dev east", ["--to=10.78.0.2:9000"], "ARP"),
        ("true", ["--to=[fe80::1]:9000"], "link-local"),
        ("true", ["--to=10.77.0.2:9000@absent0"], "no such interface"),
    ],
    ids=["down", "all", "most", "the end", "queue", "arp", "zone", "interface"],
)
def test_a_one_way_sender_fails_if_too_little_left_the_machine(tmp_path, script, flags, cause):
    with KernelLine([Wire()]) as kernel:
        kernel.shell(0, script)
        source = write_noise(tmp_path / "sample", MIB)
        sender = Daemon(["send", source, "--to=10.77.0.2:9000", *ONE_WAY, *flags], kernel.inside(0))
        assert sender.wait() == 1
    assert cause in sender.wait_for("failed")["reason"]
    assert not sender.all("done")


@pytest.mark.root
def test_refusals_within_the_expected_loss_are_logged_and_do_no_harm(sample, out):
    with KernelLine([Wire()]) as kernel, kernel.occnet(out, ["--no-offload"]) as line:
        kernel.shell(0, firewall("numgen inc mod 400 lt 4"))
        assert "firewall" in said(line.measure(sample, *ONE_WAY).sender)


@pytest.mark.root
def test_an_endless_pipe_ends_when_nothing_gets_out():
    with KernelLine([Wire()]) as kernel, open("/dev/urandom", "rb") as endless:
        kernel.shell(0, firewall())
        arguments = ["send", "-", "--to=10.77.0.2:9000", "--timeout=1s", *ONE_WAY]
        sender = Daemon(arguments, kernel.inside(0), endless)
        try:
            assert "nothing could be sent for 1 s" in sender.wait_for("failed")["reason"]
        finally:
            sender.kill()


@pytest.mark.root
def test_a_relay_logs_what_its_kernel_refuses(sample, out):
    with KernelLine([Wire()] * 2) as kernel, kernel.occnet(out) as line:
        kernel.shell(1, firewall())
        line.send(sample, *ONE_WAY)
        wait_until(lambda: "dropping one-way data for 10.77.1.2:9000: a firewall" in said(line.nodes[1]))


def test_a_node_logs_that_its_receive_buffer_overflowed(tmp_path):
    with Line([""], None) as line:
        line.receiver.process.send_signal(signal.SIGSTOP)
        source = write_noise(tmp_path / "sample", 24 * MIB)
        line.send(source, "--one-way", "--rate=500mbit", "--expect-loss=0%").wait()
        line.receiver.process.send_signal(signal.SIGCONT)
        wait_until(lambda: "net.core.rmem_max" in said(line.receiver))


@pytest.mark.root
def test_a_path_keeps_to_its_interface_whatever_the_routes_prefer(sample, out):
    diamond = Topology.of(dict.fromkeys([("s", "a"), ("s", "b"), ("a", "r"), ("b", "r")], ""))
    with KernelNetwork(diamond, [Wire()] * 4) as kernel:
        kernel.shell(0, "ip route add 10.77.2.0/24 via 10.77.1.2 dev east1 metric 10")
        receiver = Daemon(["recv", "--listen=0.0.0.0:9000", "--insecure", "--out", out], kernel.inside(3))
        try:
            receiver.wait_for("listening")
            assert Daemon(["send", sample, "--to=10.77.2.2:9000@east1"], kernel.inside(0)).wait() == 0
        finally:
            receiver.stop()
        assert kernel.counters(0)["offered"] < 20  # ICMP about reports that came too late
        assert kernel.counters(1)["offered"] > 2000


@pytest.mark.root
@pytest.mark.parametrize(("parity", "status"), [("3%", 1), ("130%", 0)])
def test_parity_may_cover_a_path_whose_interface_is_absent(tmp_path, out, parity, status):
    with KernelLine([Wire()]) as kernel, kernel.occnet(out) as line:
        paths = "--to=10.77.0.2:9000@east,10.77.0.2:9000@absent0"
        sender = line.send(write_noise(tmp_path / "sample", MIB), *ONE_WAY, paths, f"--parity={parity}")
        assert sender.wait() == status
        if not status:
            line.receiver.wait_for("done")
