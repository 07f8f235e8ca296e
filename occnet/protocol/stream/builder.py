"""Makes one tunnel's datagrams for one link."""

from collections.abc import Sequence

from occnet.coding.sliding import Combination
from occnet.datagrams import Datagrams
from occnet.protocol.link.link import Link
from occnet.protocol.node import Context
from occnet.wire.header import Kind, Prefix
from occnet.wire.stream.packets import (
    Lane,
    TunnelTraits,
    aperture_for,
    note_of,
    pack_packets,
    packet_size,
    symbols_of,
)
from occnet.wire.stream.status import Status, pack_status

# A note that may be the first that a restarted neighbour hears is padded, to pay for a status in return.
_LEAST_NOTE = 80


class StreamBuilder:
    """Lays the datagrams out. The link's own builder numbers and seals them, as it does a file's."""

    def __init__(self, context: Context, link: Link, prefix: Prefix, traits: TunnelTraits) -> None:
        self.context = context
        self.link = link
        self.prefix = prefix._replace(kind=Kind.STREAM, link=link.builder.id)
        self.traits = traits
        self.aperture = aperture_for(prefix.one_way)

    def size_for(self, symbol_size: int) -> int:
        return packet_size(symbol_size, self.prefix.one_way, self.context.seal.size)

    def packets(self, lane: Lane | None, floor: int, combinations: Sequence[Combination]) -> Datagrams:
        seal = self.context.seal
        head = self.prefix.pack(seal.keyed)
        rows = pack_packets(head, self.traits, lane, floor, combinations, self.aperture, seal.size)
        return self.link.builder.stamp(rows)

    def note(self, record: bytes, is_padded: bool = False) -> Datagrams:
        symbol = symbols_of([record])[0].ljust(_LEAST_NOTE * is_padded, b"\0")
        return self.packets(None, 0, [note_of(symbol, self.traits)])._replace(is_data=False)

    def status(self, status: Status, is_padded: bool) -> bytes:
        """Still to be stamped."""
        head = self.prefix._replace(kind=Kind.STREAM_STATUS).pack(self.context.seal.keyed)
        return head + pack_status(status, is_padded)
