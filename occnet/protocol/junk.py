"""Bounds the work that junk can make for a node.

Each prefix has a key of its own, which takes far longer to derive than a datagram takes to check. So a prefix
that has never passed is checked only while few such checks have failed. Strangers have an allowance of their
own for that, so they cannot keep a neighbour from beginning a transfer.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from occnet.datagrams import Bytes
from occnet.wire.header import FLAGS_AT, KEYED, PREFIX_SIZE
from occnet.wire.hop_seal import HopSeal

# About a thirtieth of a core.
_FAILURES_PER_SECOND = 300
_BURST = 0.3  # seconds of that
_MAX_PREFIXES = 4096


class JunkGuard:
    """Checks the seals of what a node has not asked for."""

    def __init__(self, seal: HopSeal, is_neighbour: Callable[[Any], bool]) -> None:
        self.seal = seal
        self._is_neighbour = is_neighbour
        self._passed: OrderedDict[bytes, None] = OrderedDict()
        self._paid_until = {False: -math.inf, True: -math.inf}  # by whether the address is a neighbour's

    def verify(self, rows: Bytes, peer: Any, now: float) -> NDArray[np.bool_] | None:
        """Which of these rows of one prefix are authentic. None if they were left unchecked."""
        head = rows[0, :PREFIX_SIZE].tobytes()
        if head in self._passed:
            self._passed.move_to_end(head)
            return self.seal.verify(rows)
        is_neighbour = self._is_neighbour(peer)
        if self._paid_until[is_neighbour] > now + _BURST:
            return None
        is_our_kind = bool(head[FLAGS_AT] & KEYED) == self.seal.keyed
        good = self.seal.verify(rows) if is_our_kind else np.zeros(len(rows), np.bool_)
        if not good.any():
            self._paid_until[is_neighbour] = (
                max(self._paid_until[is_neighbour], now) + 1 / _FAILURES_PER_SECOND
            )
        else:
            self._passed[head] = None
            if len(self._passed) > _MAX_PREFIXES:
                self._passed.popitem(last=False)
        return good
