"""Goodput while the nodes also get junk and replays, or a relay gets a flood. All on loopback."""

import multiprocessing
import os
import random
import select
import socket
import threading
import time
from collections import deque
from pathlib import Path

from occnet.daemon.net.addresses import parse_address
from occnet.datagrams import FRAME_OVERHEAD_IPV4
from occnet.lab.testbed.line import Line, write_noise
from occnet.wire.header import Kind, Prefix
from occnet.wire.keys import Key

_LINKS = 3
_SIZE = 32 << 20
_FLOOD_RATE, _JUNK_SIZE, _LONGEST_FLOOD = 50e6, 66, 60.0


def junk(folder: Path) -> str:
    Key.generate().save(folder / "key")
    source = write_noise(folder / "sample", _SIZE)
    calm, disturbed = (_through_tap(folder, source, disturb) for disturb in (False, True))
    return f"{disturbed / 1e6:.1f} Mbit/s, {disturbed / calm:.0%} of the undisturbed goodput"


def flood(folder: Path) -> str:
    Key.generate().save(folder / "key")
    source, goodputs = write_noise(folder / "sample", _SIZE), []
    for is_flooded in (False, True):
        out, flags = folder / str(is_flooded), ["--key", folder / "key"]
        with Line([""] * 2, out, flags=flags, recv_flags=["--state-dir", folder]) as line:
            relay = parse_address(line.address(1), "--listen")[:2]
            stranger = multiprocessing.Process(target=_flood, args=(relay, is_flooded * _LONGEST_FLOOD))
            stranger.start()
            try:
                goodputs.append(line.measure(source, "--rate=50mbit").goodput)
            finally:
                stranger.kill()
                stranger.join()
    return f"{goodputs[1] / 1e6:.1f} Mbit/s, {goodputs[1] / goodputs[0]:.0%} of the undisturbed goodput"


def _flood(relay: tuple[str, int], seconds: float) -> None:
    """Short datagrams, each under a new prefix. It begins once the transfer has."""
    head = Prefix(Kind.DATA, 0, 0, version=2).pack(keyed=True)[:4]
    gap = 8 * (_JUNK_SIZE + FRAME_OVERHEAD_IPV4) / _FLOOD_RATE
    began = due = time.monotonic() + 0.7
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        while due < began + seconds:
            time.sleep(max(0.0, due - time.monotonic()))
            for _ in range(100):
                stranger.sendto(head + os.urandom(_JUNK_SIZE - len(head)), relay)
            due += 100 * gap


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
