"""Decides when a file is complete: no program has it open for writing, and it has been quiet for a moment.

Where the kernel will not say who has a file open, the last event stands in for that. This module has no
clock and reads no disk.
"""

from dataclasses import dataclass

from occnet.files.watching.changes import Activity
from occnet.files.watching.ledger import Stamp

SETTLING_TIME = 1.0

# How long a file must have been quiet if only its events are known. A writer may pause for long, but not
# every write is followed by a close: truncate(2) needs no open file.
_QUIET_AFTER = {
    Activity.CLOSED: SETTLING_TIME,
    Activity.UNKNOWN: 5.0,
    Activity.CREATED: 600.0,
    Activity.WRITTEN: 600.0,
}


@dataclass(slots=True)
class UnsettledFile:
    """A name that has changed, and has yet to be found complete."""

    stamp: Stamp
    activity: Activity
    quiet_since: float
    next_look: float
    is_reported: bool = False

    def is_complete(self, has_writer: bool | None, size: int, now: float) -> bool:
        if has_writer is not None:
            return not has_writer
        # A file that has content although nobody wrote to it is a new hard link.
        activity = Activity.CLOSED if self.activity == Activity.CREATED and size else self.activity
        return now >= self.quiet_since + _QUIET_AFTER[activity]
