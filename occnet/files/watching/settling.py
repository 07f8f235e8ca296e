"""What the watcher has seen of a name that has changed, which is its share of the proof that it is complete.

`reading/writers.py` has the rule itself. This module has no clock and reads no disk.
"""

from dataclasses import dataclass

from occnet.files.reading.writers import QUIET_TIME
from occnet.files.watching.changes import Activity
from occnet.files.watching.ledger import Stamp

# A program may close a file and open it again at once.
SETTLING_TIME = 1.0


@dataclass(slots=True)
class UnsettledFile:
    """A name that has changed, and has yet to be found complete."""

    stamp: Stamp
    size: int
    activity: Activity
    quiet_since: float
    next_look: float
    is_reported: bool = False

    def is_seen_to_end(self, now: float) -> bool:
        return self.activity == Activity.CLOSED or now >= self.quiet_since + QUIET_TIME
