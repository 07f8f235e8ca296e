"""Keeps recordings out of a keyed receiver, and lets honest senders in whatever their clocks say.

The journal refuses a transfer that began before a file of the same name was delivered. That is how a
withheld recording looks, but also a sender whose clock is behind. If the sender can hear, it is challenged
to try again under a fresh id, and that attempt counts as later than all that stood in its way.
"""

import os
from collections import OrderedDict
from functools import partial

from occnet.daemon.receive.claims import UnwantedError
from occnet.errors import StaleCopyError, TransferError
from occnet.files.storing.journal import OutdatedError, ReplayError, ReplayJournal
from occnet.files.storing.sink import Admit
from occnet.limits import MAX_OPEN_TRANSFERS
from occnet.wire.end_to_end.challenge import with_challenge
from occnet.wire.end_to_end.envelope import Envelope
from occnet.wire.end_to_end.manifest import Entry


class ReplayGuard:
    """The journal, and the challenges that are open. It blocks, so it is called from threads."""

    def __init__(self, journal: ReplayJournal) -> None:
        self._journal = journal
        self._challenges: OrderedDict[int, int] = OrderedDict()  # an id, and the time that it stands for

    def check(self, transfer: int, first: Envelope, one_way: bool) -> Admit:
        """Refuse a transfer that has been delivered. Return what must be asked before it is."""
        try:
            self._journal.check(transfer)
        except ReplayError as error:
            raise UnwantedError(str(error)) from None
        started_ns = max(first.started_ns, self._challenges.pop(transfer, 0))
        return partial(self._admit, transfer, started_ns, not one_way and first.piece.stream_size is not None)

    def _admit(
        self, transfer: int, started_ns: int, can_try_again: bool, entries: list[Entry], each_alone: bool
    ) -> set[bytes]:
        try:
            return self._journal.admit(transfer, started_ns, entries, each_alone)
        except OutdatedError as error:
            if not can_try_again:
                raise TransferError(
                    f"{error}, so this may be a replay; if a sender's clock was wrong, set it and delete the "
                    f"receiver's {self._journal.path.name}"
                ) from None
            challenge = int.from_bytes(os.urandom(8))
            self._challenges[challenge] = error.latest_ns + 1
            if len(self._challenges) > MAX_OPEN_TRANSFERS:
                self._challenges.popitem(last=False)
            raise StaleCopyError(with_challenge(f"by the senders' clocks, {error}", challenge)) from None
