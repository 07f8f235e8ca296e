"""Joins the parts of datagrams that a neighbour had to cut."""

from collections import OrderedDict
from collections.abc import Hashable

from occnet.wire.sizing import SizingMessage

# Parts travel back to back, so one that this many later datagrams have overtaken is lost.
_MAX_INCOMPLETE = 256


class Reassembler:
    """A datagram that lacks a part is simply lost, and is counted by the gap in the sequence numbers."""

    def __init__(self) -> None:
        self._incomplete: OrderedDict[Hashable, dict[int, bytes]] = OrderedDict()

    def add(self, part: SizingMessage, peer: Hashable) -> bytes | None:
        """The datagram that this part completes, if any."""
        key = peer, part.speaker, part.serial, part.size, len(part.data)
        held = self._incomplete.setdefault(key, {})
        held[part.place] = part.data
        if len(held) == part.parts:
            del self._incomplete[key]
            return b"".join(held[index] for index in range(len(held)))[: part.size]
        if len(self._incomplete) > _MAX_INCOMPLETE:
            self._incomplete.popitem(last=False)
        return None
