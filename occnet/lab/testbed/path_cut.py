"""One transfer over two paths, of which the faster is cut on the way and mended again: the mesh demo."""

import http.client
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from occnet.coding.code import Code
from occnet.errors import OccnetError
from occnet.lab.testbed.daemon import Daemon, Event
from occnet.lab.testbed.network import Network
from occnet.lab.testbed.topology import Topology
from occnet.wire.data import symbol_size_for
from occnet.wire.hop_seal import Checksum


class DemoPath(NamedTuple):
    """One of the two paths of the demonstration."""

    name: str
    rate: float
    loss: float
    delay: float

    @property
    def netem(self) -> str:
        return f"rate {self.rate:.0f}bit loss {self.loss:.0%} delay {1000 * self.delay:.0f}ms"


class Interval(NamedTuple):
    """The time between two of the sender's progress events."""

    end: float  # in seconds since the transfer began
    goodputs: tuple[float, ...]  # of each path: the symbols that were news to its relay, in bit/s
    is_cut: bool


PATHS = (DemoPath("radio", 30e6, 0.1, 0.005), DemoPath("cellular", 15e6, 0.02, 0.04))

_UDP_PAYLOAD = 1472
_SYMBOL_SIZE = symbol_size_for(_UDP_PAYLOAD, Code.choose().aperture, Checksum.size)
_CUT_AT_SHARE = 0.3
_CUT_SECONDS = 3.0
_METRICS_PATIENCE = 10.0


class PathCut(Network):
    """Iterate over `transfer`, inside the block. `done` is then the sender's last event."""

    def __init__(self, out: Path) -> None:
        links = {("sender", path.name): path.netem for path in PATHS}
        topology = Topology.of(links | {(path.name, "receiver"): "" for path in PATHS})
        super().__init__(topology, out, relay_flags=["--metrics=127.0.0.1:0"])
        self.done: Event = {}

    def transfer(self, *arguments: object) -> Iterator[Interval]:
        relays = [self.nodes[self.topology.names.index(path.name)] for path in PATHS]
        link = self.topology.links[0].end  # the forwarder that stands for the first path's lossy link
        sender = self.send(*arguments)
        earlier, counts = 0.0, [0.0] * len(PATHS)
        cut_at: float | None = None
        is_cut, seen = False, 0
        while (event := sender.wait_for("progress", "done", skip=seen))["event"] == "progress":
            seen += 1
            if event["seconds"] - earlier < 0.5 or seen < len(sender.all("progress")):
                continue
            before, counts = counts, [_useful_packets(relay) for relay in relays]
            scale = 8 * _SYMBOL_SIZE / (event["seconds"] - earlier)
            goodputs = tuple(scale * (now - then) for now, then in zip(counts, before, strict=True))
            yield Interval(event["seconds"], goodputs, is_cut)
            earlier = event["seconds"]
            if cut_at is None and event["bytes"] >= _CUT_AT_SHARE * event["total_bytes"]:
                cut_at, is_cut = event["seconds"], True
                self.nodes[link].kill()
            elif is_cut and cut_at is not None and event["seconds"] >= cut_at + _CUT_SECONDS:
                is_cut = False
                self.start(link)
        self.done = event | {"with_start_up": event["at"] - sender.started}


def _useful_packets(relay: Daemon) -> float:
    connection = http.client.HTTPConnection(relay.wait_for("listening")["metrics"], timeout=_METRICS_PATIENCE)
    try:
        connection.request("GET", "/metrics")
        page = connection.getresponse().read().decode()
    except (OSError, http.client.HTTPException) as error:
        raise OccnetError(f"a relay's metrics cannot be read: {error}") from None
    finally:
        connection.close()
    return sum(map(float, re.findall(r"^occnet_packets_innovative_total (\S+)$", page, re.MULTILINE)))
