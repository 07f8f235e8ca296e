"""What a probe may carry downstream in version 2, as sections. An empty one just asks for a report."""

import struct
from enum import IntEnum
from typing import NamedTuple

from occnet.errors import MalformedError
from occnet.limits import MAX_HOPS
from occnet.wire.feedback import LinkId
from occnet.wire.varint import Reader, pack_section

MAX_TRAIL = MAX_HOPS
MAX_CLOSED_LINKS = 32

_NODE = struct.Struct(">I")
_LINK = struct.Struct(">IB")


class Section(IntEnum):
    """The type that opens a section."""

    TRAIL = 2
    CLOSED_LINKS = 3
    LAST_WORD = 4
    STANDBY = 5


class Closure(NamedTuple):
    """The sender's order to stop serving some receivers, while the transfer goes on for the others."""

    links: tuple[LinkId, ...]
    last_word: bytes  # sealed from end to end: each of those links gets it as an end


class ProbeBody(NamedTuple):
    """All that a probe says."""

    trail: tuple[int, ...] = ()  # the relays that the transfer has passed
    closure: Closure | None = None
    is_standby: bool = False  # the link is a backup that is not in use, so it wants no report unasked

    def pack(self) -> bytes:
        links, last_word = self.closure or ((), b"")
        return (
            pack_section(Section.TRAIL, b"".join(map(_NODE.pack, self.trail)))
            + pack_section(Section.CLOSED_LINKS, b"".join(_LINK.pack(*link) for link in links))
            + pack_section(Section.LAST_WORD, last_word)
            + pack_section(Section.STANDBY, b"\1" * self.is_standby)
        )


def parse_probe(body: bytes) -> ProbeBody:
    sections = Reader(body, "the probe").sections()
    trail = tuple(node for (node,) in _items(sections.get(Section.TRAIL, b""), _NODE, MAX_TRAIL))
    links = tuple(
        LinkId(*link) for link in _items(sections.get(Section.CLOSED_LINKS, b""), _LINK, MAX_CLOSED_LINKS)
    )
    last_word = sections.get(Section.LAST_WORD, b"")
    return ProbeBody(
        trail, Closure(links, last_word) if links and last_word else None, Section.STANDBY in sections
    )


def _items(section: bytes, item: struct.Struct, most: int) -> list[tuple[int, ...]]:
    if len(section) % item.size or len(section) > most * item.size:
        raise MalformedError("the probe has a list that does not add up")
    return list(item.iter_unpack(section))
