"""The sending end of a link: one sequence of datagrams to a next hop, and how fast it may go."""

from occnet.datagrams import USUAL_FRAME, Datagrams
from occnet.protocol.congestion.controller import Controller
from occnet.protocol.link.builder import PacketBuilder
from occnet.protocol.link.pacer import Pacer
from occnet.protocol.node import MAX_BATCH, NEVER, Context, Route


class Link:
    """The scheduler calls `begin_step`, then `budget` and `note_sent` in turn, then `end_step`."""

    def __init__(self, context: Context, route: Route, controller: Controller) -> None:
        self.route = route
        self.builder = PacketBuilder(context, route.id)
        self.controller = controller
        self.pacer = Pacer(0.0, route)
        self.frame = USUAL_FRAME  # the size of the latest data packet on the wire
        self.is_backlogged = False  # whether the last step left packets behind

    def begin_step(self, now: float) -> None:
        self.pacer.rate = self.controller.pace(now)
        self.is_backlogged = False

    def budget(self, frame: int, now: float) -> int:
        """How many frames of this size may go now."""
        self.frame = frame
        return min(self.pacer.budget(now, frame), self._window())

    def note_sent(self, batch: Datagrams, now: float) -> None:
        self.route.packets_sent += len(batch.rows) * batch.is_data
        if batch.is_data and not self.route.scheduled:
            self.pacer.spend(len(batch.rows) * self.frame_of(batch))

    def end_step(self, now: float) -> None:
        if not self.waits_for_pacer:
            self.pacer.rest()

    def deadline(self) -> float:
        if self.waits_for_pacer and not self.route.scheduled:
            return self.pacer.ready_at(MAX_BATCH * self.frame)
        return NEVER

    @property
    def waits_for_pacer(self) -> bool:
        """Whether packets are waiting, and time alone will let them go."""
        return self.is_backlogged and self._window() > 0

    def frame_of(self, batch: Datagrams) -> int:
        return int(batch.rows.shape[1]) + self.route.frame_overhead

    def in_flight(self) -> int:
        """Bytes that are waiting for a report. Without feedback, none are."""
        return 0

    def _window(self) -> int:
        return int(min(MAX_BATCH, (self.controller.window() - self.in_flight()) / self.frame))
