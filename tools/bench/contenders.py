"""How each contender moves a file over a kernel line. Each returns its goodput, start-up included.

A stream that is still going at the cut-off is credited with what it has delivered. A file tool delivers
nothing until it is through, so it gets twice as long, and then counts as None.
"""

import filecmp
import math
import subprocess
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from occnet.errors import OccnetError
from tools.bench.keys import with_new_key
from tools.kernel_line import KernelNetwork

PROGRAMS = ("socat", "kcptun-client", "kcptun-server", "uftp", "uftpd", "udp-sender", "udp-receiver")

_POLL = 0.005
TCP_PORT, _TUNNEL_PORT, _ENTRY_PORT = 9100, 9200, 9300
_IPPROTO_MPTCP = 262
_PAYLOAD_SHARE = 1472 / 1514

_KCPTUN = """-mode manual -nodelay 1 -interval 10 -resend 1 -nc 1 -acknodelay -sndwnd 128 -rcvwnd 2048
    -datashard 0 -parityshard 0 -crypt null -nocomp -mtu 1472"""


class Trial(NamedTuple):
    line: KernelNetwork
    source: Path
    out: Path  # an empty folder
    cut_off: float

    @property
    def links(self) -> int:
        return len(self.line.wires)

    @property
    def receiver(self) -> int:
        return self.line.topology.receivers[0]

    @property
    def size(self) -> int:
        return self.source.stat().st_size

    @property
    def end_to_end_loss(self) -> float:
        return 1 - math.prod(1 - wire.loss for wire in self.line.wires)


def occnet(trial: Trial, one_way: bool = False, recode: bool = True) -> float | None:
    wire = trial.line.wires[0]
    flags = (
        ["--one-way", f"--rate={wire.rate:.0f}bit", f"--expect-loss={100 * wire.loss:f}%"] if one_way else []
    )
    with trial.line.occnet(
        trial.out, relay_flags=[] if recode else ["--no-recode"], **with_new_key(trial.out)
    ) as line:
        try:
            goodput = line.measure(trial.source, *flags, timeout=2 * trial.cut_off).goodput
        except OccnetError:
            return None
    return goodput if _arrived(trial) else None


def tcp(trial: Trial, control: str, per_hop: bool) -> float | None:
    line = trial.line
    line.route(f"congctl {control}")
    for index in range(1, trial.links) if per_hop else ():
        line.spawn(
            index,
            "socat",
            "-b65536",
            f"TCP-LISTEN:{TCP_PORT},reuseaddr",
            f"TCP:{line.host(index + 1)}:{TCP_PORT}",
        )
        await_listener(line, index, TCP_PORT)
    return _stream(trial, f"{line.host(1 if per_hop else trial.links)}:{TCP_PORT}")


def mptcp(trial: Trial, control: str) -> float | None:
    """A subflow to each of the receiver's addresses."""
    network = trial.line
    network.route(f"congctl {control}")
    for node in (0, trial.receiver):
        network.shell(node, "ip mptcp limits set subflows 8 add_addr_accepted 8")
    # An announcement that is lost would otherwise be repeated after two minutes.
    network.shell(trial.receiver, "echo 1 > /proc/sys/net/mptcp/add_addr_timeout")
    for link in network.topology.entering(trial.receiver)[1:]:
        network.shell(trial.receiver, f"ip mptcp endpoint add 10.77.{link}.2 signal")
    return _stream(trial, f"{network.host(trial.receiver)}:{TCP_PORT}", f",protocol={_IPPROTO_MPTCP}")


def kcptun(trial: Trial, per_hop: bool) -> float | None:
    return _stream(trial, f"127.0.0.1:{start_kcptun(trial.line, per_hop)}")


def start_kcptun(line: KernelNetwork, per_hop: bool, *more_settings: str) -> int:
    """Return the port at the line's start that leads to TCP_PORT at its end."""
    links = len(line.wires)
    ends = list(range(links + 1)) if per_hop else [0, links]
    settings = [*_KCPTUN.split(), *more_settings]
    for near, far in pairwise(ends):
        onward = TCP_PORT if far == links else _ENTRY_PORT
        line.spawn(far, "kcptun-server", f"-l=:{_TUNNEL_PORT}", f"-t=127.0.0.1:{onward}", *settings)
        line.spawn(
            near, "kcptun-client", f"-l=:{_ENTRY_PORT}", f"-r={line.host(far)}:{_TUNNEL_PORT}", *settings
        )
    for near, far in pairwise(ends):
        await_listener(line, far, _TUNNEL_PORT)
        await_listener(line, near, _ENTRY_PORT)
    return _ENTRY_PORT


def uftp(trial: Trial) -> float | None:
    line = trial.line
    line.spawn(trial.links, "uftpd", "-d", "-q", "-t", "-D", trial.out, "-B", 4 << 20)
    await_listener(line, trial.links, 1044)
    kilobits = int(line.wires[0].rate * 0.95 / 1000)
    settings = f"-Y none -R {kilobits} -b 1400 -r 0.005:0.001:0.01 -s 50 -t 64 -I east".split()
    return _file(trial, "uftp", "-M", line.host(trial.links), *settings, trial.source)


def udpcast(trial: Trial) -> float | None:
    line, far = trial.line, trial.line.host(trial.links)
    copy = trial.out / trial.source.name
    receiving = "--nokbd --interface west --mcast-rdv-address".split()  # noqa: SIM905
    line.spawn(trial.links, "udp-receiver", *receiving, line.host(0), "--file", copy)
    await_listener(line, trial.links, 9000)
    rate = int(line.wires[0].rate * _PAYLOAD_SHARE * 0.99)
    settings = (
        f"--async --nokbd --interface east --ttl 64 --max-bitrate {rate} --fec {udpcast_fec(trial)}".split()
    )
    hellos = math.ceil(math.log(0.01) / math.log(max(trial.end_to_end_loss, 0.01)))
    greeting = "--rexmit-hello-interval", 10, "--autostart", hellos
    addresses = "--mcast-rdv-address", far, "--mcast-data-address", far
    return _file(trial, "udp-sender", *settings, *greeting, *addresses, "--file", trial.source)


def udpcast_fec(trial: Trial) -> str:
    """The longest stripe whose redundancy covers the end-to-end loss and four standard deviations."""
    loss = trial.end_to_end_loss
    for stripe in (128, 64, 32, 16, 8):
        for redundancy in range(1, 128):
            total = stripe + redundancy
            if redundancy >= total * loss + 4 * math.sqrt(total * loss * (1 - loss)):
                return f"8x{redundancy}/{stripe}"
    return "8x127/8"


class Contender(NamedTuple):
    name: str
    run: Callable[[Trial], float | None]
    same_on_one_link: str | None = None  # without relays, it is this other contender


CONTENDERS = (
    Contender("occnet", occnet),
    Contender("occnet one-way", partial(occnet, one_way=True)),
    Contender("occnet no recoding", partial(occnet, recode=False), "occnet"),
    Contender("BBR", partial(tcp, control="bbr", per_hop=False)),
    Contender("BBR per hop", partial(tcp, control="bbr", per_hop=True), "BBR"),
    Contender("cubic", partial(tcp, control="cubic", per_hop=False)),
    Contender("cubic per hop", partial(tcp, control="cubic", per_hop=True), "cubic"),
    Contender("kcptun", partial(kcptun, per_hop=False)),
    Contender("kcptun per hop", partial(kcptun, per_hop=True), "kcptun"),
    Contender("UFTP", uftp),
    Contender("udpcast one-way", udpcast),
)


def _stream(trial: Trial, entry: str, socket_options: str = "") -> float | None:
    line, copy = trial.line, trial.out / trial.source.name
    copy.touch()
    listening = f"TCP-LISTEN:{TCP_PORT},reuseaddr{socket_options}"
    line.spawn(trial.receiver, "socat", "-u", "-b65536", listening, f"OPEN:{copy}")
    await_listener(line, trial.receiver, TCP_PORT)
    started = time.monotonic()
    # The connection stays open: kcptun would drop what is still in the tunnel when it closes.
    line.spawn(0, "socat", "-u", "-b65536", f"OPEN:{trial.source},ignoreeof", f"TCP:{entry}{socket_options}")
    while (size := copy.stat().st_size) < trial.size and time.monotonic() < started + trial.cut_off:
        time.sleep(_POLL)
    goodput = 8 * size / (time.monotonic() - started)
    return goodput if size < trial.size or _arrived(trial) else None


def _file(trial: Trial, *command: object) -> float | None:
    copy, started = trial.out / trial.source.name, time.monotonic()
    sender = trial.line.spawn(0, *command)
    deadline = started + 2 * trial.cut_off
    while (now := time.monotonic()) < deadline:
        if copy.exists() and copy.stat().st_size == trial.size:
            return 8 * trial.size / (now - started) if _arrived(trial) else None
        if sender.poll() is not None:
            deadline = min(deadline, now + 0.5)
        time.sleep(_POLL)
    return None


def _arrived(trial: Trial) -> bool:
    filecmp.clear_cache()
    return filecmp.cmp(trial.source, trial.out / trial.source.name, shallow=False)


def await_listener(line: KernelNetwork, index: int, port: int) -> None:
    for _ in range(500):
        if subprocess.check_output([*line.inside(index), "ss", "-Hltun", f"sport = :{port}"]):
            return
        time.sleep(0.01)
    raise OccnetError(f"nothing has come up on port {port} of node {index}")
