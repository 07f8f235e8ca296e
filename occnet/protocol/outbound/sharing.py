"""How the paths of one branch share a transfer's rows, with feedback.

Each path keeps its own list of the rows that its next hop lacks, as on a line, and takes from it whenever its
pacer allows. So the faster path takes more. Taking a row *claims* it, and the other paths then leave it alone
until the claim lapses: when the row is reported lost, when its path goes down, or when it is overdue.

Relays along a path therefore hold rows that no other path's relays hold. A node where the paths meet can tell
all of them the same missing pivots, and each still repairs only its own.
"""

from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from occnet.coding.band import Columns
from occnet.coding.block import Block
from occnet.coding.packets import Plan
from occnet.protocol.node import NEVER
from occnet.protocol.outbound.repair import OutgoingBlock, RepairQueue
from occnet.wire.data import BlockHeader
from occnet.wire.feedback import PivotSet
from occnet.wire.header import Prefix

_NOBODY = -1

# A block in which a path has found nothing is not searched again for this long, unless rows are set free.
_SEARCH_INTERVAL = 0.02


class RowClaims:
    """Which path took each row of one block last, and when."""

    def __init__(self, k: int) -> None:
        self.holders = np.full(k, _NOBODY, np.int8)
        self.times = np.zeros(k)
        self.changes = 0  # how often rows have come free


class ClaimTimeouts(NamedTuple):
    """How long one path respects the claims of each path. The last entry, for unclaimed rows, is 0."""

    busy: NDArray[np.float64]  # then it takes them before any later rows
    idle: NDArray[np.float64]  # then it takes them if it has nothing else to send


class SharedQueue(RepairQueue):
    """One path's queue. `shared` is the same for all paths of a branch. Its owner renews the terms."""

    def __init__(self, shared: WeakValueDictionary[int, RowClaims], position: int, paths: int) -> None:
        super().__init__()
        self.now = 0.0
        self.allowance = NEVER  # bytes of symbols that the rest of the path can take
        self.claim_timeouts = ClaimTimeouts(np.zeros(paths + 1), np.zeros(paths + 1))
        self._shared = shared  # weak, since one path may be closed while the others still need a block
        self._claims: dict[int, RowClaims] = {}
        self._position = position
        self._searched: dict[int, dict[bool, tuple[float, int]]] = {}  # by block, and by whether idle
        self._open: NDArray[np.bool_] | None = None  # which due rows of the next block may be taken

    def offer(self, prefix: Prefix, header: BlockHeader, block: Block, pivots: Columns | None = None) -> None:
        super().offer(prefix, header, block, pivots)
        if header.block not in self._claims:
            self._claims[header.block] = self._shared.setdefault(header.block, RowClaims(block.layout.k))
        self._claims[header.block].changes += 1

    def withdraw(self, number: int) -> None:
        super().withdraw(number)
        self._claims.pop(number, None)
        self._searched.pop(number, None)

    def backlog(self) -> int:
        """The bytes that no path has taken yet."""
        return sum(
            int(np.count_nonzero(self._claims[number].holders[out.due] == _NOBODY)) * out.block.symbol_size
            for number, out in self.blocks.items()
            if len(out.due)
        )

    def next_block(self) -> OutgoingBlock | None:
        self._open = None
        if self.allowance <= 0:
            return None
        if self.blocks and next(iter(self.blocks.values())).prefix.random_order:
            return super().next_block()  # any combination will do, so there is nothing to divide
        found = self._search(idle=False) or self._search(idle=True)
        if found:
            return found if self.may_begin(found) else None
        return next((out for out in self.blocks.values() if out.repairs), None)

    def plan_early_repairs(self, loss: float, next_sequence: int, throughout: bool = False) -> None:
        if self.allowance > 0:
            super().plan_early_repairs(loss, next_sequence, throughout)

    def take(
        self, outgoing: OutgoingBlock, most: int, sequence: int, loss: float, rng: np.random.Generator
    ) -> Plan:
        size = outgoing.block.symbol_size
        most = int(min(most, self.allowance / size + 1))
        is_open = np.zeros(len(outgoing.due), np.bool_) if self._open is None else self._open
        outgoing.due, claimed = outgoing.due[is_open], outgoing.due[~is_open]
        claims, taken = self._claims[outgoing.header.block], outgoing.due[:most]
        claims.holders[taken], claims.times[taken] = self._position, self.now
        plan = super().take(outgoing, most, sequence, loss, rng)
        outgoing.due = np.concatenate([claimed, outgoing.due])
        self.allowance -= len(plan) * size
        return plan

    def revise(self, outgoing: OutgoingBlock, pivot_set: PivotSet, frontier: int) -> None:
        super().revise(outgoing, pivot_set, frontier)
        if len(outgoing.due):
            claims = self._claims[outgoing.header.block]
            if len(lost := outgoing.due[claims.holders[outgoing.due] == self._position]):
                claims.holders[lost], claims.times[lost] = _NOBODY, 0.0
                claims.changes += 1

    def _search(self, idle: bool) -> OutgoingBlock | None:
        timeouts = self.claim_timeouts.idle if idle else self.claim_timeouts.busy
        for number, outgoing in self.blocks.items():
            if not len(due := outgoing.due):
                continue
            claims, searched = self._claims[number], self._searched.setdefault(number, {})
            when, changes = searched.get(idle, (-NEVER, 0))
            if changes == claims.changes and self.now < when + _SEARCH_INTERVAL:
                continue
            is_open = claims.times[due] + timeouts[claims.holders[due]] <= self.now
            if is_open.any():
                self._open = is_open
                return outgoing
            searched[idle] = self.now, claims.changes
        return None
