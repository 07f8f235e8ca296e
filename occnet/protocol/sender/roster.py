"""The receivers of a transfer with feedback, each with its own result.

The map of the network says which receivers there are, and only a receiver's own sealed receipt says how far
it has got. Where the map ends at a link that nobody has answered, a member stands in for whoever is there, so
an unreached branch can never pass for a confirmed one. A stand-in leaves the list only when the map shows
what lies beyond its link. A receiver never does, and its result carries over into further attempts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from occnet.errors import MalformedError, RefusedError, StaleCopyError, TransferError, TryAgainError
from occnet.events import ReceiverStatus
from occnet.limits import MAX_MESH_LINKS
from occnet.protocol.mesh.network_map import UNKNOWN_NODE, receiver_of
from occnet.protocol.node import NEVER, Context
from occnet.protocol.sender.destinations import Endpoint, MapWalk, Turns
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.receipt import Receipt, Verdict, parse_receipt
from occnet.wire.feedback import HopState, LinkId

_MAX_ROUTES = 64
_FAILURES_TO_TELL = 3
_RESTARTED = "the receiver was restarted and has lost its place"
PATHS_SHOW_WITHIN = 0.5  # seconds for every path to show where it leads


@dataclass(eq=False)
class RosterEntry:
    """One receiver, or one branch that has yet to show its receivers."""

    destination: Endpoint
    last_progress: float  # or when it last had nothing to do
    name: str = ""
    routes: set[Turns] = field(default_factory=set)
    receiver: int = UNKNOWN_NODE  # in this attempt
    was_seen: bool = False  # in any attempt
    receipt: Receipt = field(default_factory=Receipt)
    digest: bytes | None = None  # of what it has confirmed
    error: TransferError | None = None
    ended: float = NEVER
    way_moved: float = -NEVER  # when a link on the way to it last got further
    refused_since: float = NEVER
    is_slow: bool = False
    is_told_of: bool = False  # whether the user has heard of its failure

    @property
    def is_active(self) -> bool:
        return self.ended == NEVER

    @property
    def last_moved(self) -> float:
        return max(self.last_progress, self.way_moved)

    def fail(self, error: TransferError, now: float) -> None:
        if self.is_active:
            self.error, self.ended = error, now

    def lies_beyond(self, destination: Endpoint) -> bool:
        return any(own[: len(route)] == route for route in destination.routes for own in self.routes)


class Roster:
    """Give it every sealed receipt, and a fresh survey whenever `is_stale` and every so often."""

    def __init__(self, context: Context, transfer: int, now: float, earlier: "Roster | None" = None) -> None:
        self.receipts: dict[int, Receipt] = {}  # verified, by receiver
        self.members: list[RosterEntry] = []
        self.digest: bytes | None = None  # of the content, once all of it has been read
        self.furthest = 0  # the most blocks that any receiver has stored
        self.is_stale = True
        self._context = context
        self._seal = EndSeal(context.key, transfer, "receipt")
        self._started: float = earlier._started if earlier else now
        self._last_progress = now
        self._doubt_until: float = earlier._doubt_until if earlier else now + PATHS_SHOW_WITHIN
        self._listed: dict[int, RosterEntry] = {}  # by receiver
        self._closable: list[tuple[Endpoint, RosterEntry]] = []
        if earlier and len(earlier.members) > 1:
            self.members = [_for_next_attempt(member, now) for member in earlier.members]

    @property
    def active(self) -> list[RosterEntry]:
        return [member for member in self.members if member.is_active]

    def hear(self, sealed: bytes, now: float) -> None:
        try:
            receipt = parse_receipt(self._seal.open(sealed))
        except MalformedError:
            self._context.drop("forged_receipt")
            return
        receiver = receiver_of(sealed)
        known = self.receipts.pop(receiver, None)
        is_news = not known or (
            known.verdict == Verdict.RECEIVING
            and (receipt.work > known.work or receipt.verdict != known.verdict)
        )
        self.receipts[receiver] = known if known and not is_news else receipt
        if len(self.receipts) > 2 * MAX_MESH_LINKS:
            del self.receipts[next(iter(self.receipts))]
        if receiver not in self._listed:
            self.is_stale = True
        elif is_news:
            self._take(self._listed[receiver], receipt, now)

    def note_waiting_for_source(self, blocks_read: int, now: float) -> None:
        """A receiver that has all that has been read is not to blame for the time that passes."""
        for member in self.active:
            if member.receipt.settled >= blocks_read:
                member.last_progress = now

    def follow(self, survey: MapWalk, now: float) -> None:
        """Bring the list into line with the map."""
        self.is_stale = False
        known = [each for each in survey.destinations if each.receiver]
        unknown = [each for each in survey.destinations if not each.receiver]
        live = {each.receiver for each in known if each.is_reachable}
        places = [(each, self._member_at(each, live, now)) for each in known]
        self.members = [member for member in self.members if not _is_explained(member, survey, unknown)]
        for destination in unknown:
            hidden = [member for member in self.members if member.lies_beyond(destination)]
            for member in hidden or [self._enlist(destination)]:
                if all(member is not placed for _, placed in places):
                    self._place(member, destination)
            # The link may be closed only when the last of them has ended.
            places.append((destination, max(hidden or self.members[-1:], key=lambda member: member.ended)))
        # Closing a link too soon would hide that another path leads to a different receiver.
        is_in_doubt = survey.conflict or (survey.has_unknown_paths and now < self._doubt_until)
        self._closable = [] if is_in_doubt else places

    def links_to_close(self) -> Iterator[tuple[str, list[LinkId]]]:
        """The open links to receivers that have ended, with what those are to be told."""
        by_reason: dict[str, list[LinkId]] = {}
        for destination, member in self._closable:
            if not member.is_active:
                is_failure = member.error and not isinstance(member.error, TryAgainError)
                by_reason.setdefault(str(member.error) if is_failure else "", []).extend(
                    link.id for link in destination.entrances if link.hop.state != HopState.CLOSED
                )
        return ((reason, links) for reason, links in by_reason.items() if links)

    def error(self, may_try_again: bool) -> TransferError | None:
        """What the results come to, when no member is active."""
        if len(self.members) == 1:
            return self.members[0].error
        for member in self.members:
            if self.digest and member.digest not in (None, self.digest):
                member.error = TransferError("the source changed after this receiver had stored it")
        failed = [(member.name, member.error) for member in self.members if member.error]
        for name, error in failed if may_try_again else ():
            if isinstance(error, TryAgainError):
                return type(error)(f"{name}: {error}")
        if not failed:
            return None
        reasons = [_about(name, error) for name, error in failed[:_FAILURES_TO_TELL]]
        reasons += ["..."] * (len(failed) > _FAILURES_TO_TELL)
        kind = RefusedError if all(isinstance(error, RefusedError) for _, error in failed) else TransferError
        return kind(f"{len(failed)} of {len(self.members)} receivers failed: {'; '.join(reasons)}")

    def statuses(self, now: float) -> tuple[ReceiverStatus, ...]:
        """For events. A lone receiver's result is the transfer's, so it gets none."""
        if len(self.members) < 2:
            return ()
        return tuple(
            ReceiverStatus(
                address=member.name,
                state="failed" if member.error else "receiving" if member.is_active else "done",
                bytes=member.receipt.stored_bytes,
                reused_bytes=member.receipt.reused_bytes,
                seconds=min(now, member.ended) - self._started,
                reason=str(member.error) if member.error else None,
                slow=member.is_slow,
            )
            for member in sorted(
                self.members, key=lambda member: [link.id.position for link in member.destination.way]
            )
        )

    def _member_at(self, destination: Endpoint, live: set[int], now: float) -> RosterEntry:
        receiver = destination.receiver
        if not (member := self._listed.get(receiver)):
            here = (member for member in self.members if not member.routes.isdisjoint(destination.routes))
            member = next(here, None) or self._enlist(destination)
            # Around a restart, one path may still tell of the receiver's former life.
            if member.receiver and (receiver not in live or member.receiver in live):
                return member
            if member.receiver and member.receipt.settled:
                member.fail(TryAgainError(_RESTARTED), now)
            self._listed.pop(member.receiver, None)
            self._listed[receiver], member.receiver, member.was_seen = member, receiver, True
            self._take(member, self.receipts[receiver], now)
        self._place(member, destination)
        return member

    def _enlist(self, destination: Endpoint) -> RosterEntry:
        if len(self.members) >= MAX_MESH_LINKS:
            raise TransferError(f"the relays report more than {MAX_MESH_LINKS} receivers")
        self.members.append(RosterEntry(destination, self._last_progress, routes=set(destination.routes)))
        return self.members[-1]

    def _place(self, member: RosterEntry, destination: Endpoint) -> None:
        member.destination = destination
        if destination.receiver and len(member.routes) < _MAX_ROUTES:
            member.routes.update(destination.routes)
        is_own_place = not member.routes.isdisjoint(destination.routes)
        if destination.receiver or (member.is_active and not member.was_seen and is_own_place):
            member.name = destination.entrances[0].name or member.name  # a line's links have no names

    def _take(self, member: RosterEntry, receipt: Receipt, now: float) -> None:
        if not member.is_active:
            return
        member.receipt, self.furthest = receipt, max(self.furthest, receipt.settled)
        member.last_progress = self._last_progress = now
        if receipt.verdict == Verdict.DONE and self.digest is not None:
            member.digest, member.ended = self.digest, now
        elif receipt.verdict in (Verdict.TRY_AGAIN, Verdict.FAILED):
            kind = StaleCopyError if receipt.verdict == Verdict.TRY_AGAIN else RefusedError
            member.fail(kind(f"the receiver reports: {receipt.reason}"), now)
        self.is_stale |= not member.is_active


def _is_explained(member: RosterEntry, survey: MapWalk, unknown: list[Endpoint]) -> bool:
    """Whether it stood in for a branch that is still on the map, and no longer ends in the unknown."""
    is_stand_in = member.is_active and not member.was_seen
    return is_stand_in and not any(map(member.lies_beyond, unknown)) and any(map(survey.shows, member.routes))


def _about(name: str, error: TransferError) -> str:
    """Says whose failure it is, unless its words begin with that."""
    return str(error) if str(error).startswith(f"{name} ") else f"{name}: {error}"


def _for_next_attempt(member: RosterEntry, now: float) -> RosterEntry:
    """Receivers take a new number for each attempt, so they are found again by their routes."""
    if isinstance(member.error, TryAgainError):
        return RosterEntry(member.destination, now, member.name, member.routes, was_seen=True)
    member.receiver = UNKNOWN_NODE
    return member
