"""ssh, iperf3 and ffmpeg through a tunnel with keys, on kernel links with loss and delay."""

import json

import pytest

from occnet.lab.testbed.line import write_noise
from tests.system.test_tunnels import needs
from tools.bench.contenders import await_listener
from tools.bench.tunnels.line import TunnelLine
from tools.bench.tunnels.real_programs import (
    HOME,
    SSH_PORT,
    SSHD,
    VIDEO_PORT,
    damaged_frames,
    run,
    start_sshd,
)
from tools.kernel_line import KernelLine, Wire

pytestmark = pytest.mark.root

IPERF_PORT = 5201


@pytest.fixture
def kernel():
    with KernelLine([Wire(20e6, 0.02, delay=0.01)] * 2) as line:
        yield line


@needs("ssh", "scp", "rsync", SSHD)
def test_ssh_scp_rsync_and_a_way_back_to_the_entrys_machine(kernel, tmp_path):
    sample, options = write_noise(tmp_path / "sample", 1_000_000), start_sshd(kernel, 2, tmp_path)
    with TunnelLine(kernel, tmp_path, f"tcp:{HOME}:{SSH_PORT}") as line:
        near, far = kernel.inside(0), [*options, f"-oPort={line.port}"]
        assert run(*near, "ssh", *far, HOME, "tr a-z A-Z", given=b"hello") == b"HELLO"
        run(*near, "scp", *far, sample, f"{HOME}:{tmp_path}/there")
        run(*near, "rsync", "-e", " ".join(["ssh", *far]), f"{HOME}:{tmp_path}/there", tmp_path / "back")
        assert (tmp_path / "back").read_bytes() == sample.read_bytes()

        start_sshd(kernel, 0, tmp_path)
        kernel.spawn(0, "ssh", *far, "-N", "-R", f"2200:{HOME}:{SSH_PORT}", HOME)
        await_listener(kernel, 2, 2200)
        assert b"10.77.0.1" in run(*kernel.inside(2), "ssh", *options, "-p2200", HOME, "ip address")


@needs("iperf3")
def test_iperf3_in_both_directions_at_once(kernel, tmp_path):
    """It tells its connections apart by their order, and hangs if they are swapped."""
    with TunnelLine(kernel, tmp_path, f"tcp:{HOME}:{IPERF_PORT}") as line:
        for _ in range(3):
            server = kernel.spawn(2, "iperf3", "--server", "--one-off")
            await_listener(kernel, 2, IPERF_PORT)
            client = ["iperf3", "-Jc", HOME, "-p", line.port, "--bidir", "--parallel=3", "--time=1"]
            streams = json.loads(run(*kernel.inside(0), *client, timeout=30))["end"]["streams"]
            assert len(streams) == 6
            assert all(stream["receiver"]["bytes"] for stream in streams)
            server.wait(30)


@needs("ffmpeg")
@pytest.mark.parametrize(
    "mode", [[], ["--one-way", "--rate=10mbit", "--expect-loss=5%"]], ids=["feedback", "one-way"]
)
def test_a_clip_has_no_damaged_frame(kernel, tmp_path, mode):
    with TunnelLine(
        kernel, tmp_path, f"udp:{HOME}:{VIDEO_PORT}", entry_flags=["--latency=2s", *mode]
    ) as line:
        assert damaged_frames(kernel, line.port, tmp_path, seconds=3) == (0, 75)
