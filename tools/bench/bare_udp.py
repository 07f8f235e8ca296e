"""What the kernel alone carries over loopback: the yardstick for the daemons' speed."""

import multiprocessing
import socket
import time
from contextlib import ExitStack, suppress

_UDP_SEGMENT, _UDP_GRO = 103, 104
_SEGMENT, _SEGMENTS = 1472, 44
_BARE_SECONDS = 2.0


def bare_udp(links: int) -> float:
    """GSO batches, forwarded uncoded on blocking sockets by one process to a node."""
    with ExitStack() as stack:
        inlets = [stack.enter_context(bare_socket()) for _ in range(links)]
        nodes = [
            multiprocessing.get_context("fork").Process(target=_forward, args=(inlet, onward.getsockname()))
            for inlet, onward in zip([None, *inlets], inlets, strict=False)
        ]
        for node in nodes:
            node.start()
        buffer, received = bytearray(1 << 16), 0
        inlets[-1].recv_into(buffer)
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < _BARE_SECONDS:
            received += inlets[-1].recv_into(buffer)
        for node in nodes:
            node.kill()
            node.join()
    return 8 * received / elapsed


def bare_socket() -> socket.socket:
    bare = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bare.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
    bare.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    bare.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _SEGMENT)
    bare.bind(("127.0.0.1", 0))
    return bare


def _forward(inlet: socket.socket | None, to: tuple[str, int]) -> None:
    batch, deadline = memoryview(bytearray(_SEGMENT * _SEGMENTS)), time.monotonic() + 3 * _BARE_SECONDS
    with bare_socket() as outlet, suppress(OSError):
        outlet.connect(to)
        while time.monotonic() < deadline:
            outlet.send(batch[: inlet.recv_into(batch)] if inlet else batch)
