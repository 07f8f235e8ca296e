"""Network namespaces, in a line or any topology, whose rate and loss are the kernel's doing. Needs root.

Each link is a veth pair with a tbf and nftables random loss in both directions, and no offloads. A link
with delay or with bursts of loss is two TAP devices joined by delay_link.c instead. The namespaces have no
route to anywhere else. As a command, this times one transfer. What follows -- goes to `send`:

    python -m tools.kernel_line --links 8 --loss 20% --size 64MiB -- --one-way --rate 50mbit --expect-loss 20%
"""

import argparse
import json
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from occnet.errors import OccnetError
from occnet.lab.testbed.line import min_cut, write_noise
from occnet.lab.testbed.network import Network, Place
from occnet.lab.testbed.topology import Impairment, Link, Topology
from occnet.units import parse_loss, parse_rate, parse_size, parse_time
from tools.delay_link import Counts, DelayLink

PORT = 9000
_DEVICE_QUEUE = 10_000  # frames that a TAP device holds until delay_link.c fetches them
_OFFLOADS_OFF = "tso off gso off gro off tx-udp-segmentation off"


class Wire(NamedTuple):
    """A link, the same in both directions. What it loses has already taken its share of the rate."""

    rate: float = 50e6
    loss: float = 0.0
    mtu: int = 1500
    queue: float = 0.05  # seconds
    limit: int | None = None  # the queue in bytes instead
    burst: int | None = None  # the token bucket, in bytes
    delay: float | None = None  # seconds, one way; 0 makes a link that can be given a delay later
    loss_run: float = 0.0  # the mean length of a run of losses, in packets; 0 for independent losses

    @property
    def is_veth(self) -> bool:
        return self.delay is None and not self.loss_run

    @property
    def shaper(self) -> str:
        # 1 ms of the rate, or 32 KiB, is enough to keep a software link at its speed.
        burst = self.burst or max(32 << 10, int(self.rate / 8000))
        queue = f"limit {self.limit}" if self.limit else f"latency {self.queue * 1e6:.0f}us"
        return f"tbf rate {self.rate:.0f}bit burst {burst} {queue}"


class KernelNetwork:
    """A namespace for each node of a topology, and `wires[i]` for its link i. It ignores the links' shims.

    Link i is 10.77.i.0/24, with host 1 at its start and host 2 at its end. A node's first link downstream is
    its interface `east`, and the next ones `east1` and so on; those from upstream are `west`, `west1`, ...
    """

    def __init__(self, topology: Topology, wires: Sequence[Wire]) -> None:
        self.topology = topology
        self.wires = list(wires)
        tag = secrets.token_hex(3)
        self._namespaces = [f"occnet-{tag}-{node}" for node in topology.nodes]
        self._processes: list[subprocess.Popen[bytes]] = []
        self._delay_links: dict[int, DelayLink] = {}

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._end_processes()
        while self._delay_links:
            self._delay_links.popitem()[1].close()
        for namespace in self._namespaces:
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)

    @property
    def min_cut(self) -> float:
        """That of the receiver which can get least."""
        capacities = [min_cut(wire.rate, wire.loss) for wire in self.wires]
        return min(self.topology.min_cut(capacities, receiver) for receiver in self.topology.receivers)

    def host(self, index: int) -> str:
        """The address at which the nodes before it reach this one, over the first of its links."""
        entering = self.topology.entering(index)
        return f"10.77.{entering[0]}.2" if entering else f"10.77.{self.topology.leaving(index)[0]}.1"

    def ends(self, link: int) -> list[tuple[int, str]]:
        """The node and the interface at a link's start, and those at its end."""
        start, end, *_ = self.topology.links[link]
        return [
            (start, f"east{self.topology.leaving(start).index(link) or ''}"),
            (end, f"west{self.topology.entering(end).index(link) or ''}"),
        ]

    def inside(self, index: int) -> list[str]:
        return ["ip", "netns", "exec", self._namespaces[index]]

    def shell(self, index: int, script: str) -> str:
        return _run([*self.inside(index), "sh", "-ec", script])

    def spawn(self, index: int, *command: object) -> "subprocess.Popen[bytes]":
        """Start a process, which the end of the block stops."""
        words, nowhere = [*self.inside(index), *map(str, command)], subprocess.DEVNULL
        self._processes.append(subprocess.Popen(words, stdin=nowhere, stdout=nowhere, stderr=nowhere))
        return self._processes[-1]

    def _end_processes(self) -> None:
        while self._processes:
            with self._processes.pop() as process:
                process.kill()

    def occnet(
        self,
        out: Path | None,
        flags: Sequence[object] = (),
        routers: Collection[int] = (),
        prefix: Sequence[str] = (),
        **options: Any,
    ) -> Network:
        """A daemon in each namespace but the `routers`, which only forward IP and get no number.

        `prefix` is a command that runs each daemon.
        """
        topology = self.topology
        nodes = [node for node in topology.nodes if node not in routers]
        links: list[Link] = []
        addresses = {}
        for first in (link for node in nodes for link in topology.leaving(node)):
            last = first
            while (end := topology.links[last].end) in routers:
                (last,) = topology.leaving(end)
            addresses[len(links)] = f"10.77.{last}.2:{PORT}"
            links.append(Link(nodes.index(topology.links[first].start), nodes.index(end)))
        hosts = ["0.0.0.0" if len(topology.entering(node)) > 1 else self.host(node) for node in nodes]
        return Network(
            Topology(tuple(topology.names[node] for node in nodes), tuple(links)),
            out,
            places=[
                Place([*self.inside(node), *prefix], f"{host}:{PORT}")
                for node, host in zip(nodes, hosts, strict=True)
            ],
            addresses=addresses,
            flags=["--insecure", *flags],
            **options,
        )

    def change(self, link: int, wire: Wire, back: Wire | None = None) -> None:
        """Give a link other properties, and its way upstream those of `back` if they differ."""
        self.wires[link] = wire
        for direction, way in enumerate((wire, back or wire)):
            if link in self._delay_links:
                queue = way.limit or way.queue * way.rate / 8
                self._delay_links[link].set(
                    direction, way.rate, queue, way.delay or 0, way.loss, way.loss_run
                )
            elif way.is_veth:
                self._shape(link, direction, way)
            else:
                raise ValueError("only a link that was made with a delay, if only of 0, can be given one")

    def _shape(self, link: int, direction: int, wire: Wire) -> None:
        ends = self.ends(link)
        (start, exit_device), (end, device) = ends[direction], ends[1 - direction]
        self.shell(start, f"tc qdisc replace dev {exit_device} root {wire.shaper}")
        lost = round(wire.loss * 10000)
        drop = f"meta protocol ip {f'numgen random mod 10000 lt {lost}' if lost < 10000 else ''} drop"
        self._filter(end, device, "loss", 0, [drop])

    def cut(self, link: int) -> None:
        """Have a link lose everything without a word, in both directions, until it is mended."""
        for index, device in self.ends(link):
            self._filter(index, device, "cut", -4, ["drop"])

    def mend(self, link: int) -> None:
        for index, device in self.ends(link):
            self._filter(index, device, "cut", -4, [])

    def _filter(self, index: int, device: str, name: str, priority: int, rules: Sequence[str]) -> None:
        """Replace, in one step, the rules of this name for what arrives at a device."""
        table = f"netdev {name}_{device}"
        commands = [
            f"add table {table}",
            f"flush table {table}",
            f"add chain {table} in {{ type filter hook ingress device {device} priority {priority}; }}",
            *(f"add rule {table} in {rule}" for rule in rules),
        ]
        _run([*self.inside(index), "nft", "; ".join(commands)])

    def drop_beyond(self, link: int, mtu: int) -> None:
        """Have a link lose every fragment and every larger packet without a word, in both directions."""
        for index, device in self.ends(link):
            self._filter(
                index, device, "mtu", -2, [f"ip length gt {mtu} drop", "ip frag-off & 0x3fff != 0 drop"]
            )

    def counters(self, link: int) -> dict[str, int]:
        """Packets offered to the link, those that its rate let through, and those sent upstream."""
        if link in self._delay_links:
            down, up = self.frames(link)
            carried = down.offered - down.overflowed
            return {"offered": down.offered, "carried": carried, "upstream": up.offered - up.overflowed}
        east, west = (
            json.loads(self.shell(index, f"tc -s -j qdisc show dev {device}"))[0]
            for index, device in self.ends(link)
        )
        return {
            "offered": east["packets"] + east["drops"],
            "carried": east["packets"],
            "upstream": west["packets"],
        }

    def frames(self, link: int) -> tuple[Counts, Counts]:
        """What a link with delay was offered and has dropped, downstream and upstream. Cuts do not count."""
        return self._delay_links[link].counts()

    def route(self, options: str = "") -> None:
        """Let every node reach every link, by the fewest hops."""
        for index in self.topology.nodes:
            ways: dict[int, str] = {}
            queue = [(index, "")]
            for node, way in queue:
                for link in (*self.topology.entering(node), *self.topology.leaving(node)):
                    if link not in ways:
                        ends = self.ends(link)
                        far = int(ends[0][0] == node)
                        ways[link] = way or f"dev {ends[1 - far][1]}"
                        queue.append((ends[far][0], way or f"{ways[link]} via 10.77.{link}.{far + 1}"))
            routes = (f"ip route replace 10.77.{link}.0/24 {way} {options}" for link, way in ways.items())
            self.shell(index, "\n".join(routes))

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
            (start, east), (end, west) = self.ends(link)
            near, far = self._namespaces[start], self._namespaces[end]
            if wire.is_veth:
                self.shell(start, f"ip link add {east} type veth peer name {west} netns {far}")
            else:
                self._delay_links[link] = DelayLink((near, east), (far, west))
            for index, device, own, other in ((start, east, 1, 2), (end, west, 2, 1)):
                self.shell(
                    index,
                    f"""ip link set dev {device} address 02:77:00:00:{link:02x}:0{own} mtu {wire.mtu} up
                    ip link set dev {device} txqueuelen {_DEVICE_QUEUE}
                    ip address add 10.77.{link}.{own}/24 dev {device}
                    ip neighbour add 10.77.{link}.{other} lladdr 02:77:00:00:{link:02x}:0{other} dev {device}
                    ethtool -K {device} {_OFFLOADS_OFF}""",
                )
            self.change(link, wire)
        self.route()


class KernelLine(KernelNetwork):
    """Node i's interface `east` and node i + 1's `west` make link i."""

    def __init__(self, wires: Sequence[Wire]) -> None:
        super().__init__(Topology.line([Impairment()] * len(wires), [""] * len(wires)), wires)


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
    parser.add_argument("--queue", type=parse_time, default="50ms")
    parser.add_argument("--delay", type=parse_time, help="of each link, one way")
    parser.add_argument("--loss-run", type=float, default=0, help="the mean length of a run of losses")
    parser.add_argument("--size", type=parse_size, default="64MiB")
    parser.add_argument("send", nargs="*")
    arguments = parser.parse_args()
    wire = Wire(
        arguments.rate,
        arguments.loss,
        queue=arguments.queue,
        delay=arguments.delay,
        loss_run=arguments.loss_run,
    )
    wires = [wire] * arguments.links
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
