"""A node's memory for blocks, and one transfer's share of it."""

from collections.abc import Callable
from typing import Generic, TypeVar

from occnet.limits import MAX_BLOCK_BYTES

T = TypeVar("T")

# Keeps a 300 Mbit/s link busy through several satellite round trips.
_MAX_SHARE = 64 << 20

# Charged for each block on top of its arrays, so that tiny blocks cannot pile up without limit.
_BOOKKEEPING = 4096

_STALE_AFTER = 0.5


class Memory:
    def __init__(self, limit: int, reclaim: Callable[[float, int], bool]) -> None:
        self.limit = limit
        self.used = 0
        self.users = 0
        self._reclaim = reclaim  # gives up some idle transfer, if there is one

    @property
    def largest_block(self) -> int:
        return min(MAX_BLOCK_BYTES, self.limit // 2)

    @property
    def share(self) -> int:
        """Half is kept back, since each transfer may overshoot its share by a block."""
        return min(_MAX_SHARE, self.limit // 2 // max(1, self.users))

    def has_room(self, size: int, asker: int, now: float) -> bool:
        while self.used + size > self.limit:
            if not self._reclaim(now, asker):
                return False
        return True


class BlockStore(Generic[T]):
    def __init__(
        self, memory: Memory, transfer: int, one_way: bool, evicted: Callable[[int], None] = lambda _: None
    ) -> None:
        self.blocks: dict[int, T] = {}
        self.used = 0
        self._memory = memory
        self._transfer = transfer
        self._one_way = one_way
        self._evicted = evicted
        self._sizes: dict[int, int] = {}
        self._touched: dict[int, float] = {}

    @property
    def room(self) -> int:
        return max(0, self._memory.share - self.used)

    def touch(self, number: int, now: float) -> T | None:
        if number in self.blocks:
            self._touched[number] = now
        return self.blocks.get(number)

    def create(self, number: int, size: int, make: Callable[[], T], now: float) -> T | None:
        """None if there is no room, even after giving up blocks that matter less."""
        size += _BOOKKEEPING
        if not self.make_room(size, now, number):
            return None
        self.blocks[number] = make()
        self._sizes[number], self._touched[number] = size, now
        self.charge(size)
        return self.blocks[number]

    def make_room(self, size: int, now: float, newcomer: int | None = None) -> bool:
        while not self._memory.has_room(size, self._transfer, now):
            victim = self._victim(newcomer, now)
            if victim is None:
                return False
            self.remove(victim)
            self._evicted(victim)
        return True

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
        self._memory.users += bool(self.used + size) - bool(self.used)
        self._memory.used += size
        self.used += size

    def _victim(self, newcomer: int | None, now: float) -> int | None:
        if newcomer is not None and not self._one_way:
            # The earliest block must always fit, or the later ones could wait for it for ever.
            return max((number for number in self.blocks if number > newcomer), default=None)
        # Of the blocks left incomplete, the earliest are kept: a further round reaches them first.
        stale = [number for number, touched in self._touched.items() if now - touched > _STALE_AFTER]
        if stale or newcomer is None:
            return max(stale, default=None)
        return min(self._touched, key=self._touched.__getitem__, default=None)
