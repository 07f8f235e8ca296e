"""How a receiver asks a sender to show that it is no recording.

The reason in a "try again" receipt ends with a transfer id that the receiver has just drawn, and the sender
gives that id to its next attempt. The id goes into the key of every block, so no recording can have it.
"""

import re

_CHALLENGE = re.compile(r" \(try as ([0-9a-f]{16})\)\Z")


def with_challenge(reason: str, transfer: int) -> str:
    return f"{reason} (try as {transfer:016x})"


def split_challenge(reason: str) -> tuple[str, int | None]:
    """The reason for people, and the id for the next attempt if it names one."""
    found = _CHALLENGE.search(reason)
    return (reason[: found.start()], int(found[1], 16)) if found else (reason, None)
