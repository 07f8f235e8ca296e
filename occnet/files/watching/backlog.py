"""Complete files that wait for their turn, and the rules that make batches of them.

A transfer is all or nothing, so one file that the receiver refuses takes its batch with it. The batch is then
halved until that file stands alone, and only the file goes on being tried, ever more rarely. New files do not
wait for any of that. One-way, a refusal is never heard of, so the likeliest cause is kept apart from the
start: files that have been sent before never share a batch with new ones.

This module has no clock and reads no disk.
"""

import math
from bisect import insort
from dataclasses import dataclass
from typing import NamedTuple

from occnet.files.watching.ledger import Stamp

MAX_BATCH_FILES = 10_000
MAX_BATCH_BYTES = 256 << 20

# How long a complete file waits for others that are about to be.
_GATHERING_TIME = 0.5

_FIRST_DELAY = 1.0
_LONGEST_PAUSE = 30.0  # after the chain has failed
_LONGEST_DELAY = 600.0  # of a file that has been refused by itself
# Each refusal in a row doubles the gap before the next retry, in case everything is being refused.
_SHORTEST_GAP, _LONGEST_GAP = 0.001, 1.0


class CompleteFile(NamedTuple):
    """A name as it was when it was found complete."""

    path: bytes
    stamp: Stamp
    size: int
    is_resent: bool
    seen_to_end: bool = False  # whether that rests on what the watcher saw, and not only on the kernel's word


@dataclass
class Batch:
    """What is to go in one transfer."""

    files: list[CompleteFile]
    due: float = 0.0
    delay: float = 0.0  # the latest wait of a file that fails by itself


class Backlog:
    """`add` files and `take` batches. Each batch comes back to `succeed`, `fail` or `refuse`."""

    def __init__(self) -> None:
        self._fresh: dict[bytes, tuple[CompleteFile, float]] = {}  # the oldest first, each with its time
        self._retried: dict[bytes, CompleteFile] = {}
        self._retries: list[Batch] = []  # in the order in which they are due
        self._pause = self._gap = 0.0
        self._paused_until = self._next_retry = -math.inf

    def __len__(self) -> int:
        return len(self._fresh) + len(self._retried)

    def get(self, path: bytes) -> CompleteFile | None:
        return self._fresh[path][0] if path in self._fresh else self._retried.get(path)

    def add(self, file: CompleteFile, now: float) -> None:
        self._fresh[file.path] = file, now

    def discard(self, path: bytes) -> None:
        self._fresh.pop(path, None)
        self._retried.pop(path, None)

    def take(self, more_are_near: bool, now: float) -> Batch | None:
        """A retry and fresh files take turns when both are due, since each has then waited for the other."""
        if now < self._paused_until:
            return None
        fresh_due = next(
            (added + _GATHERING_TIME * more_are_near for _, added in self._fresh.values()), math.inf
        )
        turn = min(now, fresh_due)
        while self._retries and max(self._retries[0].due, self._next_retry) <= turn:
            if (retry := self._take_retry()).files:
                self._next_retry = now
                return retry
        return self._take_fresh() if fresh_due <= now else None

    def succeed(self) -> None:
        self._pause = self._gap = 0.0

    def fail(self, batch: Batch, now: float) -> float:
        """The chain has failed, which is no file's fault. Return the pause."""
        self._pause = min(_LONGEST_PAUSE, max(_FIRST_DELAY, 2 * self._pause))
        self._paused_until = now + self._pause
        # To the back, so that a receiver which is up gets everything while another is down.
        self._fresh |= {file.path: (file, now) for file in batch.files}
        return self._pause

    def refuse(self, batch: Batch, now: float) -> float | None:
        """Return the delay if the batch is a single file, which is then known to be the one at fault."""
        self._pause, self._gap = 0.0, min(_LONGEST_GAP, max(_SHORTEST_GAP, 2 * self._gap))
        self._next_retry = now + self._gap
        if not (half := len(batch.files) // 2):
            return self.postpone(batch.files, batch, now)
        self._retry(Batch(batch.files[:half], now))
        self._retry(Batch(batch.files[half:], now))
        return None

    def postpone(self, files: list[CompleteFile], of: Batch, now: float) -> float:
        delay = min(_LONGEST_DELAY, max(_FIRST_DELAY, 2 * of.delay))
        if files:
            self._retry(Batch(files, now + delay, delay))
        return delay

    def _retry(self, batch: Batch) -> None:
        self._retried |= {file.path: file for file in batch.files}
        insort(self._retries, batch, key=lambda each: each.due)

    def _take_retry(self) -> Batch:
        """Without the files that have changed or gone meanwhile."""
        batch = self._retries.pop(0)
        batch.files = [
            self._retried.pop(file.path) for file in batch.files if self._retried.get(file.path) is file
        ]
        return batch

    def _take_fresh(self) -> Batch:
        files: list[CompleteFile] = []
        size = 0
        for file, _ in self._fresh.values():
            if files and file.is_resent != files[0].is_resent:
                continue
            if files and (len(files) == MAX_BATCH_FILES or size + file.size > MAX_BATCH_BYTES):
                break
            files.append(file)
            size += file.size
        for file in files:
            del self._fresh[file.path]
        return Batch(files)
