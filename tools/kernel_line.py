"""A line of network namespaces whose rate and loss are the kernel's doing, not occnet's shim. Needs root.

Each link is a veth pair with a tbf and nftables random loss in both directions, and no offloads. The
namespaces have no route to anywhere else. As a command, this times one transfer. What follows -- goes
to `send`:

    python -m tools.kernel_line --links 8 --loss 20% --size 64MiB -- --one-way --rate 50mbit --expect-loss 20%
"""

import argparse
import json
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from occnet.errors import OccnetError
from occnet.lab.testbed.line import Line, Place, min_cut, write_noise
from occnet.units import parse_loss, parse_rate, parse_size

PORT = 9000
_OFFLOADS_OFF = "tso off gso off gro off tx-udp-segmentation off"


class Wire(NamedTuple):
    rate: float = 50e6
    loss: float = 0.0
    mtu: int = 1500


class KernelLine:
    """Node i's interface `east` and node i + 1's `west` make link i."""

    def __init__(self, wires: Sequence[Wire]) -> None:
        self.wires = list(wires)
        tag = secrets.token_hex(3)
        self._namespaces = [f"occnet-{tag}-{index}" for index in range(len(wires) + 1)]
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._end_processes()
        for namespace in self._namespaces:
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)

    @property
    def min_cut(self) -> float:
        return min(min_cut(wire.rate, wire.loss) for wire in self.wires)

    def host(self, index: int) -> str:
        """The address at which the nodes before it reach this one."""
        return f"10.77.{index - 1}.2" if index else "10.77.0.1"

    def inside(self, index: int) -> list[str]:
        return ["ip", "netns", "exec", self._namespaces[index]]

    def shell(self, index: int, script: str) -> str:
        return _run([*self.inside(index), "sh", "-ec", script])

    def spawn(self, index: int, *command: object) -> "subprocess.Popen[bytes]":
        """Start a process, which the end of the line stops."""
        words, nowhere = [*self.inside(index), *map(str, command)], subprocess.DEVNULL
        self._processes.append(subprocess.Popen(words, stdin=nowhere, stdout=nowhere, stderr=nowhere))
        return self._processes[-1]

    def _end_processes(self) -> None:
        while self._processes:
            with self._processes.pop() as process:
                process.kill()

    def occnet(self, out: Path | None, flags: Sequence[object] = (), **options: Any) -> Line:
        places = [Place(self.inside(i), f"{self.host(i)}:{PORT}") for i in range(len(self._namespaces))]
        return Line([""] * len(self.wires), out, places=places, flags=["--insecure", *flags], **options)

    def change(self, link: int, wire: Wire) -> None:
        self.wires[link] = wire
        # The bucket holds 1 ms of the rate, or 32 KiB: enough to keep a software link at its speed.
        shaper = f"tbf rate {wire.rate:.0f}bit burst {max(32 << 10, int(wire.rate / 8000))} latency 50ms"
        for index, device in ((link, "east"), (link + 1, "west")):
            lost = round(wire.loss * 10000)
            drop = f"meta protocol ip {f'numgen random mod 10000 lt {lost}' if lost < 10000 else ''} drop"
            self.shell(
                index,
                f"""tc qdisc replace dev {device} root {shaper}
                nft 'add table netdev {device}; flush table netdev {device}
                    add chain netdev {device} loss {{ type filter hook ingress device {device} priority 0; }}
                    add rule netdev {device} loss {drop}'""",
            )

    def counters(self, link: int) -> dict[str, int]:
        """Packets offered to the link, those that its rate let through, and those sent upstream."""
        east, west = (
            json.loads(self.shell(index, f"tc -s -j qdisc show dev {device}"))[0]
            for index, device in ((link, "east"), (link + 1, "west"))
        )
        return {
            "offered": east["packets"] + east["drops"],
            "carried": east["packets"],
            "upstream": west["packets"],
        }

    def route(self, options: str = "") -> None:
        """Let every node reach every other through its neighbours."""
        links = len(self.wires)
        for index in range(links + 1):
            script = []
            for link in range(links):
                device, neighbour = ("west", f"{index - 1}.1") if link < index else ("east", f"{index}.2")
                via = "" if link in (index - 1, index) else f"via 10.77.{neighbour}"
                script.append(f"ip route replace 10.77.{link}.0/24 dev {device} {options} {via}")
            self.shell(index, "\n".join(script))

    def _build(self) -> None:
        for index, namespace in enumerate(self._namespaces):
            _run(["ip", "netns", "add", namespace])
            # Without IPv6, nothing but the test's own traffic is on the links.
            self.shell(
                index,
                """ip link set lo up
                echo 1 > /proc/sys/net/ipv4/ip_forward
                echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6 || true""",
            )
        for link, wire in enumerate(self.wires):
            self.shell(link, f"ip link add east type veth peer name west netns {self._namespaces[link + 1]}")
            for index, device, own, other in ((link, "east", 1, 2), (link + 1, "west", 2, 1)):
                self.shell(
                    index,
                    f"""ip link set dev {device} address 02:77:00:00:{link:02x}:0{own} mtu {wire.mtu} up
                    ip address add 10.77.{link}.{own}/24 dev {device}
                    ip neighbour add 10.77.{link}.{other} lladdr 02:77:00:00:{link:02x}:0{other} dev {device}
                    ethtool -K {device} {_OFFLOADS_OFF}""",
                )
            self.change(link, wire)
        self.route()


def scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    """In memory where that can be had, so that no disk is measured."""
    return tempfile.TemporaryDirectory(
        prefix="occnet-", dir="/dev/shm" if Path("/dev/shm").is_dir() else None
    )


def _run(command: list[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise OccnetError(
            f"the kernel line needs root, iproute2, nftables and ethtool: {result.stderr.strip()}"
        )
    return result.stdout


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--links", type=int, default=4)
    parser.add_argument("--rate", type=parse_rate, default="50mbit")
    parser.add_argument("--loss", type=parse_loss, default="20%")
    parser.add_argument("--size", type=parse_size, default="64MiB")
    parser.add_argument("send", nargs="*")
    arguments = parser.parse_args()
    wires = [Wire(arguments.rate, arguments.loss)] * arguments.links
    try:
        with (
            scratch_folder() as folder,
            KernelLine(wires) as kernel,
            kernel.occnet(Path(folder, "out")) as line,
        ):
            measured = line.measure(write_noise(Path(folder, "sample"), arguments.size), *arguments.send)
            print(
                f"{measured.goodput / 1e6:.2f} Mbit/s, {measured.goodput / kernel.min_cut:.1%} of the min-cut"
            )
            for link in range(arguments.links):
                print(
                    f"link {link + 1}:", ", ".join(f"{n} {what}" for what, n in kernel.counters(link).items())
                )
            for node in line.statistics():
                print(
                    f"{node['role']}: {node['cpu_seconds']:.1f} CPU s, {node['peak_memory_bytes'] >> 20} MiB"
                )
    except OccnetError as error:
        sys.exit(f"kernel_line: {error}")


if __name__ == "__main__":
    main()
