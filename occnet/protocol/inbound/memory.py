"""A node's memory for blocks, and one transfer's share of it.

With feedback, a node says how much room it has, and upstream holds back. Each transfer has its *share*. At a
relay, where blocks may wait for a link, it can also *borrow* what the others do not use. One-way packets come
regardless, so when the memory is full something has to go. In this order:

1. a *stale* one-way block, for which no packet has come lately, from whichever transfer holds most;
2. the latest block of a transfer that has borrowed, which upstream will send again;
3. a whole transfer that has fallen silent;
4. the oldest block of a one-way transfer that holds more than the one that is asking;
5. a block of the asker's own that matters less than the new one.

So a failing transfer's dead blocks make way for a healthy one's, and a waiting transfer shuts nobody out. One
that borrows takes nothing from others.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from occnet.limits import MAX_BLOCK_BYTES

T = TypeVar("T")

# Keeps a 300 Mbit/s link busy through several satellite round trips.
_MAX_SHARE = 64 << 20

# Never lent, so that a newcomer seldom has to take anything back.
_RESERVE = 1 / 16

# Charged for each block on top of its arrays, so that tiny blocks cannot pile up without limit.
_BOOKKEEPING = 4096

_STALE_AFTER = 0.5


class Memory:
    """What `--memory` allows, and who is using it."""

    def __init__(self, limit: int, reclaim: Callable[[float, int], bool]) -> None:
        self.limit = limit
        self.used = 0
        self.users: dict[BlockStore[Any], None] = {}
        self.reclaim = reclaim  # gives up some idle transfer, if there is one

    @property
    def largest_block(self) -> int:
        return min(MAX_BLOCK_BYTES, self.limit // 2)

    @property
    def share(self) -> int:
        """Half is kept back, since each transfer may overshoot its share by a block."""
        return min(_MAX_SHARE, self.limit // 2 // max(1, len(self.users)))

    def one_way_users(self) -> "list[BlockStore[Any]]":
        """The largest first."""
        return sorted((store for store in self.users if store.one_way), key=lambda store: -store.used)


class BlockStore(Generic[T]):
    """One transfer's blocks by number, each charged to the node's memory."""

    def __init__(
        self,
        memory: Memory,
        transfer: int,
        one_way: bool,
        evicted: Callable[[int], None],
        may_borrow: bool = False,
    ) -> None:
        self.blocks: dict[int, T] = {}
        self.used = 0
        self._memory = memory
        self._transfer = transfer
        self.one_way = one_way
        self._evicted = evicted
        self._may_borrow = may_borrow
        self._largest = 0  # of the blocks that have come
        self._sizes: dict[int, int] = {}
        self._touched: dict[int, float] = {}

    @property
    def room(self) -> int:
        """Any room at all admits one more block."""
        memory = self._memory
        spare = memory.limit - memory.used - max(self._largest, int(memory.limit * _RESERVE))
        return max(0, memory.share - self.used, spare * self._may_borrow)

    @property
    def takes_below(self) -> int | None:
        """If it has no room, the blocks for which it would still give up later ones."""
        return None if self.room else max(self.blocks, default=-1) + 1

    @property
    def has_borrowed(self) -> bool:
        return self._may_borrow and self.used > self._memory.share

    def touch(self, number: int, now: float) -> T | None:
        if number in self.blocks:
            self._touched[number] = now
        return self.blocks.get(number)

    def create(self, number: int, size: int, make: Callable[[], T], now: float) -> T | None:
        """None if there is no room, even after giving up blocks that matter less."""
        size += _BOOKKEEPING
        self._largest = max(self._largest, size)
        if not self.make_room(size, now, number):
            return None
        self.blocks[number] = make()
        self._sizes[number], self._touched[number] = size, now
        self.charge(size)
        return self.blocks[number]

    def make_room(self, size: int, now: float, newcomer: int | None = None) -> bool:
        memory = self._memory
        while memory.used + size > memory.limit:
            is_freed = any(store._evict(store._stale(now)) for store in memory.one_way_users())
            if not (is_freed or self.has_borrowed):
                is_freed = (
                    any(store._give_back() for store in list(memory.users))
                    or memory.reclaim(now, self._transfer)
                    or any(store._yield_to(self.used + size) for store in memory.one_way_users())
                )
            if not (is_freed or self._evict(self._lesser_than(newcomer))):
                return False
        return True

    def untouched_since(self, time: float) -> list[int]:
        return [number for number, touched in self._touched.items() if touched <= time]

    def remove(self, number: int) -> None:
        self.charge(-self.detach(number))

    def detach(self, number: int) -> int:
        """Let go of a block that lives on elsewhere. The caller refunds its size through `charge`."""
        del self.blocks[number], self._touched[number]
        return self._sizes.pop(number)

    def clear(self) -> None:
        for number in list(self.blocks):
            self.remove(number)

    def charge(self, size: int) -> None:
        self._memory.used += size
        self.used += size
        if self.used:
            self._memory.users.setdefault(self)
        else:
            self._memory.users.pop(self, None)

    def _evict(self, number: int | None) -> bool:
        if number is not None:
            self.remove(number)
            self._evicted(number)
        return number is not None

    def _stale(self, now: float) -> int | None:
        """The earliest are kept longest: a further round reaches them first."""
        return max(self.untouched_since(now - _STALE_AFTER), default=None)

    def _oldest(self) -> int | None:
        return min(self._touched, key=self._touched.__getitem__, default=None)

    def _give_back(self) -> bool:
        return self.has_borrowed and len(self.blocks) > 1 and self._evict(max(self.blocks))

    def _yield_to(self, other_wants: int) -> bool:
        """The last block is never given up, or two transfers could take it from each other in turn."""
        return self.used > other_wants and len(self.blocks) > 1 and self._evict(self._oldest())

    def _lesser_than(self, newcomer: int | None) -> int | None:
        if newcomer is None:
            return None
        if self.one_way:
            return self._oldest()
        # The earliest block must always fit, or the later ones could wait for it for ever.
        return max((number for number in self.blocks if number > newcomer), default=None)
