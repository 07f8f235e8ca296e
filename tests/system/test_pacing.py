"""A virtual machine's host may stall the kernel's shaper too, so each case has a few tries."""

import signal
import time

import pytest

from tests.system.helpers import wait_until
from tools.kernel_line import KernelLine, Wire

pytestmark = pytest.mark.root

TRIES = 4


def overflow(kernel, link):
    counters = kernel.counters(link)
    return counters["offered"] - counters["carried"]


def test_one_way_crosses_a_queue_of_five_packets(sample):
    def lost():
        with (
            KernelLine([Wire(1e9), Wire(burst=3100, limit=7600)]) as kernel,
            kernel.occnet(None, routers=[1]) as line,
        ):
            line.measure(sample, "--one-way", "--rate=40mbit", "--expect-loss=0%", "--parity=25%")
            return overflow(kernel, 1)

    assert any(lost() < 100 for _ in range(TRIES))  # of 3,700


def test_a_relay_that_was_stopped_does_not_overflow_its_link_by_catching_up(sample):
    def lost():
        with (
            KernelLine([Wire(1e9), Wire(20e6, queue=0.02, burst=3100)]) as kernel,
            kernel.occnet(None) as line,
        ):
            line.send(sample, "--one-way", "--rate=20mbit", "--expect-loss=0%", "--parity=25%")
            wait_until(lambda: kernel.counters(1)["carried"] > 100)
            for _ in range(3):
                line.nodes[1].process.send_signal(signal.SIGSTOP)
                time.sleep(0.08)
                line.nodes[1].process.send_signal(signal.SIGCONT)
                time.sleep(0.2)
            line.receiver.wait_for("done")
            return overflow(kernel, 1)

    assert any(lost() == 0 for _ in range(TRIES))
