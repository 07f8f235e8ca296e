"""What a node sends must fit a shallow queue.

The queue here is worked out from the times at which the packets left. A real shaper loses some of its rate
whenever its own timer is late, and so overflows on a busy machine whatever is sent to it.
"""

import select
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from occnet.datagrams import FRAME_OVERHEAD_IPV4
from occnet.lab.testbed.daemon import Daemon
from tests.departures import queue_lengths, read_stamped, stamping_socket
from tests.system.helpers import endpoint, wait_until
from tools.bench.tunnels.line import Program, tcp_tunnel

pytest.importorskip("occnet.daemon.net._send_queue")

PACKETS = 2000  # of the sample's 3,700
FULL_FRAME = 1514


class NextHop:
    """Notes the time and the size of the first `PACKETS` frames that come."""

    def __init__(self, inlet):
        self.address = f"127.0.0.1:{inlet.getsockname()[1]}"
        self.times, self.sizes = [], []
        self._inlet = inlet

    def listen(self):
        while len(self.times) < PACKETS:
            data, time = read_stamped(self._inlet)
            self.times.append(time)
            self.sizes.append(len(data) + FRAME_OVERHEAD_IPV4)

    def queue_lengths(self, rate):
        """In bytes."""
        wait_until(lambda: len(self.sizes) == PACKETS)
        return queue_lengths(self.times, self.sizes, rate / 8)


@pytest.fixture
def next_hop():
    with stamping_socket() as inlet, ThreadPoolExecutor() as pool:
        inlet.settimeout(60)
        hop = NextHop(inlet)
        listening = pool.submit(hop.listen)
        yield hop
        listening.result()


@contextmanager
def running(*arguments):
    daemon = Daemon(arguments)
    try:
        yield daemon
    finally:
        daemon.kill()


def sending(sample, to, rate):
    flags = ("--one-way", f"--rate={rate}", "--expect-loss=0%", "--parity=25%")
    return running("send", sample, "--to", to, *flags)


def test_one_way_fits_a_bucket_of_two_packets_and_a_queue_of_five(sample, next_hop):
    with sending(sample, next_hop.address, "40mbit"):
        # A burst that is held up on its way through the kernel meets the next one.
        assert (next_hop.queue_lengths(50e6) > 7 * FULL_FRAME).mean() < 0.02


def test_a_relay_that_was_stopped_does_not_overflow_its_link_by_catching_up(sample, next_hop):
    with (
        running("relay", "--listen=127.0.0.1:0", "--to", next_hop.address) as relay,
        sending(sample, relay.wait_for("listening")["address"], "20mbit"),
    ):
        wait_until(lambda: len(next_hop.times) > 100)
        for _ in range(3):
            relay.process.send_signal(signal.SIGSTOP)
            time.sleep(0.08)
            relay.process.send_signal(signal.SIGCONT)
            time.sleep(0.2)
        assert next_hop.queue_lengths(20e6).max() <= 0.02 * 20e6 / 8


@pytest.mark.parametrize("direction", ["upload", "download"])
def test_a_tunnel_fits_a_queue_of_five_in_both_directions(direction, tmp_path):
    with (
        tcp_tunnel([""], tmp_path, end_flags=["--rate=20mbit"]) as line,
        stamping_socket() as inside,
        stamping_socket() as outside,
    ):
        line.nodes[0].stop()
        line.start(0, f"--to=127.0.0.1:{inside.getsockname()[1]}")
        outside.connect(endpoint(line.addresses[1]))
        inside.connect(inside.recvfrom(1 << 16)[1])
        watched, times, sizes = inside if direction == "upload" else outside, [], []
        with Program([], direction, "127.0.0.1", line.port, 1 << 30):
            while len(times) < PACKETS:
                ready = select.select([inside, outside], [], [], 60)[0]
                assert ready
                for each in ready:
                    data, stamp = read_stamped(each)
                    (outside if each is inside else inside).send(data)
                    if each is watched and len(data) > 1000:
                        times.append(stamp)
                        sizes.append(len(data) + FRAME_OVERHEAD_IPV4)
    assert (queue_lengths(times, sizes, 25e6 / 8) > 7 * FULL_FRAME).mean() < 0.02
