"""Goodput while every node also gets junk and replays, from a tap on the first link. All on loopback."""

import os
import random
import select
import socket
import threading
from collections import deque
from pathlib import Path

from occnet.daemon.net.addresses import parse_address
from occnet.lab.testbed.line import Line, write_noise
from occnet.wire.keys import Key

_LINKS = 3
_SIZE = 32 << 20


def junk(folder: Path) -> str:
    Key.generate().save(folder / "key")
    source = write_noise(folder / "sample", _SIZE)
    calm, disturbed = (_through_tap(folder, source, disturb) for disturb in (False, True))
    return f"{disturbed / 1e6:.1f} Mbit/s, {disturbed / calm:.0%} of the undisturbed goodput"


def _through_tap(folder: Path, source: Path, disturb: bool) -> float:
    flags, done = ["--key", folder / "key"], threading.Event()
    with (
        Line([""] * _LINKS, folder / str(disturb), flags=flags, recv_flags=["--state-dir", folder]) as line,
        socket.socket(type=socket.SOCK_DGRAM) as tap,
    ):
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        tap.bind(("127.0.0.1", 0))
        nodes = [parse_address(line.address(index), "--listen")[:2] for index in range(1, _LINKS + 1)]
        thread = threading.Thread(target=_pass_on, args=(tap, nodes, disturb, done))
        thread.start()
        try:
            return line.measure(source, "--rate=50mbit", f"--to=127.0.0.1:{tap.getsockname()[1]}").goodput
        finally:
            done.set()
            thread.join()


def _pass_on(tap: socket.socket, nodes: list[tuple[str, int]], disturb: bool, done: threading.Event) -> None:
    """For each real datagram every node gets one more: a replay, or junk with or without a true head."""
    seen: deque[bytes] = deque(maxlen=2000)
    sender = nodes[0]
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        while not done.is_set():
            if not select.select([tap], [], [], 0.05)[0]:
                continue
            datagram, source = tap.recvfrom(1 << 16)
            if source == nodes[0]:
                tap.sendto(datagram, sender)
                continue
            sender = source
            tap.sendto(datagram, nodes[0])
            seen.append(datagram)
            for node in nodes if disturb else ():
                head = datagram[: random.choice((0, 40))]
                noise = head + os.urandom(random.randrange(1400))
                stranger.sendto(random.choice((noise, random.choice(seen))), node)
