"""The targets for tunnels: what neighbours send, and what the other end puts into records."""

from contextlib import suppress

import numpy as np

from occnet.datagrams import Datagrams, NextHopId
from occnet.errors import MalformedError
from occnet.limits import MIN_MEMORY
from occnet.protocol.node import Context, Node
from occnet.protocol.relay.node import Relay
from occnet.protocol.tunnel.connections import Connections
from occnet.protocol.tunnel.datagrams import DatagramFlows
from occnet.protocol.tunnel.entry import EntryNode, EntrySpec, FeedbackEntry
from occnet.protocol.tunnel.exit import Exit
from occnet.protocol.tunnel.one_way import OneWayEntry
from occnet.wire.hop_seal import Checksum, sealed
from occnet.wire.stream.acks import Ack
from occnet.wire.stream.frames import (
    Acknowledgement,
    Census,
    Data,
    Fragment,
    Frame,
    Goodbye,
    MaxRecordSize,
    Ping,
    Release,
    Reset,
    ResetCause,
    Stop,
    Window,
    pack_frame,
)
from occnet.wire.stream.packets import Lane
from occnet.wire.stream.records import Track, Transport, open_greeting

BETWEEN = b"\xde\xad\xbe\xef"  # parts an input into datagrams or records
_MOST_PARTS = 12
_STEP = 0.03
_NEXT_HOP = NextHopId(0)


def neighbours(data: bytes) -> None:
    """Every node draws the same ids in every run, so the seeds' answers fit what it has sent."""
    entry = _entry(Transport.TCP, one_way=False)
    for node in (entry, _relay(), _exit(Transport.TCP)):
        node.transmit(0.0)
        for step, datagram in enumerate(data.split(BETWEEN)[:_MOST_PARTS], 1):
            is_backward = node is entry or (isinstance(node, Relay) and datagram[16:17] >= b"\x80")
            peer = _NEXT_HOP if is_backward else "upstream"
            node.receive(Datagrams(sealed(Checksum(), datagram), peer), step * _STEP)
            _step(node, step * _STEP)
        _wind_up(node)


def frames(data: bytes) -> None:
    """The parts are sealed as the true other end would, and given to each end of each kind of tunnel."""
    with suppress(MalformedError):
        open_greeting(None, 1, data)
    for transport in Transport:
        for one_way in (False, True):
            entry, exit_ = _entry(transport, one_way), _exit(transport)
            _converse(entry, exit_, 0.0, 4)
            for step, body in enumerate(data.split(BETWEEN)[:_MOST_PARTS], 4):
                _inject(entry, exit_, body[:1000], step * _STEP)
                _converse(entry, exit_, step * _STEP, 1)
            _wind_up(entry)
            _wind_up(exit_)


def neighbour_seeds() -> list[bytes]:
    seeds = []
    for transport in Transport:
        for one_way in (False, True):
            batches = _converse(_entry(transport, one_way), _exit(transport), 0.0, 5)
            for direction in (True, False):
                rows = [
                    batch.rows[-1, : -Checksum.size] for batch in batches if batch.is_downstream == direction
                ]
                seeds.append(BETWEEN.join(row.tobytes() for row in rows))
    return seeds


def frame_seeds() -> list[bytes]:
    ack = Ack(9, (range(2, 4),), 7)
    examples: list[Frame] = [
        *(
            Data(0, 5, b"data"),
            Data(1, 0, b"", True),
            Window(0, 70_000),
            Release(0, 9),
            Stop(0),
            Reset(1, 3, ResetCause.TOO_MANY),
        ),
        *(
            Fragment(1, 2, 3, 8, 4, b"half"),
            Fragment(1, 2, 3, 8, 0, b"some", 20),
            Acknowledgement(Lane.BULK, ack),
        ),
        *(Ping(), MaxRecordSize(900), Census(ack), Goodbye()),
    ]
    packed = list(map(pack_frame, examples))
    return [BETWEEN.join(packed[:9]), BETWEEN.join(packed[6:]), b"".join(packed)]


def _inject(entry: EntryNode, exit_: Exit, body: bytes, now: float) -> None:
    if isinstance(entry, OneWayEntry):
        entry._send(Lane.BULK, [body], now)
        return
    assert isinstance(entry, FeedbackEntry)
    for session in (
        entry.session,
        *(getattr(each, "_session", None) for each in exit_.table.tunnels.values()),
    ):
        if session:
            session._send(Track.PROMPT, [body], now)


def _converse(entry: EntryNode, exit_: Exit, start: float, steps: int) -> list[Datagrams]:
    sent = []
    for now in (start + step * _STEP for step in range(steps)):
        for node, other, peer in ((entry, exit_, "upstream"), (exit_, entry, _NEXT_HOP)):
            for batch in _step(node, now):
                sent.append(batch)
                other.receive(Datagrams(batch.rows.copy(), peer), now)
        for connection in exit_.accepted:
            if connection.is_readable and not connection.is_closed:
                connection.write(connection.read(100)[: connection.writable])
    return sent


def _step(node: Node, now: float) -> list[Datagrams]:
    batches = node.transmit(now)
    node.deadline()
    return batches


def _wind_up(node: Node) -> None:
    _step(node, 10.0)
    node.statistics()
    node.stop("enough", 10.0)
    _step(node, 100.0)


def _context(seed: int) -> Context:
    return Context(None, np.random.default_rng(seed))


def _entry(transport: Transport, one_way: bool) -> EntryNode:
    spec = EntrySpec(
        transport=transport, max_payload=1472, rate=1e7, expected_loss=0.1, memory=MIN_MEMORY, timeout=5
    )
    entry = OneWayEntry(_context(1), spec, 1, 0.0) if one_way else FeedbackEntry(_context(1), spec, 0.0)
    if isinstance(entry.payload, DatagramFlows):
        entry.payload.send(0, b"hello", 0.0)
    elif isinstance(entry.payload, Connections) and (connection := entry.payload.open(0.0)):
        connection.write(b"hello")
    return entry


def _exit(transport: Transport) -> Exit:
    return Exit(_context(2), transport, None, MIN_MEMORY, 5)


def _relay() -> Relay:
    return Relay(_context(1), rate=None, expected_loss=None, memory=MIN_MEMORY, timeout=5)
