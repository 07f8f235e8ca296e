"""The clients and servers whose traffic is measured: plain sockets, and nothing of occnet.

`programs.py NAME ARGUMENT...` calls the function of that name, and prints its result as JSON. A connection's
first byte tells the server what to do with it.
"""

import json
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

ECHO, SINK, SOURCE, SOURCE_AND_STAY = b"e", b"k", b"s", b"S"
_CHUNK = 1 << 16
_PATIENCE = 60.0
_STAMP = struct.Struct(">Id")


def server(host: str, port: str) -> None:
    with socket.create_server((host, int(port)), backlog=4096) as listener:
        _say(listener.getsockname()[1])
        while True:
            threading.Thread(target=_serve, args=(listener.accept()[0],), daemon=True).start()


def round_trips(host: str, port: str, count: str, seconds: str, pause: str) -> list[float]:
    """Requests of 200 bytes, each after the reply to the last. The first, which connects, is left out."""
    times: list[float] = []
    end = time.monotonic() + float(seconds)
    with _connect(host, port, ECHO) as sock:
        while len(times) <= int(count) and (start := time.monotonic()) < end:
            _exchange(sock, 200)
            times.append(time.monotonic() - start)
            time.sleep(float(pause))
    return times[1:]


def upload(host: str, port: str, size: str) -> float:
    """Bits per second, from connecting until the server has said that it has all."""
    start, chunk = time.monotonic(), os.urandom(_CHUNK)
    with _connect(host, port, SINK + int(size).to_bytes(8)) as sock:
        for _ in range(int(size) // _CHUNK):
            sock.sendall(chunk)
        return 8 * int(sock.recv(32)) / (time.monotonic() - start)


def download(host: str, port: str, size: str) -> float:
    start = time.monotonic()
    with _connect(host, port, SOURCE + int(size).to_bytes(8)) as sock:
        return 8 * _drain(sock) / (time.monotonic() - start)


def fetch_and_stay(host: str, port: str, count: str, size: str) -> None:
    """As a browser does: each connection fetches so much, six at a time, and then stays open."""

    def fetch(_: int) -> socket.socket:
        sock, left = _connect(host, port, SOURCE_AND_STAY + int(size).to_bytes(8)), int(size)
        while left > 0:
            left -= len(sock.recv(_CHUNK)) or left
        return sock

    with ThreadPoolExecutor(6) as pool:
        socks = list(pool.map(fetch, range(int(count))))
    _say(len(socks))
    time.sleep(10 * _PATIENCE)


def at_once(host: str, port: str, count: str) -> float:
    """The seconds to open all these connections, and then to exchange 10 kB on each."""
    start = time.monotonic()
    socks = [_connect(host, port, ECHO) for _ in range(int(count))]
    with ThreadPoolExecutor(len(socks)) as pool:
        list(pool.map(lambda sock: _exchange(sock, 10_000), socks))
    return time.monotonic() - start


def in_turn(host: str, port: str, count: str) -> float:
    """The seconds for these connections, eight at a time. Each makes one exchange and ends in good order."""

    def one(_: int) -> None:
        with _connect(host, port, ECHO) as sock:
            _exchange(sock, 200)
            sock.shutdown(socket.SHUT_WR)
            _drain(sock)

    start = time.monotonic()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(one, range(int(count))))
    return time.monotonic() - start


def send_datagrams(port: str, count: str, per_second: str, size: str) -> None:
    start = time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for number in range(int(count)):
            time.sleep(max(0.0, start + number / float(per_second) - time.monotonic()))
            sock.sendto(_STAMP.pack(number, time.monotonic()).ljust(int(size)), ("127.0.0.1", int(port)))


def time_datagrams(silence: str) -> list[tuple[int, float]]:
    """The number and the delay of each datagram that comes, until a silence of so many seconds."""
    stamps = ((_STAMP.unpack_from(data), time.monotonic()) for data in _datagrams(float(silence)))
    return [(number, came - sent) for (number, sent), came in stamps]


def last_words(silence: str) -> list[list[str]]:
    """The last two words of each datagram that comes, until such a silence."""
    return [data.decode().split()[-2:] for data in list(_datagrams(float(silence)))]


def _datagrams(silence: float) -> Iterator[bytes]:
    with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(_PATIENCE)
        _say(sock.getsockname()[1])
        yield sock.recv(_CHUNK)
        sock.settimeout(silence)
        while True:
            yield sock.recv(_CHUNK)


def _connect(host: str, port: str, request: bytes) -> socket.socket:
    sock = socket.create_connection((host, int(port)), _PATIENCE)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.sendall(request)
    return sock


def _exchange(sock: socket.socket, size: int) -> None:
    sock.sendall(request := os.urandom(size))
    reply = b""
    while len(reply) < size and (more := sock.recv(size)):
        reply += more
    if reply != request:
        raise ConnectionError("the reply differs from the request")


def _drain(sock: socket.socket) -> int:
    return sum(map(len, iter(lambda: sock.recv(_CHUNK), b"")))


def _serve(sock: socket.socket) -> None:
    with sock, suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        request = sock.recv(1)
        if request == SINK:
            size, count = int.from_bytes(sock.recv(8, socket.MSG_WAITALL)), 0  # kcptun cannot close one half
            while count < size and (data := sock.recv(_CHUNK)):
                count += len(data)
            sock.sendall(b"%d" % count)
        elif request in (SOURCE, SOURCE_AND_STAY):
            chunk = os.urandom(_CHUNK)
            for _ in range(int.from_bytes(sock.recv(8, socket.MSG_WAITALL)) // _CHUNK):
                sock.sendall(chunk)
            if request == SOURCE_AND_STAY:
                _drain(sock)
        else:
            while data := sock.recv(_CHUNK):
                sock.sendall(data)


def _say(value: object) -> None:
    print(json.dumps(value), flush=True)


if __name__ == "__main__":
    program: Callable[..., object] = globals()[sys.argv[1]]
    _say(program(*sys.argv[2:]))
