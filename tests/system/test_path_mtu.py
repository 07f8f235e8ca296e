"""Paths with a router that is narrower than their ends, and that drops fragments and sends no ICMP."""

import subprocess

import pytest

from tests.system.helpers import staged_bytes, wait_until
from tools.kernel_line import KernelLine, Wire

pytestmark = pytest.mark.root


def test_a_black_hole_beyond_a_relay_needs_no_mtu(sample, out):
    with KernelLine([Wire()] * 3) as kernel, kernel.occnet(out, routers=[2]) as line:
        kernel.drop_beyond(2, 1400)
        assert "--mtu 1400" in line.measure(sample, timeout=60).sender.wait_for("notice")["message"]
    assert (out / "sample").read_bytes() == sample.read_bytes()


def test_a_pipe_survives_a_path_that_narrows(sample, out):
    with (
        KernelLine([Wire(8e6)] * 2) as kernel,
        kernel.occnet(out, routers=[1]) as line,
        subprocess.Popen(["cat", sample], stdout=subprocess.PIPE) as cat,
    ):
        sender = line.send("-", "--name=piped", stdin=cat.stdout)
        wait_until(lambda: staged_bytes(out))
        kernel.drop_beyond(1, 576)
        assert sender.wait() == 0
    assert (out / "piped").read_bytes() == sample.read_bytes()


def test_a_relay_that_only_forwards_finds_the_limit_of_its_own_link(sample, out):
    with KernelLine([Wire()] * 2) as kernel, kernel.occnet(out, relay_flags=["--no-recode"]) as line:
        kernel.drop_beyond(1, 1280)
        line.measure(sample, timeout=60)
    assert (out / "sample").read_bytes() == sample.read_bytes()
