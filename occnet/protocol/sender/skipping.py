"""How far a sender with feedback may read, given what it has heard of the receiver's holdings.

Whatever it reads without knowing whether the receiver has it may be wasted. That is so at the start, until
the receiver has seen the manifest, and beyond the last stretch of a receipt that had no room for more.
"""

from collections.abc import Sequence
from functools import reduce

from occnet.wire.end_to_end.piece import Ranges
from occnet.wire.end_to_end.receipt import MAX_RANGES

# Before the first answer: enough to keep a line busy meanwhile, and little beside the whole.
_BLIND_SHARE = 32
_LEAST_BLIND_BYTES = 256 << 10
# The answer takes a few round trips of the whole line. A short stream may fill those, up to this.
_BLIND_ROUND_TRIPS = 3
_MOST_TO_FILL_THE_LINE = 1536 << 10
# Each relay holds the answer up as well, while it finds its rate and mends its losses.
_BLIND_BYTES_PER_RELAY = 448 << 10
_MOST_SHARE_FOR_RELAYS = 8
# Data that compresses well costs the line nothing, but reading and storing it again takes time.
_BLIND_EXPANSION = 16


def blind_bytes(stream_size: int, manifest_size: int, bytes_per_round_trip: float, relays: int) -> float:
    """What may go on the line before the first answer."""
    filling = min(_BLIND_ROUND_TRIPS * bytes_per_round_trip, _MOST_TO_FILL_THE_LINE)
    relayed = min(_BLIND_BYTES_PER_RELAY * relays, stream_size // _MOST_SHARE_FOR_RELAYS)
    return manifest_size + max(_LEAST_BLIND_BYTES, filling, relayed, stream_size // _BLIND_SHARE)


def waits_for_answer(stream_size: int | None, manifest_size: int) -> bool:
    """Whether the stream is long enough for the first answer to matter."""
    return stream_size is not None and stream_size > manifest_size + _LEAST_BLIND_BYTES


def blind_reach(stream_size: int, manifest_size: int) -> int:
    """How far into the stream that may get."""
    return manifest_size + max(_BLIND_EXPANSION * _LEAST_BLIND_BYTES, stream_size // _BLIND_SHARE)


def horizon_of(held: Ranges, bytes_per_round_trip: float) -> int | None:
    """Where to wait for a further receipt, if that is likely to save more time than it takes."""
    if len(held) < MAX_RANGES or sum(stop - start for start, stop in held) < bytes_per_round_trip:
        return None
    return held[-1][1]


def held_by_all(holdings: Sequence[Ranges]) -> Ranges:
    """Only that can be skipped: the rest is sent to all, and those who have it pass over it."""
    return reduce(_overlap, holdings) if holdings else ()


def _overlap(one: Ranges, other: Ranges) -> Ranges:
    pairs = ((max(a, c), min(b, d)) for a, b in one for c, d in other)
    return tuple((start, stop) for start, stop in pairs if start < stop)
