"""Decides when a sender with feedback gives a receiver up, and tells the user of trouble before then."""

from collections import deque

from occnet.errors import TransferError, TryAgainError
from occnet.protocol.diagnosis import explain_refusal, explain_stall
from occnet.protocol.node import NEVER, Context
from occnet.protocol.sender.destinations import MapWalk
from occnet.protocol.sender.roster import Roster, RosterEntry
from occnet.protocol.sender.transit import describe_waiting
from occnet.text import some_of
from occnet.wire.feedback import HopState, LinkId

# A busy node may make room. An older relay passes on even one unsealed refusal, until its next report.
_REFUSAL_MUST_LAST = {HopState.OTHER_KEY: 1.0, HopState.BUSY: 5.0}
_NOTICE_SILENCE_AFTER = 10.0

# Paths disagree about their receivers for a moment when one of those is restarted.
_LONGEST_CONFLICT = 2.0

# How long the other receivers stand still for one that has stopped. Their own timeouts must not come first.
_LONGEST_HOLD_UP = 10.0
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
        self._troubled: dict[LinkId, str] = {}  # what is wrong on the paths that are not in use

    def review(self, survey: MapWalk, now: float) -> None:
        self._conflict_since = min(self._conflict_since, now) if survey.conflict else NEVER
        if survey.conflict and now - self._conflict_since >= min(_LONGEST_CONFLICT, self._timeout / 2):
            raise TransferError(survey.conflict)
        if len(self._roster.members) > 1:
            self._fail_blockers(now)
            self._mark_slow_receivers(now)
        if not survey.is_line:
            self._tell_of_spare_paths(survey, now)
        for member in self._roster.active:
            self._judge(member, now)
        self._tell_of_failures(now)

    def _judge(self, member: RosterEntry, now: float) -> None:
        stalled, way = now - member.last_moved, member.destination.way
        refused = next((index for index, link in enumerate(way) if link.hop.state), None)
        if refused is not None and not way[refused].hop.state.is_refusal:
            refused = None  # what was said beyond a silent link may no longer be true
        member.refused_since = NEVER if refused is None else min(member.refused_since, now)
        if refused is not None:
            state, route = way[refused].hop.state, self._context.routes[way[0].id.position]
            lasted = min(now - member.last_progress, now - member.refused_since)
            if lasted >= _REFUSAL_MUST_LAST.get(state, 0.0) or stalled >= self._timeout:
                cause = explain_refusal(state, refused, route, bool(self._context.key), way[refused].name)
                member.fail(TransferError(cause), now)
        elif stalled >= self._timeout:
            member.fail(TransferError(f"no progress for {self._timeout:g} s: {self._cause(member)}"), now)
        elif stalled >= _NOTICE_SILENCE_AFTER and self._timeout > 2 * _NOTICE_SILENCE_AFTER:
            whose = f"{member.name}: " if len(self._roster.members) > 1 else ""
            parts = (
                self._cause(member),
                describe_waiting(way),
                f"trying for up to {self._timeout:g} s (--timeout)",
            )
            message = whose + "; ".join(filter(None, parts))
            self._context.notice(f"stall {whose}", message, now, self._timeout)

    def _cause(self, member: RosterEntry) -> str:
        way = member.destination.way
        route = self._context.routes[way[0].id.position]
        hops, names = [link.hop for link in way], [link.name for link in way]
        is_forged = bool(self._context.counters.drops["forged_receipt"])
        cause = explain_stall(hops, route, bool(hops[0].rtt), is_forged, names)
        # With one receiver, every other path is a way to it that has failed as well.
        is_alone = len(self._roster.members) == 1 and not member.destination.is_reachable
        others = self._troubled.values() if is_alone else ()
        return some_of(list(dict.fromkeys([cause, *others])))

    def _fail_blockers(self, now: float) -> None:
        """When the memory for the last receiver's blocks runs out, all the others wait for that one.

        While it gets on, the waiting is not held against the others. If it has stopped, it is given up.
        """
        active = self._roster.active
        least = min((member.receipt.settled for member in active), default=0)
        last = [member for member in active if member.receipt.settled == least]
        ahead = [member for member in active if member not in last and member.destination.is_reachable]
        if not ahead or last != self._holding_up[0]:
            self._holding_up = last if ahead else [], now
            return
        for member in ahead:
            member.last_progress = max(member.last_progress, min(each.last_moved for each in last))
        since = max(self._holding_up[1], min(member.last_progress for member in ahead))
        limit = min(_LONGEST_HOLD_UP, self._timeout * _HOLD_UP_SHARE_OF_TIMEOUT)
        for member in last:
            if now - max(since, member.last_moved) >= limit:
                reason = f"it kept the others waiting for {limit:.3g} s: {self._cause(member)}"
                member.fail(TransferError(reason), now)
                for other in ahead:
                    other.last_progress = now

    def _mark_slow_receivers(self, now: float) -> None:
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

    def _tell_of_failures(self, now: float) -> None:
        """The list of results may be hours away."""
        for member in self._roster.members if self._roster.active else ():
            if member.error and not (member.is_told_of or isinstance(member.error, TryAgainError)):
                member.is_told_of = True
                message = f"going on without {member.name}: {member.error}"
                self._context.notice(f"gave up {member.name}", message, now, 0)

    def _tell_of_spare_paths(self, survey: MapWalk, now: float) -> None:
        """Trouble on a receiver's best way is told as that receiver's. This is about the others."""
        needed = {link.id for destination in survey.destinations for link in destination.way}
        earlier, self._troubled = self._troubled, {}
        for depth, _, link in survey.links:
            state, message = link.hop.state, None
            if state == HopState.ANSWERING and link.id in earlier:
                message = f"{link.name} answers again"
            elif (state == HopState.SILENT or state.is_refusal) and (
                link.id in earlier or link.id not in needed
            ):
                route, keyed = self._context.routes[0], bool(self._context.key)
                cause = self._troubled[link.id] = explain_refusal(state, depth - 1, route, keyed, link.name)
                if link.id in earlier:
                    continue
                if state == HopState.NOT_SERVED:
                    message = f"{cause}; using the other next hops"
                else:
                    message = f"{cause}; using the other paths" if link.id in survey.bypassed else cause
            if message:
                self._context.notice(f"path {link.id} {state}", message, now, _PATH_NOTICE_INTERVAL)
