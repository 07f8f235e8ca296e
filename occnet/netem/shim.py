"""What a node asks of the shim that stands between it and its socket, and the one way to get one.

A shim has no clock and no socket. Its driver submits what the node sends, sends what `release` gives back,
and comes back no later than `deadline`. `now` is in seconds from any origin, and never goes backwards.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from occnet.datagrams import Datagrams
from occnet.errors import UsageError

if TYPE_CHECKING:
    from occnet.netem.schedules.record import Recorder
    from occnet.netem.spec import NetemSpec


class Shim(Protocol):
    """An impaired link in user space."""

    end: float  # when it goes down for good, or infinity

    def submit(self, batch: Datagrams, now: float) -> None:
        """Takes packets in. Their buffer must stay as it is until the `release` at the same `now`."""

    def sift(self, batch: Datagrams, now: float) -> NDArray[np.int64] | None:
        """In place of `submit` and `release`, on a link that neither delays nor alters: the rows that cross.

        That saves a copy. Any other link gives None, and has then taken no notice of the batch.
        """

    def release(self, now: float) -> list[Datagrams]:
        """The packets that have crossed the link by `now`, in order of arrival."""

    def deadline(self) -> float | None:
        """When `release` or `allowance` will next have something new to give."""

    @property
    def pending(self) -> int:
        """How many packets are still to be released."""

    def allowance(self, now: float) -> int | None:
        """How many more data packets are due to leave by `now`, or None if the node sets its own pace."""

    def is_up(self, now: float) -> bool:
        """Whether answers can come back over the link."""

    def statistics(self) -> Mapping[str, int]:
        """Counts of what was done to packets, data and control together."""


def open_shim(
    *,
    spec: "NetemSpec | None",
    trace: Path | None,
    schedule: Path | None,
    link: int | None,
    frame_overhead: int,
    record: "Recorder | None" = None,
    start: float | None = None,
) -> Shim | None:
    """The shim that these options ask for, or None if they impair nothing.

    `start` is the moment, on the node's clock, that the schedule's earliest row stands for.
    """
    if link is not None and schedule is None and record is None:
        raise UsageError("--link names a link of --schedule or --record; give one of them too")
    if schedule is not None and (spec is not None or trace is not None):
        other = "--netem" if spec is not None else "--trace"
        raise UsageError(f"--schedule already decides every packet's fate; leave out {other}")
    if spec is None and trace is None and schedule is None:
        return None

    # Imported here so that nodes without a shim start sooner.
    from occnet.netem.emulator import Emulator
    from occnet.netem.schedules.replay import Replay
    from occnet.netem.schedules.schedule import read_link
    from occnet.netem.schedules.timed_replay import TimedReplay
    from occnet.netem.spec import NetemSpec
    from occnet.netem.trace import read_trace

    if schedule is not None and start is not None:
        return TimedReplay(read_link(schedule, link, from_start=True), start, record)
    if schedule is not None:
        return Replay(read_link(schedule, link), record)
    chances = None if trace is None else read_trace(trace)
    return Emulator(spec or NetemSpec(), trace=chances, frame_overhead=frame_overhead, record=record)
