"""How much a node must send when no one will tell it what was lost.

A sweep fails on a link when some run of symbols is touched by too few of the packets that arrive. A run
of n symbols is touched by its own n(1 + r) packets, and by the repairs and mixed packets of the overlap
that follows it; at the block's end, the tail takes the overlap's place. A burst removes some outright.
If X of the rest arrive, the run is left open with a chance of about 2^(n - X), and Chernoff's bound on
that is what these functions drive down. Under the outer code a block may fall short now and then, so its
redundancy is *lean*: most blocks are still whole by themselves, and the parity mends the rest.

docs/benchmarks.md has the failure rates that result.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from occnet.coding.code import Layout

# -ln of the chance that a given run fails on a given link. A block has thousands of places for a run to
# start and only one end.
_SAFETY_WITHIN = 24.0
_SAFETY_AT_END = 14.0
_LEAN_SAFETY_WITHIN = 12.0
_LEAN_SAFETY_AT_END = 6.0
# Whatever the bound says, so that a loss a little above the stated one is mended link by link.
_LEAN_MARGIN = 0.015

# Mixed packets per overlap. Fewer need more repairs; more cost row operations and gain little.
_MIXED_PER_OVERLAP = 28
# With fewer repairs, a lossy link leaves more to be carried forward at any moment.
_LEAN_MIXED_PER_LOSS = 80
# On a link that is said to lose nothing, there is only the odd loss to carry to the next repair. Mixing is
# most of the work of coding, and such links are the fast ones.
_CLEAN_MIXED_PER_OVERLAP = 8

# Bursts make losses vary more than the bound assumes; planning for this much more loss covers that.
_BURST_LOSS_FACTOR = 1.25

_MAX_REPAIRS = 64.0

# The random order's quota allows for a line of this length, which the sender cannot know.
_RANDOM_ORDER_LINKS = 8

_TILTS = np.linspace(0.0, math.log(2), 96)[1:, None]


class Redundancy(NamedTuple):
    """What a sweep sends beyond the block's own rows."""

    repairs: float  # for each packet passed on
    mixed: float  # the share of the packets passed on that also carry the chunk's older rows
    tail: int  # repairs that close the block


def is_clean_link(loss: float | None, burst: float, lean: bool) -> bool:
    """Said to lose nothing, with the outer code there for the odd loss. Few packets then mix symbols."""
    return lean and not (loss or burst)


@lru_cache(maxsize=256)
def sweep_redundancy(layout: Layout, loss: float | None, burst: int = 0, lean: bool = False) -> Redundancy:
    """For random `loss` on each link, and `burst` packets of the block lost in a row. No loss, no repairs."""
    if loss is None:
        return Redundancy(0.0, 0.0, 0)
    within, at_end = (_LEAN_SAFETY_WITHIN, _LEAN_SAFETY_AT_END) if lean else (_SAFETY_WITHIN, _SAFETY_AT_END)
    overlap = layout.aperture - layout.stride
    is_clean = is_clean_link(loss, burst, lean)
    mixed_packets = _MIXED_PER_OVERLAP + lean * _LEAN_MIXED_PER_LOSS * loss
    mixed_packets = _CLEAN_MIXED_PER_OVERLAP if is_clean else mixed_packets
    mixed = 1.0 if burst else min(1.0, mixed_packets / max(1, overlap))
    if burst:
        loss = min(loss * _BURST_LOSS_FACTOR, (1 + loss) / 2)
    gain = -np.log(loss + (1 - loss) * np.exp(-_TILTS))

    runs = np.geomspace(1, layout.k, 24)

    def safety(repairs: float, following: float | NDArray[np.float64]) -> float:
        touching = runs * (1 + repairs) + following - burst
        return float((touching * gain - runs * _TILTS).max(axis=0).min())

    def safety_within(repairs: float) -> float:
        # A chunk's repairs come after its last symbol, so even a run of one meets a stride's worth.
        withheld = repairs * np.maximum(layout.stride - runs, 0)
        return safety(repairs, overlap * (mixed + repairs) + withheld)

    repairs = (loss + lean * _LEAN_MARGIN) / (1 - loss)
    if layout.k > layout.aperture and not is_clean:
        repairs = _least(lambda r: safety_within(r) >= within, repairs, _MAX_REPAIRS)
    longest_tail = 4 * (layout.k + burst + 100) / (1 - loss)
    tail = _least(lambda t: safety(repairs, t) >= at_end, 0, longest_tail)
    return Redundancy(repairs, mixed, math.ceil(tail))


def random_quota(layout: Layout, loss: float, burst: int = 0) -> int:
    """How many packets of a block each node sends in the random order.

    A chunk's packets cross the line like customers through queues in tandem: for f of them to clear l
    links, each link must carry about (√f + √l)². The last term covers the unluckiest chunk.
    """
    needed = min(layout.stride, layout.k) + 8
    per_chunk = (math.sqrt(needed) + math.sqrt(1.5 * _RANDOM_ORDER_LINKS) + 2) ** 2
    return math.ceil(layout.chunks * per_chunk / (1 - loss)) + burst


def packets_per_block(layout: Layout, loss: float | None, burst: int = 0, lean: bool = False) -> float:
    if layout.order == "random":
        return random_quota(layout, loss or 0.0, burst)
    repairs, _, tail = sweep_redundancy(layout, loss, burst, lean)
    return layout.k * (1 + repairs) + tail


def _least(suffices: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high
