import select
import socket
import threading
import time
from contextlib import suppress

MIB = 1 << 20
ONE_WAY = ("--one-way", "--rate=20mbit", "--expect-loss=10%")


def endpoint(address):
    host, port = address.rsplit(":", 1)
    return host, int(port)


def wait_until(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def staged_bytes(out):
    with suppress(OSError):
        return sum(path.stat().st_size for path in out.glob(".occnet-partial/*/0"))
    return 0


class Tap:
    """A NAT on loopback that keeps what passes downstream. `rebind` gives it a new outside port."""

    def __init__(self, to):
        self.seen, self.is_up = [], True
        self._to = endpoint(to)
        self._inside, self._outside = self._socket(), self._socket()
        self.address = f"127.0.0.1:{self._inside.getsockname()[1]}"
        self._rebind = self._closing = False
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join()
        self._inside.close()
        self._outside.close()

    def rebind(self):
        self._rebind = True

    def _socket(self):
        made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        made.bind(("127.0.0.1", 0))
        return made

    def _run(self):
        sender = None
        while not self._closing:
            if self._rebind:
                old, self._outside, self._rebind = self._outside, self._socket(), False
                old.close()
            for ready in select.select([self._inside, self._outside], [], [], 0.05)[0]:
                datagram, source = ready.recvfrom(65536)
                if not self.is_up:
                    continue
                if ready is self._inside:
                    sender = source
                    self.seen.append(datagram)
                    self._outside.sendto(datagram, self._to)
                else:
                    self._inside.sendto(datagram, sender)
