"""What is fuzzed. A target takes any bytes, and may raise nothing: it catches its parser's one error itself.

Datagrams get a right checksum, and feedback the right ids, or nothing would get past the gate.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from occnet.coding.code import Code
from occnet.daemon.receive.decoder import BlockDecoder
from occnet.datagrams import Bytes, Datagrams, NextHopId
from occnet.errors import MalformedError, TransferError, UsageError
from occnet.lab.testbed.topology_file import parse_topology
from occnet.limits import MIN_MEMORY
from occnet.netem.schedules.arrivals import ARRIVALS
from occnet.netem.schedules.record import RECORD
from occnet.netem.schedules.schedule import parse_schedule
from occnet.netem.schedules.table import parse_table
from occnet.netem.spec import parse_netem
from occnet.netem.trace import parse_trace
from occnet.protocol.node import Context, Node
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.relay.node import Relay
from occnet.protocol.sender.base import SealedBlock, Sender, TransferSpec
from occnet.protocol.sender.feedback import FeedbackSender
from occnet.protocol.sender.one_way import OneWaySender
from occnet.wire.data import BLOCK_HEADER, LinkAssumptions, parse_block_header
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.envelope import open_envelope
from occnet.wire.end_to_end.manifest import Entry, EntryKind, pack_manifest, parse_manifest
from occnet.wire.end_to_end.receipt import parse_receipt
from occnet.wire.header import PREFIX_SIZE, parse_prefix
from occnet.wire.hop_seal import Checksum, sealed
from tools.fuzz import mesh, sizing, stream, tunnels, wire

_EXAMPLES = Path(__file__).parents[2] / "examples"

_BETWEEN = b"\xde\xad\xbe\xef"  # parts an input into datagrams
_MOST_DATAGRAMS = 12
_STEP = 0.03
_SYMBOL = 16


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]


def packets(data: bytes) -> None:
    relay, receiver = _relay(), _receiver()
    for node in (relay, receiver):
        _feed(node, data, "upstream")
    decoder = BlockDecoder(1, None)
    for job in receiver.jobs:
        with suppress(MalformedError, TransferError):
            if job.solver and job.header:
                list(decoder.decode(job.header, job.solver, MIN_MEMORY))
                if shortfall := decoder.progress().shortfall:
                    shortfall.describe_shortfall()
            elif job.solver:
                open_envelope(job.solver.solve().reshape(-1).data, EndSeal(None, 1, "block"), job.number)


def feedback(data: bytes) -> None:
    sender = _sender()
    _feed(sender, data, NextHopId(0), ids=sender.transmit(0.0)[0].rows[0, 3:16].tobytes())
    with suppress(MalformedError):
        parse_receipt(data)


def manifest(data: bytes) -> None:
    with suppress(MalformedError):
        parse_manifest(data)


def netem(data: bytes) -> None:
    with suppress(UsageError):
        parse_netem(data.decode("utf-8", "surrogateescape"))


def schedule(data: bytes) -> None:
    with suppress(UsageError):
        parse_schedule(data)
    for form in (RECORD, ARRIVALS):
        with suppress(UsageError):
            parse_table(data, "the file", form)


def trace(data: bytes) -> None:
    with suppress(UsageError):
        parse_trace(data)


def topology(data: bytes) -> None:
    with suppress(UsageError):
        parse_topology(data.decode(errors="replace"), "the topology", _EXAMPLES)


def _feed(node: Node, data: bytes, peer: object, ids: bytes | None = None) -> None:
    for step, datagram in enumerate(data.split(_BETWEEN)[:_MOST_DATAGRAMS], 1):
        body = datagram[:3] + ids + datagram[16:] if ids else datagram
        node.receive(Datagrams(sealed(Checksum(), body), peer), step * _STEP)
        node.transmit(step * _STEP)
        node.deadline()
    node.transmit(10.0)
    node.statistics()


def _context() -> Context:
    context = Context(None, np.random.default_rng(1))
    context.routes[0].allowance = 16
    return context


def _relay() -> Relay:
    return Relay(_context(), rate=None, expected_loss=None, memory=MIN_MEMORY, timeout=5)


def _receiver() -> Receiver:
    return Receiver(_context(), memory=MIN_MEMORY, timeout=5)


def _sender(one_way: bool = False, code: Code | None = None) -> Sender:
    spec = TransferSpec(
        transfer=1,
        name="seed",
        stream_size=1000,
        manifest_size=1,
        symbol_size=_SYMBOL,
        code=code or Code(k=8, aperture=4, chunks=4),
        fixed_k=True,
        assumptions=LinkAssumptions(1e6, 0.1),
    )
    sender = OneWaySender(_context(), spec, 1, 0) if one_way else FeedbackSender(_context(), spec, 5, 0)
    while request := sender.request():
        symbols = np.zeros((request.k, _SYMBOL), np.uint8)
        sender.supply(request, SealedBlock(symbols, 1, bytes(32), last=request.number == 1, flush=True), 0)
    return sender


def _joined(batches: list[Datagrams]) -> bytes:
    return _BETWEEN.join(row[: -Checksum.size].tobytes() for batch in batches for row in batch.rows)


def _packet_seeds() -> list[bytes]:
    seeds = []
    for one_way in (False, True):
        for code in (None, Code(k=8, aperture=4, chunks=4, order="random")):
            sender = _sender(one_way, code)
            first = sender.transmit(0.0)
            sender.stop("enough", 0.0)
            seeds.append(_joined(first + sender.transmit(0.0)[:1]))
    sender = _sender(one_way=True, code=Code(k=2, aperture=2, chunks=1))
    rows = [row for step in range(9) for batch in sender.transmit(step * _STEP) for row in batch.rows]
    parity = [row for row in rows if _is_parity(row)]
    return [*seeds, _joined([Datagrams(np.stack(parity[:_MOST_DATAGRAMS]), None)])]


def _is_parity(row: Bytes) -> bool:
    is_outer = parse_prefix(row[:PREFIX_SIZE].tobytes()).outer
    return is_outer and parse_block_header(row[BLOCK_HEADER].tobytes(), False, True).is_parity


def _feedback_seeds() -> list[bytes]:
    seeds = []
    for node in (_relay(), _receiver()):
        sender, answers = _sender(), []
        for step in range(4):
            for batch in sender.transmit(step * _STEP):
                node.receive(Datagrams(batch.rows[::2], "upstream"), step * _STEP)
            answers += [batch for batch in node.transmit(step * _STEP) if not batch.is_downstream]
        seeds.append(_joined(answers))
    return seeds


def _manifest_seeds() -> list[bytes]:
    tree = (
        Entry(EntryKind.FOLDER, b"d"),
        Entry(EntryKind.FILE, b"d/f", size=5),
        Entry(EntryKind.LINK, b"l", target=b"d"),
    )
    return [pack_manifest(tree), pack_manifest([Entry(EntryKind.PIPE, b"stdin")])]


_SPECS = [
    b"loss 10% 25% delay 30ms 20ms 5% distribution pareto reorder 25% gap 5 duplicate 5% corrupt 2% seed 1",
    b"tc qdisc add dev eth0 root netem loss gemodel 1% 10% 70% 0.1% rate 5mbit 4 48 5 limit 10",
    b"loss state 1 2 3 4 5 slot 1ms 2ms packets 3 bytes 64k",
]
_SCHEDULES = [
    b"link,sent,arrived\n1,0.000,0.010\n1,0.001,\n2,1e-3,0.2\n",
    b"\xef\xbb\xbfA\r\nSent;Link;Arrived\r\n0,5;1;0,6\r\n",
    b"link,sent,arrived,round_trip,packet\n1,0.5,0.5,,7\n1,0.6,,0.04,8\n1,0.",
    b"# occnet arrivals version 1\narrived,packet\n0.1,\n0.52,7\n",
]


def _wire_seeds() -> list[bytes]:
    inputs = [*_packet_seeds(), *_feedback_seeds(), *mesh.map_seeds(), *sizing.seeds()]
    inputs += [*tunnels.neighbour_seeds(), *tunnels.frame_seeds()]
    return wire.seeds_from([part for each in inputs for part in each.split(_BETWEEN)])


TARGETS = {
    "wire": Target(wire.parsers, _wire_seeds),
    "packets": Target(packets, _packet_seeds),
    "feedback": Target(feedback, _feedback_seeds),
    "mesh": Target(mesh.maps, mesh.map_seeds),
    "tunnel-packets": Target(tunnels.neighbours, tunnels.neighbour_seeds),
    "tunnel-frames": Target(tunnels.frames, tunnels.frame_seeds),
    "sizing": Target(sizing.layer, sizing.seeds),
    "manifest": Target(manifest, _manifest_seeds),
    "pieces": Target(stream.pieces, stream.piece_seeds),
    "resume-log": Target(stream.resume_log, stream.log_seeds),
    "topology": Target(topology, lambda: [path.read_bytes() for path in sorted(_EXAMPLES.glob("*.toml"))]),
    "netem": Target(netem, lambda: _SPECS),
    "schedule": Target(schedule, lambda: _SCHEDULES),
    "trace": Target(trace, lambda: [b"1\n5\n5\n12\n", "ms\r\n1\r\n2\r\n".encode("utf-16")]),
}
