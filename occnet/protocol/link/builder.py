"""Makes the datagrams of one link, numbers them and seals them."""

from functools import lru_cache

import numpy as np

from occnet.coding.block import Block
from occnet.coding.packets import Plan
from occnet.datagrams import Bytes, Datagrams, NextHopId
from occnet.protocol.node import Context
from occnet.wire import data
from occnet.wire.data import BlockHeader
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import sealed

# Nobody confirms an end. This many copies all miss a link of 20% loss once in 400,000 times.
_END_COPIES = 8


class PacketBuilder:
    """Owns a link's id and its sequence numbers."""

    def __init__(self, context: Context, next_hop: NextHopId) -> None:
        self._context = context
        self._next_hop = next_hop
        self.id = context.draw(32)
        # A random start keeps nonces apart even if two links draw the same id.
        self.next_sequence = context.draw(data.SEQUENCE_BITS - 1)

    def make(self, prefix: Prefix, header: BlockHeader, block: Block, plan: Plan) -> Bytes:
        """The planned packets, still to be stamped."""
        context = self._context
        head = _packed_header(prefix, self.id, header, context.seal.keyed)
        size = data.packet_size(block.layout, block.symbol_size, context.seal.size)
        rows = data.start_packets(head, plan.chunks, size)
        block.emit_into(plan, context.rng, *data.body_of(rows, block.layout, context.seal.size))
        context.counters.packets_recoded += int(np.count_nonzero(plan.horizons))
        return rows

    def stamp(self, rows: Bytes) -> Datagrams:
        self._number_and_seal(rows)
        self._context.counters.packets_sent += len(rows)
        return Datagrams(rows, self._next_hop, is_data=True)

    def stamp_control(self, datagram: bytes) -> Datagrams:
        """Number and seal a datagram that has no symbol."""
        rows = np.frombuffer(bytearray(datagram + bytes(self._context.seal.size)), np.uint8).reshape(1, -1)
        data.number(rows, self.next_sequence)
        self.next_sequence += 1
        self._context.seal.seal(rows)
        return Datagrams(rows, self._next_hop)

    def probe(self, prefix: Prefix, body: bytes = b"", report_rate: float | None = None) -> Datagrams:
        return self._control(prefix, Kind.PROBE, body, report_rate)

    def short_probes(self, prefix: Prefix, count: int) -> Datagrams:
        rows = data.short_probes(self._as(prefix, Kind.PROBE), self._context.seal.keyed, count)
        self._number_and_seal(rows)
        return Datagrams(rows, self._next_hop)

    def end(self, prefix: Prefix, last_word: bytes) -> list[Datagrams]:
        return [self._control(prefix, Kind.END, last_word) for _ in range(_END_COPIES)]

    def _control(
        self, prefix: Prefix, kind: Kind, body: bytes, report_rate: float | None = None
    ) -> Datagrams:
        seal = self._context.seal
        prefix = self._as(prefix, kind)
        self.next_sequence += 1
        datagram = data.pack_control(prefix, self.next_sequence - 1, body, seal.keyed, report_rate)
        return Datagrams(sealed(seal, datagram), self._next_hop)

    def _as(self, prefix: Prefix, kind: Kind) -> Prefix:
        return prefix._replace(kind=kind, link=self.id, random_order=False, flush=False, outer=False)

    def _number_and_seal(self, rows: Bytes) -> None:
        data.number(rows, self.next_sequence)
        self.next_sequence += len(rows)
        self._context.seal.seal(rows)


@lru_cache(maxsize=256)
def _packed_header(prefix: Prefix, link: int, header: BlockHeader, keyed: bool) -> bytes:
    return data.pack_header(prefix._replace(link=link), header, keyed)
