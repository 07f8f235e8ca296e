"""The nodes of a topology as real processes on this machine, for the demo, the benchmarks and the tests."""

import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple, Self

from occnet.errors import OccnetError
from occnet.lab.testbed.daemon import START_PATIENCE, Daemon, Event
from occnet.lab.testbed.scheduled_line import start_after
from occnet.lab.testbed.topology import SENDER, Topology


class Place(NamedTuple):
    """Where a node runs: a prefix for its command, and the address that it listens on."""

    prefix: Sequence[str] = ()
    listen: str = "127.0.0.1:0"


class Measurement(NamedTuple):
    """How long one transfer took."""

    seconds: float  # from starting `send`, or the schedule, until the last receiver has the verified file
    size: int
    sender: Daemon
    seconds_each: Sequence[float] = ()  # for each receiver

    @property
    def goodput(self) -> float:
        return 8 * self.size / self.seconds

    @property
    def start_up(self) -> float:
        """How long `send` took to begin the transfer."""
        began = min(event["at"] - event["seconds"] for event in self.sender.all("progress", "done"))
        return float(began - self.sender.started)


class Network:
    """Entering the block starts the relays and the receivers, and leaving it stops every process.

    Receivers store in `out`, or discard if it is None; several each get a folder in it, under their name.
    `addresses` says where a link's start must send to, if that is not where its end listens.
    """

    def __init__(
        self,
        topology: Topology,
        out: Path | str | None,
        *,
        flags: Sequence[object] = (),
        relay_flags: Sequence[object] = (),
        recv_flags: Sequence[object] = (),
        node_flags: Mapping[int, Sequence[object]] | None = None,
        places: Sequence[Place] | None = None,
        addresses: Mapping[int, str] | None = None,
    ) -> None:
        self.topology = topology.with_forwarders()
        self.nodes: dict[int, Daemon] = {}
        self.schedule_start: float | None = None  # Unix time, if links replay schedules
        self._out = out
        self._places = list(places or [Place()] * len(self.topology.names))
        self._addresses = addresses or {}
        self._started: list[Daemon] = []
        self._flags = [[*flags, *(node_flags or {}).get(node, ())] for node in self.topology.nodes]
        for node, own in enumerate(self._flags):
            own += self._shim_flags(node)
            if node in self.topology.forwarders:
                own += ["--no-recode"]
            elif node in self.topology.receivers:
                own += (
                    ["--discard", *recv_flags] if out is None else ["--out", self.folder(node), *recv_flags]
                )
            elif node != SENDER:
                own += relay_flags
            elif out is None:
                own += ["--discard"]

    @property
    def receiver(self) -> Daemon:
        """The first, if there are several."""
        return self.receivers[0]

    @property
    def receivers(self) -> list[Daemon]:
        return [self.nodes[node] for node in self.topology.receivers]

    def __enter__(self) -> Self:
        try:
            for node in self.topology.last_first:
                if node != SENDER:
                    self.start(node)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def address(self, node: int) -> str:
        return self._places[node].listen

    def folder(self, receiver: int) -> Path:
        assert self._out is not None
        return Path(self._out, self.topology.names[receiver] if len(self.topology.receivers) > 1 else "")

    def start(self, node: int) -> None:
        """Start a relay or a receiver; after the first time, on the port that it had."""
        role = ["recv"] if node in self.topology.receivers else ["relay", *self._next_hop_flags(node)]
        daemon = self._spawn(node, [*role, "--listen", self.address(node), *self._flags[node]])
        self._places[node] = self._places[node]._replace(listen=daemon.wait_for("listening")["address"])

    def send(self, *arguments: object, stdin: int | IO[bytes] = subprocess.DEVNULL) -> Daemon:
        return self._spawn(
            SENDER, ["send", *self._next_hop_flags(SENDER), *self._flags[SENDER], *arguments], stdin
        )

    def measure(
        self, *arguments: object, timeout: float = 3600, stdin: int = subprocess.DEVNULL
    ) -> Measurement:
        """Run one transfer to its end. Raises OccnetError if it fails."""
        earlier = [len(receiver.all("done", "failed")) for receiver in self.receivers]
        deadline = time.monotonic() + timeout
        sender = self.send(*arguments, stdin=stdin)
        began = (
            self.schedule_start - time.time() + time.monotonic() if self.schedule_start else sender.started
        )
        sender.wait_for("done", timeout=timeout)
        seconds = []
        for receiver, skip in zip(self.receivers, earlier, strict=True):
            left = min(START_PATIENCE, max(0.0, deadline - time.monotonic()))
            end = receiver.wait_for("done", "failed", skip=skip, timeout=left)
            if end["event"] == "failed":
                raise OccnetError(end["reason"])
            seconds.append(end["at"] - began)
        sender.wait()
        return Measurement(max(seconds), end["bytes"], sender, seconds)

    def close(self) -> None:
        for daemon in self._started:
            daemon.process.terminate()
        for daemon in self._started:
            daemon.stop()

    def statistics(self) -> list[Event]:
        """Each node's counters, from the sender on, without the forwarders'. They come as the nodes stop."""
        self.close()
        nodes = sorted(self.nodes.keys() - self.topology.forwarders)
        return [self.nodes[node].wait_for("statistics") for node in nodes]

    def _next_hop_flags(self, node: int) -> list[str]:
        flags: list[str] = []
        for paths in self.topology.destinations(node):
            hops = (
                self._addresses.get(link) or self.address(self.topology.links[link].end) for link in paths
            )
            flags += ["--copy-to" if flags else "--to", ",".join(hops)]
        return flags + self._schedule_flags(node)

    def _shim_flags(self, node: int) -> list[object]:
        links = self.topology.links
        given: dict[str, object] = {}
        for link in self.topology.leaving(node)[:1]:
            given |= links[link].forward._asdict()
        for link in self.topology.entering(node)[:1]:
            given["netem-back"] = links[link].back
        return [word for name, value in given.items() if value for word in (f"--{name}", value)]

    def _schedule_flags(self, node: int) -> list[str]:
        """The start is set for the first node that needs it. The receiver has shown how long one takes."""
        if self.topology.link_number(node) not in self.topology.schedules:
            return []
        if self.schedule_start is None:
            start_up = self.receiver.wait_for("listening")["at"] - self.receiver.started
            self.schedule_start = start_after(start_up, self.topology.link_number(node))
        return [f"--link={self.topology.link_number(node)}", f"--schedule-start={self.schedule_start:.6f}"]

    def _spawn(
        self, node: int, arguments: list[object], stdin: int | IO[bytes] = subprocess.DEVNULL
    ) -> Daemon:
        self.nodes[node] = Daemon(arguments, self._places[node].prefix, stdin)
        self._started.append(self.nodes[node])
        return self.nodes[node]
