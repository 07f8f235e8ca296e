"""What a sender still has to do and say once its transfer has arrived."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio

from occnet.errors import TransferError
from occnet.events import Done, Failed, Notice
from occnet.files.reading.removal import remove_if_unchanged
from occnet.files.reading.source import FileSource, Source
from occnet.files.trouble import UnsendableError
from occnet.text import some_of
from occnet.units import format_size


class Removal(NamedTuple):
    """What became of the files that `remove_sent` was to remove."""

    removed: set[bytes]  # locations
    changed: list[UnsendableError]
    failures: list[TransferError]


async def remove_sent(source: FileSource) -> Removal:
    """Call this only once every receiver has confirmed the transfer."""
    return await trio.to_thread.run_sync(_remove_sent, source)


def _remove_sent(source: FileSource) -> Removal:
    removal = Removal(set(), [], [])
    for sent, digest in source.sent_whole():
        trio.from_thread.check_cancelled()
        try:
            if remove_if_unchanged(sent, digest):
                removal.removed.add(sent.location)
            else:
                reason = f"keeping {os.fsdecode(sent.location)}, which has changed or is open for writing"
                removal.changed.append(UnsendableError(sent.location, reason))
        except TransferError as error:
            removal.failures.append(error)
    return removal


class Ending:
    """The last event of a lone transfer. `done` promises all that was asked for, so less is a failure."""

    def __init__(self, source: Source, removes: bool, on_event: Callable[[Notice], None]) -> None:
        self.event: Done | Failed | None = None  # what to report if the sender stops now
        self._source, self._removes, self._on_event = source, removes, on_event
        self._done: Done | None = None
        self._name(source.left_out)

    def hear(self, end: Done | Failed) -> None:
        self.event = end
        if isinstance(end, Done):
            self._name(self._source.withdrawn)
            self._done = end
            shortfall = "was interrupted while removing the files" if self._removes else None
            self.event = self._judge(end, shortfall)

    async def finish(self) -> Done:
        """Call this if the transfer has arrived."""
        assert self._done
        if self._removes and isinstance(self._source, FileSource):
            _, changed, failures = await remove_sent(self._source)
            for error in (*changed, *failures):
                self._on_event(Notice(message=str(error)))
            shortfall = f"could not remove {len(failures)} of the files" if failures else None
            self.event = self._judge(self._done, shortfall)
        if isinstance(self.event, Failed):
            raise TransferError(self.event.reason)
        return self._done

    def _name(self, left_out: Sequence[UnsendableError]) -> None:
        for error in left_out:
            self._on_event(Notice(message=f"{error}; leaving it out"))

    def _judge(self, done: Done, shortfall: str | None) -> Done | Failed:
        names = (*(os.fsdecode(error.location) for error in self._source.left_out), *done.withdrawn_files)
        shortfalls = [f"left out {some_of(names)}"] if names else []
        if shortfall:
            shortfalls.append(shortfall)
        if not shortfalls:
            return done
        size = format_size(done.bytes)
        sent = f"delivered {size}" if done.confirmed else f"sent {size} one way"
        return Failed(
            reason=f"{sent}, but {' and '.join(shortfalls)}",
            transfer=done.transfer,
            name=done.name,
            missing_files=names or None,
            receivers=done.receivers,
        )
