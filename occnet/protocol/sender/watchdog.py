"""Decides when a sender with feedback gives a receiver up, and tells the user of trouble before then."""

from collections import deque

from occnet.errors import TransferError
from occnet.protocol.diagnosis import explain_refusal, explain_stall
from occnet.protocol.node import NEVER, Context
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.roster import Roster, RosterEntry
from occnet.wire.feedback import HopState, LinkId

# A refusal has to last, since one under another key cannot be authenticated and a busy node may make room.
_REFUSAL_PATIENCE = {HopState.OTHER_KEY: 2.0, HopState.BUSY: 5.0}
_NOTICE_SILENCE_AFTER = 10.0

# Paths disagree about their receivers for a moment when one of those is restarted.
_CONFLICT_PATIENCE = 2.0

# How long the other receivers stand still for one that has stopped. Their own timeouts must not come first.
_HOLD_UP_PATIENCE = 10.0
_HOLD_UP_SHARE_OF_TIMEOUT = 1 / 3

_SLOW_WHEN_BEHIND_BY = 2.0
_PATH_NOTICE_INTERVAL = 10.0


class Watchdog:
    """Call `review` a few times a second. It raises TransferError if the whole transfer is to end."""

    def __init__(self, context: Context, roster: Roster, timeout: float) -> None:
        self._context = context
        self._roster = roster
        self._timeout = timeout
        self._conflict_since = NEVER
        self._holding_up: tuple[list[RosterEntry], float] = [], NEVER
        self._leads: deque[tuple[float, int]] = deque()  # lately: when, and the furthest receiver's block
        self._troubled: set[LinkId] = set()

    def review(self, survey: MapWalk, now: float) -> None:
        self._conflict_since = min(self._conflict_since, now) if survey.conflict else NEVER
        if survey.conflict and now - self._conflict_since >= min(_CONFLICT_PATIENCE, self._timeout / 2):
            raise TransferError(survey.conflict)
        if len(self._roster.members) > 1:
            self._drop_those_holding_up(now)
            self._name_the_slow(now)
        for member in self._roster.active:
            self._judge(member, now)
        if not survey.is_line:
            self._tell_of_spare_paths(survey, now)

    def _judge(self, member: RosterEntry, now: float) -> None:
        stalled, way = now - member.last_progress, member.destination.way
        refused = next((index for index, link in enumerate(way) if link.hop.state.is_refusal), None)
        member.refused_since = NEVER if refused is None else min(member.refused_since, now)
        if refused is not None:
            state, route = way[refused].hop.state, self._context.routes[way[0].id.position]
            lasted = min(stalled, now - member.refused_since)
            if lasted >= _REFUSAL_PATIENCE.get(state, 0.0) or stalled >= self._timeout:
                keyed = bool(self._context.key)
                self._give_up(member, explain_refusal(state, refused, route, keyed, way[refused].name), now)
        elif stalled >= self._timeout:
            self._give_up(member, f"no progress for {self._timeout:g} s: {self._cause(member)}", now)
        elif stalled >= _NOTICE_SILENCE_AFTER and self._timeout > 2 * _NOTICE_SILENCE_AFTER:
            whose = f"{member.name}: " if len(self._roster.members) > 1 else ""
            message = f"{whose}{self._cause(member)}; trying for up to {self._timeout:g} s"
            self._context.notice(f"stall {whose}", message, now, self._timeout)

    def _give_up(self, member: RosterEntry, reason: str, now: float) -> None:
        member.fail(TransferError(reason), now)
        if self._roster.active:
            self._context.notice(
                f"gave up {member.name}", f"going on without {member.name}: {reason}", now, 0
            )

    def _cause(self, member: RosterEntry) -> str:
        way = member.destination.way
        route, forged = (
            self._context.routes[way[0].id.position],
            self._context.counters.drops["forged_receipt"],
        )
        hops, names = [link.hop for link in way], [link.name for link in way]
        return explain_stall(hops, route, bool(hops[0].rtt), bool(forged), names)

    def _drop_those_holding_up(self, now: float) -> None:
        """Blocks stay in memory until the last receiver has them, so in the end all wait for that one."""
        active = self._roster.active
        least = min((member.receipt.settled for member in active), default=0)
        last = [member for member in active if member.receipt.settled == least]
        ahead = [member for member in active if member not in last and member.destination.is_reachable]
        if not ahead or last != self._holding_up[0]:
            self._holding_up = last if ahead else [], now
            return
        since = max(self._holding_up[1], min(member.last_progress for member in ahead))
        patience = min(_HOLD_UP_PATIENCE, self._timeout * _HOLD_UP_SHARE_OF_TIMEOUT)
        for member in last:
            if now - max(since, member.last_progress) >= patience:
                self._give_up(
                    member, f"it kept the others waiting for {patience:.3g} s: {self._cause(member)}", now
                )
                for other in ahead:
                    other.last_progress = now

    def _name_the_slow(self, now: float) -> None:
        self._leads.append((now, self._roster.furthest))
        lead = 0
        while self._leads[0][0] <= now - _SLOW_WHEN_BEHIND_BY:
            _, lead = self._leads.popleft()
        for member in self._roster.active:
            is_moving = member.receipt.settled and now - member.last_progress < _SLOW_WHEN_BEHIND_BY / 2
            if is_moving and member.receipt.settled < lead and not member.is_slow:
                member.is_slow = True
                message = f"{member.name} is slower than the others, which wait for it when memory runs out"
                self._context.notice(f"slow {member.name}", message, now, 0)

    def _tell_of_spare_paths(self, survey: MapWalk, now: float) -> None:
        """Trouble on a receiver's best way is told as that receiver's. This is about the others."""
        needed = {link.id for destination in survey.destinations for link in destination.way}
        troubled = set()
        for depth, _, link in survey.links:
            state, message = link.hop.state, None
            if state == HopState.ANSWERING and link.id in self._troubled:
                message = f"{link.name} answers again"
            elif state == HopState.SILENT or state.is_refusal:
                if link.id not in needed and link.id not in self._troubled:
                    route, keyed = self._context.routes[0], bool(self._context.key)
                    cause = explain_refusal(state, depth - 1, route, keyed, link.name)
                    message = (
                        f"{cause}; using the other {'next hops' if state == HopState.NOT_SERVED else 'paths'}"
                    )
                if message or link.id in self._troubled:
                    troubled.add(link.id)
            if message:
                self._context.notice(f"path {link.id} {state}", message, now, _PATH_NOTICE_INTERVAL)
        self._troubled = troubled
