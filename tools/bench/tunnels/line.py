"""A tunnel's daemons as real processes with keys, on loopback behind shims or on a kernel line."""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from occnet.errors import OccnetError
from occnet.lab.testbed.daemon import Daemon
from occnet.wire.keys import Key
from tools.kernel_line import PORT, KernelNetwork

_PROGRAMS = Path(__file__).with_name("programs.py")


class TunnelLine:
    """Node 0 is the entry and the last is the exit. `links` is a kernel line, or a netem spec for each."""

    def __init__(
        self,
        links: KernelNetwork | Sequence[str],
        folder: Path,
        connect: str,
        *,
        entry_flags: Sequence[object] = (),
        exit_flags: Sequence[object] = (),
        end_flags: Sequence[object] = (),
        release: Path | None = None,
    ) -> None:
        self._kernel = links if isinstance(links, KernelNetwork) else None
        self._specs = [""] * _last_node(links) if isinstance(links, KernelNetwork) else list(links)
        self.last = len(self._specs)
        self.nodes: dict[int, Daemon] = {}
        self.addresses = {0: "127.0.0.1:0"} | {
            node: f"{self._kernel.host(node)}:{PORT}" if self._kernel else "127.0.0.1:0"
            for node in range(1, self.last + 1)
        }
        self.key, self.relay_key = folder / "occnet.key", folder / "relay.key"
        if not self.key.exists():
            (key := Key.generate()).save(self.key)
            key.for_relays().save(self.relay_key)
        self._connect = connect
        self._end_flags = ["--key", self.key, "--state-dir", folder / "state", *end_flags]
        self._own_flags = {0: entry_flags, self.last: exit_flags}
        self._release = ["env", f"--chdir={release}", f"PYTHONPATH={release}"] if release else []

    @property
    def port(self) -> int:
        """The entry's."""
        return int(self.addresses[0].rpartition(":")[2])

    def __enter__(self) -> Self:
        try:
            for node in range(self.last, -1, -1):
                self.start(node)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for daemon in self.nodes.values():
            daemon.process.terminate()
        for daemon in self.nodes.values():
            daemon.stop()

    def inside(self, node: int) -> list[str]:
        return self._kernel.inside(node) if self._kernel else []

    def start(self, node: int, *flags: object) -> None:
        """After the first time, on the port that it had."""
        words: list[object]
        if node == 0:
            accept = f"{self._connect[:3]}:{self.addresses[0]}"
            words = ["tunnel", "entry", "--accept", accept, *self._end_flags]
        elif node == self.last:
            words = ["tunnel", "exit", "--connect", self._connect, *self._end_flags]
        else:
            words = ["relay", "--key", self.relay_key]
        if node > 0:
            words += ["--listen", self.addresses[node], *_option("--netem-back", self._specs[node - 1])]
        if node < self.last:
            words += ["--to", self.addresses[node + 1], *_option("--netem", self._specs[node])]
        self.nodes[node] = Daemon(
            [*words, *self._own_flags.get(node, ()), *flags], self.inside(node) + self._release
        )
        self.addresses[node] = self.nodes[node].wait_for("listening")["address"]


class Program:
    """One of programs.py, in its own process. Each prints lines of JSON."""

    def __init__(self, prefix: Sequence[str], *arguments: object) -> None:
        command = [*prefix, sys.executable, "-I", str(_PROGRAMS), *map(str, arguments)]
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def answer(self) -> Any:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            raise OccnetError("a test program has failed")
        return json.loads(line)


def ask(prefix: Sequence[str], *arguments: object) -> Any:
    with Program(prefix, *arguments) as program:
        return program.answer()


@contextmanager
def tcp_tunnel(links: KernelNetwork | Sequence[str], folder: Path, **options: Any) -> Iterator[TunnelLine]:
    """To the server of programs.py."""
    far_end = links.inside(_last_node(links)) if isinstance(links, KernelNetwork) else []
    with (
        Program(far_end, "server", "127.0.0.1", 0) as server,
        TunnelLine(links, folder, f"tcp:127.0.0.1:{server.answer()}", **options) as line,
    ):
        yield line


def _last_node(kernel: KernelNetwork) -> int:
    return len(kernel.topology.names) - 1


def _option(flag: str, value: str) -> list[str]:
    return [flag, value] if value else []
