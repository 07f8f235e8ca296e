import signal
import time

import pytest

from tests.system.helpers import staged_bytes, wait_until
from tools.kernel_line import KernelLine, Wire

pytestmark = pytest.mark.root


def overflow(kernel, link):
    counters = kernel.counters(link)
    return counters["offered"] - counters["carried"]


def test_one_way_crosses_a_queue_of_five_packets(sample, out):
    with (
        KernelLine([Wire(1e9), Wire(burst=3100, limit=7600)]) as kernel,
        kernel.occnet(out, routers=[1]) as line,
    ):
        line.measure(sample, "--one-way", "--rate=40mbit", "--expect-loss=0%")
        assert overflow(kernel, 1) < 30


def test_a_relay_that_was_stopped_does_not_overflow_its_link_by_catching_up(sample, out):
    with KernelLine([Wire(1e9), Wire(20e6, queue=0.02, burst=3100)]) as kernel, kernel.occnet(out) as line:
        line.send(sample, "--one-way", "--rate=20mbit", "--expect-loss=0%")
        wait_until(lambda: staged_bytes(out))
        for _ in range(3):
            line.nodes[1].process.send_signal(signal.SIGSTOP)
            time.sleep(0.08)
            line.nodes[1].process.send_signal(signal.SIGCONT)
            time.sleep(0.2)
        line.receiver.wait_for("done")
        assert overflow(kernel, 1) == 0
