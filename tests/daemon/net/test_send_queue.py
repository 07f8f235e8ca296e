import errno
import socket
import time
from contextlib import ExitStack

import numpy as np
import pytest

from occnet.daemon.net import send_queue
from occnet.daemon.net.send_queue import PlainQueue, QueueState, open_send_queue
from occnet.protocol.node import CATCH_UP
from tests.departures import queue_lengths, read_stamped, stamping_socket

either_queue = pytest.mark.parametrize("make", [open_send_queue, PlainQueue])
either_offload = pytest.mark.parametrize("offload", [True, False])


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def listener(stack, address=("127.0.0.1", 0)):
    return stack.enter_context(stamping_socket(address))


def connected(stack, inlet, kind=socket.socket):
    outlet = stack.enter_context(kind(type=socket.SOCK_DGRAM))
    outlet.setblocking(False)
    outlet.connect(inlet.getsockname())
    return outlet


def opened(stack, outlet, make=open_send_queue, offload=True):
    queue = make(outlet, offload)
    stack.callback(queue.close)
    return queue


def spacing_queue(stack, outlet):
    pytest.importorskip("occnet.daemon.net._send_queue")
    return opened(stack, outlet)


def numbered(start, stop):
    return np.arange(start, stop, dtype=">u2").view(np.uint8).data


def arrivals(inlet, count):
    """The datagrams' numbers, and when the kernel got each."""
    datagrams, times = zip(*(read_stamped(inlet) for _ in range(count)), strict=True)
    return [int.from_bytes(data) for data in datagrams], times


def most_ahead(times, spacing):
    """By how many packets any stretch of them is ahead of that spacing."""
    return queue_lengths(times, np.ones(len(times)), 1 / spacing).max() - 1


@either_queue
@either_offload
def test_packets_leave_in_order_whatever_their_spacing(stack, make, offload):
    inlet = listener(stack)
    queue = opened(stack, connected(stack, inlet), make, offload)
    for start in range(0, 150, 15):
        rows = bytearray(numbered(start, start + 15))
        queue.put(memoryview(rows), 2, 0.0002 * (start % 4))
        rows[:] = bytes(len(rows))  # the queue has its own copy
    assert arrivals(inlet, 150)[0] == list(range(150))


@either_queue
@either_offload
@pytest.mark.parametrize("spacing", [0.0, 0.0001])
def test_only_the_picked_rows_leave(stack, make, offload, spacing):
    inlet = listener(stack)
    queue = opened(stack, connected(stack, inlet), make, offload)
    picks = np.sort(np.random.default_rng(1).integers(200, size=150))
    queue.put(numbered(0, 200), 2, spacing, picks[:0].data)
    queue.put(numbered(0, 200), 2, spacing, picks.data)
    assert arrivals(inlet, 150)[0] == picks.tolist()


@pytest.mark.parametrize("picks", [np.array([-1], np.int64), np.array([10], np.int64), np.zeros(3, np.int32)])
def test_picks_beyond_the_rows_are_refused(stack, picks):
    queue = spacing_queue(stack, connected(stack, listener(stack)))
    with pytest.raises(ValueError, match="picks"):
        queue.put(numbered(0, 10), 2, 0.0, picks.data)


def test_packets_leave_in_small_bursts_and_never_far_ahead_of_the_rate(stack):
    """A busy machine can only make them later."""
    inlet, spacing = listener(stack), 0.001
    queue = spacing_queue(stack, connected(stack, inlet))
    queue.put(numbered(0, 200), 2, spacing)
    _, times = arrivals(inlet, 200)
    assert most_ahead(times[10:], spacing / 1.1) <= 4  # the kernel takes a moment to start its stamps
    assert most_ahead(times, spacing) <= CATCH_UP / spacing + 4


def test_a_lone_packet_has_left_when_put_returns(stack):
    inlet = listener(stack)
    queue = spacing_queue(stack, connected(stack, inlet))
    queue.put(numbered(7, 8), 2, 0.003)
    assert QueueState(*queue.poll()).packets == 0
    assert arrivals(inlet, 1)[0] == [7]


def test_the_state_says_how_long_the_waiting_packets_will_take(stack):
    queue = spacing_queue(stack, connected(stack, listener(stack)))
    assert QueueState(*queue.poll()) == pytest.approx(QueueState())
    queue.put(numbered(0, 102), 2, 1.0)
    state = QueueState(*queue.poll())
    assert 90 <= state.packets <= 100
    assert 90 < state.backlog < 102
    assert state.lateness == pytest.approx(-state.backlog)


@either_queue
@either_offload
def test_an_error_about_an_earlier_datagram_costs_no_later_one(stack, make, offload):
    absent = listener(stack)
    address, outlet = absent.getsockname(), connected(stack, absent)
    absent.close()
    outlet.send(b"refused")
    inlet, queue = listener(stack, address), opened(stack, outlet, make, offload)
    queue.put(numbered(0, 100), 2, 0.0)
    state = QueueState(*queue.poll())
    assert (state.refused, state.error) == (0, errno.ECONNREFUSED)
    assert arrivals(inlet, 100)[0] == list(range(100))


@either_queue
def test_datagrams_that_can_never_go_are_counted_once(stack, make):
    queue = opened(stack, connected(stack, listener(stack)), make)
    queue.put(memoryview(bytes(3 * 70_000)), 70_000, 0.0)
    state = QueueState(*queue.poll())
    assert (state.packets, state.refused, state.refusal) == (0, 3, errno.EMSGSIZE)
    assert QueueState(*queue.poll()).refused == 0


@either_queue
def test_what_finds_the_buffer_full_waits_its_turn(stack, make):
    # Loopback UDP never fills a sender's buffer, but a Unix socket that nobody reads does.
    outlet, inlet = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
    outlet.setblocking(False)
    inlet.settimeout(0.01)
    queue = opened(stack, outlet, make, offload=False)
    queue.put(numbered(0, 2000), 2, 0.0)
    queue.put(numbered(2000, 2001), 2, 0.0)
    assert QueueState(*queue.poll()).is_blocked
    got, deadline = [], time.monotonic() + 20
    while len(got) <= 2000 and time.monotonic() < deadline:
        try:
            got.append(int.from_bytes(inlet.recv(2)))
        except TimeoutError:
            queue.poll()
    assert got == list(range(2001))


def test_a_kernel_that_does_not_know_segmentation_is_not_asked_for_it(stack, monkeypatch):
    class OldSocket(socket.socket):
        def setsockopt(self, *_):
            raise OSError(errno.ENOPROTOOPT, "Protocol not available")

    native, asked = pytest.importorskip("occnet.daemon.net._send_queue"), []
    monkeypatch.setattr(native, "Queue", lambda descriptor, offload, catch_up: asked.append(offload))
    inlet = listener(stack)
    for kind in (socket.socket, OldSocket):
        send_queue.open_send_queue(connected(stack, inlet, kind), True)
    assert asked == [True, False]


@pytest.mark.parametrize(("size", "spacing"), [(0, 0.0), (-2, 0.0), (3, 0.0), (2, -1.0), (2, float("nan"))])
def test_bad_arguments_are_refused(stack, size, spacing):
    queue = spacing_queue(stack, connected(stack, listener(stack)))
    with pytest.raises(ValueError, match="whole rows"):
        queue.put(numbered(0, 2), size, spacing)
