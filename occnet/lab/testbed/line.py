"""A chain of real occnet processes on this machine, for the demo, the benchmarks and the tests."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from occnet.errors import OccnetError

Event = dict[str, Any]

_START_PATIENCE = 60.0
_STOP_PATIENCE = 10.0
_WRITE_SIZE = 1 << 20


class Daemon:
    """One process, and the JSON events that it has printed. Each gets the time at which it was read."""

    def __init__(
        self,
        arguments: Sequence[object],
        prefix: Sequence[str] = (),
        stdin: int | IO[bytes] = subprocess.DEVNULL,
    ) -> None:
        self.events: list[Event] = []
        words = [str(word) for word in arguments]
        # The user's own OCCNET_* settings are meant for their daemons, not for these.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith("OCCNET_") or k == "OCCNET_KERNEL"
        }
        pipes_data = words[0] == "recv" and "-" in words
        self.started = time.monotonic()
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-m", "occnet", words[0], "--json", *words[1:]],
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if pipes_data else subprocess.DEVNULL,
            env=environment,
        )
        self._changed = threading.Condition()
        self._ended = False
        stream = self.process.stderr if pipes_data else self.process.stdout
        self._reader = threading.Thread(target=self._read, args=(stream,), daemon=True)
        self._reader.start()

    def all(self, *kinds: str) -> list[Event]:
        return [event for event in self.events if event["event"] in kinds]

    def wait_for(self, *kinds: str, skip: int = 0, timeout: float = _START_PATIENCE) -> Event:
        """The first event of these kinds, after `skip` of them."""
        with self._changed:
            self._changed.wait_for(lambda: len(self.all(*kinds)) > skip or self._ended, timeout)
        if len(found := self.all(*kinds)) > skip:
            return found[skip]
        failures = self.all("failed")
        raise OccnetError(
            failures[-1]["reason"] if failures else f"a node did not report {' or '.join(kinds)}"
        )

    def wait(self, timeout: float | None = _START_PATIENCE) -> int:
        status = self.process.wait(timeout)
        self._reader.join()
        return status

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.wait(_STOP_PATIENCE)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.process.kill()
        return self.wait()

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                if line.startswith(b"{") and line.endswith(b"}\n"):
                    with self._changed:
                        self.events.append(json.loads(line) | {"at": time.monotonic()})
                        self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()


class Place(NamedTuple):
    """Where a node runs: a prefix for its command, and the address that it listens on."""

    prefix: Sequence[str] = ()
    listen: str = "127.0.0.1:0"


class Measurement(NamedTuple):
    seconds: float  # from starting `send` until the verified file exists
    size: int
    sender: Daemon

    @property
    def goodput(self) -> float:
        return 8 * self.size / self.seconds


class Line:
    """Node i sends on link i + 1, impaired by `netem[i]`; `back[i]` impairs the answers on that link."""

    def __init__(
        self,
        netem: Sequence[str],
        out: Path | str | None,
        *,
        back: Sequence[str] | None = None,
        flags: Sequence[object] = (),
        relay_flags: Sequence[object] = (),
        recv_flags: Sequence[object] = (),
        node_flags: dict[int, Sequence[object]] | None = None,
        places: Sequence[Place] | None = None,
    ) -> None:
        self.links = len(netem)
        self.nodes: dict[int, Daemon] = {}
        self._places = list(places or [Place()] * (self.links + 1))
        self._started: list[Daemon] = []
        self._flags = [[*flags, *(node_flags or {}).get(index, ())] for index in range(self.links + 1)]
        for index, (forward, backward) in enumerate(zip(netem, back or [""] * self.links, strict=True)):
            self._flags[index] += [
                *(["--netem", forward] if forward else []),
                *(relay_flags if index else ()),
            ]
            self._flags[index + 1] += ["--netem-back", backward] if backward else []
        self._flags[-1] += ["--discard", *recv_flags] if out is None else ["--out", out, *recv_flags]

    @property
    def receiver(self) -> Daemon:
        return self.nodes[self.links]

    def __enter__(self) -> Self:
        try:
            for index in range(self.links, 0, -1):
                self.start(index)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def address(self, index: int) -> str:
        return self._places[index].listen

    def start(self, index: int) -> None:
        """Start a relay or the receiver; after the first time, on the port that it had."""
        role = ["recv"] if index == self.links else ["relay", "--to", self.address(index + 1)]
        node = self._spawn(index, [*role, "--listen", self.address(index), *self._flags[index]])
        self._places[index] = self._places[index]._replace(listen=node.wait_for("listening")["address"])

    def send(self, *arguments: object, stdin: int | IO[bytes] = subprocess.DEVNULL) -> Daemon:
        return self._spawn(0, ["send", "--to", self.address(1), *self._flags[0], *arguments], stdin)

    def measure(
        self, *arguments: object, timeout: float = 3600, stdin: int = subprocess.DEVNULL
    ) -> Measurement:
        """Run one transfer to its end. Raises OccnetError if it fails."""
        earlier, deadline = len(self.receiver.all("done", "failed")), time.monotonic() + timeout
        sender = self.send(*arguments, stdin=stdin)
        sender.wait_for("done", timeout=timeout)
        left = min(_START_PATIENCE, max(0.0, deadline - time.monotonic()))
        end = self.receiver.wait_for("done", "failed", skip=earlier, timeout=left)
        if end["event"] == "failed":
            raise OccnetError(end["reason"])
        sender.wait()
        return Measurement(end["at"] - sender.started, end["bytes"], sender)

    def close(self) -> None:
        for daemon in self._started:
            daemon.process.terminate()
        for daemon in self._started:
            daemon.stop()

    def statistics(self) -> list[Event]:
        """Each node's counters, from the sender on. They come as the nodes stop."""
        self.close()
        return [self.nodes[index].wait_for("statistics") for index in sorted(self.nodes)]

    def _spawn(
        self, index: int, arguments: list[object], stdin: int | IO[bytes] = subprocess.DEVNULL
    ) -> Daemon:
        self.nodes[index] = Daemon(arguments, self._places[index].prefix, stdin)
        self._started.append(self.nodes[index])
        return self.nodes[index]


def write_noise(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for at in range(0, size, _WRITE_SIZE):
            file.write(os.urandom(min(_WRITE_SIZE, size - at)))
    return path


def min_cut(rate: float, loss: float) -> float:
    return rate * (1 - loss)


def end_to_end_limit(rate: float, loss: float, links: int) -> float:
    """The most that any protocol can deliver if the relays only forward."""
    return rate * (1 - loss) ** links
