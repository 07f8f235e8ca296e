"""Decides between transfers that want the same place: a stream's resume state, or a receiver's one transfer.

The first to come holds the place. A newcomer takes it over if it is a later attempt to send the same files,
or if the holder has stood still for a while, as one does whose sender was killed. The second rule needs no
clock of the senders', so it also serves one whose clock has gone back. What a pipe has been given cannot be
taken back, so there the holder always stays.
"""

from dataclasses import dataclass, field

import trio

from occnet.errors import TransferError
from occnet.protocol.receiver.states import State
from occnet.protocol.receiver.transfer import ReceiverTransfer
from occnet.wire.end_to_end.envelope import Envelope

# A live transfer gets further at least once a second, even from a paused pipe.
_ABANDONED_AFTER = 3.0
# Relays go on delivering for a moment after their sender has died, so a newcomer watches for longer.
_WATCH_FOR = 5.0
_WATCH_INTERVAL = 0.1

_THE_ONE = b""
_ONLY_ONE = "this receiver takes only one transfer"


class UnwantedError(TransferError):
    """The transfer is a replay, or is not the one that this receiver is for."""


@dataclass
class _Claim:
    """A transfer's hold on a place."""

    transfer: ReceiverTransfer
    stream_id: bytes
    started_ns: int
    released: trio.Event = field(default_factory=trio.Event)


class Claims:
    """Which transfer holds which place."""

    def __init__(self, *, only_one: bool, into_pipe: bool) -> None:
        self._only_one = only_one
        self._into_pipe = into_pipe
        self._claims: dict[bytes, _Claim] = {}

    @property
    def the_one(self) -> ReceiverTransfer | None:
        """At a receiver for one transfer, the transfer whose end will be the receiver's."""
        claim = self._claims.get(_THE_ONE)
        return claim.transfer if claim else None

    async def acquire(self, transfer: ReceiverTransfer, envelope: Envelope) -> None:
        claim = _Claim(transfer, envelope.piece.stream_id, envelope.started_ns)
        place = _THE_ONE if self._only_one else claim.stream_id
        give_up_at = trio.current_time() + _WATCH_FOR
        while holder := self._claims.get(place):
            if holder.released.is_set():
                raise UnwantedError(_ONLY_ONE)
            if holder.transfer.state in (State.OPENING, State.STORING):
                self._contest(holder, claim, last_chance=trio.current_time() >= give_up_at)
            with trio.move_on_after(_WATCH_INTERVAL):
                await holder.released.wait()
        self._claims[place] = claim

    def release(self, transfer: ReceiverTransfer) -> None:
        """Call once the transfer is over. The one transfer of a receiver keeps its place for good."""
        for place, claim in list(self._claims.items()):
            if claim.transfer is transfer:
                claim.released.set()
                wrote = self._into_pipe and transfer.progress.stored_bytes
                if not self._only_one or (transfer.state == State.DISMISSED and not wrote):
                    del self._claims[place]

    def _contest(self, holder: _Claim, newcomer: _Claim, last_chance: bool) -> None:
        now, same_files = trio.current_time(), holder.stream_id == newcomer.stream_id
        if self._into_pipe:
            raise UnwantedError(_ONLY_ONE)
        abandoned = now - holder.transfer.last_progress >= _ABANDONED_AFTER
        if same_files and (abandoned or holder.started_ns <= newcomer.started_ns):
            holder.transfer.dismiss("a later attempt to send the same files has taken over", now)
        elif abandoned:
            reason = (
                f"{holder.transfer.progress.name or 'a transfer'} stood still, and another took its place"
            )
            holder.transfer.dismiss(reason, now)
            holder.transfer.context.notice("displaced", reason, now, interval=0)
        elif last_chance:
            raise UnwantedError(
                "another attempt to send the same files is under way" if same_files else _ONLY_ONE
            )
