"""What a sender learns of its blocks between the links: that they get further, and where they wait."""

from collections.abc import Sequence
from itertools import pairwise

from occnet.protocol.node import Context
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.roster import RosterEntry
from occnet.protocol.sender.window import Window
from occnet.units import format_size
from occnet.wire.feedback import LinkId, MeshLink


class Transit:
    """Call `review` with each fresh survey."""

    def __init__(self, context: Context, window: Window) -> None:
        self._context = context
        self._window = window
        self._reaches: dict[LinkId, int] = {}  # the furthest so far: filling a relay again is no progress

    def review(self, survey: MapWalk, members: Sequence[RosterEntry], has_read_all: bool, now: float) -> None:
        earlier, end_of_data = self._reaches, self._window.with_data << 16
        self._reaches = {
            link.id: max(earlier.get(link.id, 0), min(end_of_data, link.hop.queue.reach))
            for _, _, link in survey.links
        }
        moved = {link for link, reach in self._reaches.items() if reach > earlier.get(link, 0)}
        for member in members:
            way = member.destination.way
            if moved and (len(members) == 1 or any(link.id in moved for link in way)):
                member.way_moved = now
            if not has_read_all and member.destination.is_interrupted:
                self._tell_of_memory(way, now)

    def _tell_of_memory(self, way: Sequence[MeshLink], now: float) -> None:
        first = way[0].hop
        if first.is_down:
            return
        if self._window.is_full and not self._window.makes_repeatable:
            message = (
                f"{format_size(self._window.held_bytes)} of the pipe is unconfirmed, which is all that "
                "the sender holds; a file could go further ahead"
            )
            self._context.notice("window full", message, now)
        elif first.queue.is_full and (waiting := describe_waiting(way)):
            message = f"{waiting}, and there is no room for more; a larger --memory would keep link 1 busy"
            self._context.notice("relays full", message, now)


def describe_waiting(way: Sequence[MeshLink]) -> str:
    return ", ".join(
        f"{format_size(link.hop.queue.waiting)} waits at {before.name if link.name else f'relay {index}'} "
        f"for link {index + 1}"
        for index, (before, link) in enumerate(pairwise(way), 1)
        if link.hop.queue.waiting
    )
