"""Serves a node's statistics to Prometheus.

It runs on the daemon's own loop, so a scrape sees consistent figures without locks. A few workers each take
one connection at a time, read a bounded request by a deadline, answer it and hang up. Whoever comes
meanwhile waits in the kernel's backlog.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from http import HTTPStatus

import trio
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.exposition import generate_latest
from prometheus_client.process_collector import PROCESS_COLLECTOR
from prometheus_client.registry import Collector

from occnet.daemon.net.addresses import Address, resolve
from occnet.errors import TransferError
from occnet.events import NextHopStatistics, ReceiverStatus, Statistics
from occnet.version import VERSION
from occnet.wire.versions import VERSIONS

_WORKERS = 8
_BACKLOG = 64
_LONGEST_REQUEST = 8192
_PATIENCE = 3.0
_PAUSE_AFTER_ERROR = 0.1

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


async def serve_metrics(
    host: str,
    port: int,
    snapshot: Callable[[], Statistics],
    *,
    task_status: trio.TaskStatus[int] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve until cancelled. `nursery.start` returns the port."""
    accepting = trio.Lock()
    with await _listen(host, port) as listener:
        async with trio.open_nursery() as nursery:
            for _ in range(_WORKERS):
                nursery.start_soon(_work, listener, accepting, _NodeCollector(snapshot))
            task_status.started(listener.getsockname()[1])


async def _listen(host: str, port: int) -> trio.socket.SocketType:
    # One socket, because port 0 would give each address of a name a different port.
    try:
        family, sockaddr = (await resolve(Address(host, port)))[0]
        with ExitStack() as on_failure:
            listener = on_failure.enter_context(trio.socket.socket(family))
            listener.setsockopt(trio.socket.SOL_SOCKET, trio.socket.SO_REUSEADDR, 1)
            await listener.bind(sockaddr)
            listener.listen(_BACKLOG)
            on_failure.pop_all()
    except OSError as error:
        reason = str(error.strerror).lower()
        raise TransferError(f"cannot serve metrics on {Address(host, port)}: {reason}") from None
    return listener


async def _work(listener: trio.socket.SocketType, accepting: trio.Lock, collector: Collector) -> None:
    while True:
        try:
            async with accepting:
                connection, _ = await listener.accept()
            with connection, trio.move_on_after(_PATIENCE):
                stream = trio.SocketStream(connection)
                await stream.send_all(_answer(await _read_request(stream), collector))
        except (OSError, trio.BrokenResourceError):  # a client that left, or no descriptor to spare
            await trio.sleep(_PAUSE_AFTER_ERROR)


async def _read_request(stream: trio.SocketStream) -> bytes:
    """The request line, or nothing if the request is cut short or too long."""
    request = b""
    while b"\n\n" not in request.replace(b"\r", b""):
        more = await stream.receive_some(_LONGEST_REQUEST)
        request += more
        if not more or len(request) > _LONGEST_REQUEST:
            return b""
    return request.partition(b"\n")[0]


def _answer(request_line: bytes, collector: Collector) -> bytes:
    match request_line.split():
        case [b"GET" | b"HEAD", target, _]:
            status = (
                HTTPStatus.OK if target.partition(b"?")[0] in (b"/metrics", b"/") else HTTPStatus.NOT_FOUND
            )
        case [_, _, _]:
            status = HTTPStatus.METHOD_NOT_ALLOWED
        case _:
            status = HTTPStatus.BAD_REQUEST
    body = generate_latest(collector) if status is HTTPStatus.OK else f"{status.phrase}\n".encode()
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_CONTENT_TYPE}\r\n"
        f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + (b"" if request_line.startswith(b"HEAD ") else body)


class _NodeCollector(Collector):
    """Turns a snapshot of the statistics into metrics, at each scrape."""

    def __init__(self, snapshot: Callable[[], Statistics]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        now = self._snapshot()
        yield InfoMetricFamily("occnet_node", "What this node is.", {"role": now.role, "kernel": now.kernel})
        build = {"version": VERSION, "wire_versions": ",".join(map(str, VERSIONS))}
        yield InfoMetricFamily("occnet_build", "Its release, and the wire versions that it speaks.", build)
        for name, meaning, value in (
            ("packets_received", "Data packets that passed every check.", now.packets_received),
            ("packets_innovative", "Received packets that raised a block's rank.", now.packets_innovative),
            ("packets_sent", "Data packets sent.", now.packets_sent),
            ("packets_recoded", "Sent packets that were random combinations.", now.packets_recoded),
            ("feedback_received", "Feedback packets from downstream.", now.feedback_received),
            ("feedback_sent", "Feedback packets sent upstream.", now.feedback_sent),
            ("symbols_recovered", "Symbols that parity made up for.", now.symbols_recovered),
            ("kernel_drops", "Datagrams lost to a full socket buffer.", now.kernel_drops),
        ):
            yield CounterMetricFamily(f"occnet_{name}", meaning, value)
        yield _by_label(CounterMetricFamily, "drops", "Datagrams that the node dropped.", "reason", now.drops)
        outcomes = {"done": now.transfers_done, "failed": now.transfers_failed}
        yield _by_label(CounterMetricFamily, "transfers", "Transfers that have ended.", "outcome", outcomes)
        losses = {"inbound": now.inbound_loss, "outbound": now.outbound_loss}
        yield _by_label(GaugeMetricFamily, "link_loss_ratio", "The loss on a link.", "direction", losses)
        innovative = now.packets_innovative / now.packets_received if now.packets_received else 0.0
        for name, meaning, level in (
            ("innovative_ratio", "The innovative share of all packets received.", innovative),
            (
                "rate_bytes_per_second",
                "The rate allowed on the next link, in whole frames.",
                now.rate_bps / 8,
            ),
            (
                "parity_used_ratio",
                "The share of its parity that the latest transfer used.",
                now.parity_used_ratio,
            ),
            ("transfers_open", "Transfers under way.", now.transfers_open),
            ("buffer_bytes", "Memory held in blocks and queues.", now.buffer_bytes),
            ("peak_memory_bytes", "The most resident memory so far.", now.peak_memory_bytes),
        ):
            yield GaugeMetricFamily(f"occnet_{name}", meaning, level)
        yield from _of_next_hops(now.next_hops)
        yield from _of_receivers(now.receivers)
        yield from _of_tunnels(now)
        yield from PROCESS_COLLECTOR.collect()


def _of_tunnels(now: Statistics) -> Iterator[Metric]:
    if now.role in ("relay", "entry", "exit"):
        yield GaugeMetricFamily("occnet_tunnels_open", "Tunnels that pass or end here.", now.tunnels_open)
    if now.role not in ("entry", "exit"):
        return
    yield GaugeMetricFamily(
        "occnet_connections_open", "Connections through the tunnel.", now.connections_open
    )
    ended = {"done": now.connections_done, "failed": now.connections_failed}
    yield _by_label(CounterMetricFamily, "connections", "Connections that have ended.", "outcome", ended)
    fates = {"sent": now.datagrams_sent, "delivered": now.datagrams_delivered, "lost": now.datagrams_lost}
    yield _by_label(CounterMetricFamily, "datagrams", "Programs' datagrams.", "outcome", fates)
    sizes = {"sent": now.tunnel_bytes_sent, "received": now.tunnel_bytes_received}
    yield _by_label(CounterMetricFamily, "tunnel_bytes", "Programs' bytes.", "direction", sizes)


def _of_next_hops(hops: Sequence[NextHopStatistics]) -> Iterator[Metric]:
    for kind, name, meaning, values in (
        (CounterMetricFamily, "packets_sent", "Data packets sent to it.", [hop.packets_sent for hop in hops]),
        (GaugeMetricFamily, "up", "Whether there is a way through it.", [hop.up for hop in hops]),
        (GaugeMetricFamily, "loss_ratio", "The loss on the link to it.", [hop.loss for hop in hops]),
        (
            GaugeMetricFamily,
            "rate_bytes_per_second",
            "The rate allowed to it.",
            [hop.rate_bps / 8 for hop in hops],
        ),
        (GaugeMetricFamily, "round_trip_seconds", "The round trip to it.", [hop.rtt_seconds for hop in hops]),
    ):
        family = kind(f"occnet_next_hop_{name}", meaning, labels=["address", "branch"])
        for hop, value in zip(hops, values, strict=True):
            family.add_metric([hop.address, str(hop.branch)], float(value))
        if hops:
            yield family


def _of_receivers(receivers: Sequence[ReceiverStatus]) -> Iterator[Metric]:
    """Relays at different sites may know their receivers by the same address, so each has a number too."""
    family = GaugeMetricFamily(
        "occnet_receiver_stored_bytes",
        "What each of several receivers has.",
        labels=["number", "address", "state"],
    )
    for number, receiver in enumerate(receivers, 1):
        family.add_metric([str(number), receiver.address, receiver.state], receiver.bytes)
    if receivers:
        yield family


def _by_label(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"occnet_{name}", meaning, labels=[label])
    for key, value in sorted(values.items()):
        family.add_metric([key], value)
    return family
