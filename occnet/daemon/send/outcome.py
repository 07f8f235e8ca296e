"""What a sender still has to do and say once its transfer has arrived."""

import os
from collections.abc import AsyncIterator, Callable, Container, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, NamedTuple

import trio

from occnet.errors import TransferError
from occnet.events import Done, Failed, Notice
from occnet.files.markers import KEPT_PREFIX
from occnet.files.reading.source import FileSource, Source
from occnet.files.trouble import UnsendableError
from occnet.text import some_of
from occnet.units import format_size

if TYPE_CHECKING:  # a sender that removes nothing starts sooner without it
    from occnet.files.reading.removal import Removal

_OWN_FOLDER = "a receiver stores into the sender's own folder, so --remove-sent would remove the only copy"


class Removed(NamedTuple):
    """What became of the files that `remove_sent` was to remove."""

    gone: set[bytes]  # locations
    kept: list[UnsendableError]
    failures: list[TransferError]


@asynccontextmanager
async def preparing_removal(
    source: Source, removes: bool, on_event: Callable[[Notice], None], seen_to_end: Container[bytes] = ()
) -> AsyncIterator["Removal | None"]:
    """Keep the source's folders marked while it is sent, if its files are to be removed."""
    if not (removes and isinstance(source, FileSource)):
        yield None
        return
    from occnet.files.reading.removal import Removal

    warnings: list[str] = []
    removal = Removal(source, warnings.append, seen_to_end)
    try:
        await trio.to_thread.run_sync(removal.mark)
        yield removal
    except TransferError as error:
        if KEPT_PREFIX.decode() in str(error):  # a receiver that knows no markers can only name what it saw
            warnings.append(_OWN_FOLDER)
        raise
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(removal.close)
        for warning in warnings:
            on_event(Notice(message=warning))


async def remove_sent(removal: "Removal | None") -> Removed:
    """Call this only once every receiver has confirmed the transfer."""
    return await trio.to_thread.run_sync(_remove_sent, removal) if removal else Removed(set(), [], [])


def _remove_sent(removal: "Removal") -> Removed:
    removed = Removed(set(), [], [])
    for sent, digest in removal.source.sent_whole():
        trio.from_thread.check_cancelled()
        try:
            removal.remove(sent, digest)
            removed.gone.add(sent.location)
        except UnsendableError as error:
            removed.kept.append(error)
        except TransferError as error:
            removed.failures.append(error)
    return removed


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

    async def finish(self, removal: "Removal | None") -> Done:
        """Call this if the transfer has arrived."""
        assert self._done
        if removal:
            _, kept, failures = await remove_sent(removal)
            for error in (*kept, *failures):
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
