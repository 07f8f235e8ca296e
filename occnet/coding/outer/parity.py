"""The parity symbols of a generation, and the equations that tie them to its data.

Each data symbol is added into 7 of m *checks*, picked by a seeded hash of its place in the generation. So
the sender holds the checks and nothing else. An odd number of picks keeps a symbol from cancelling itself.

The sender need not know m until the generation ends. A pick is first taken modulo a power of two, and then
modulo m, so checks that were gathered for any larger power of two fold down to the same m.

Sent as they are, the checks would protect badly against a burst that takes the last data and much of the
parity: some lost symbols would have lost all 7 of theirs. So parity symbol j is the sum of checks 0 to j, and
losing it only merges checks j and j + 1. The symbols go out in a scattered order, so that a burst merges
checks here and there, and not all into one.
"""

import math

import numpy as np

from occnet.coding.band import Columns
from occnet.coding.kernel import KERNEL, Kernel
from occnet.datagrams import Bytes

_PICKS = 7
_GOLDEN_SECTION = 40503 / 65536


def data_checks(seed: int, start: int, stop: int, checks: int) -> Columns:
    """A row for each of these data symbols: the checks that it is added into."""
    words = np.uint64(seed) + np.arange(2 * start + 1, 2 * stop + 1, dtype=np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    # SplitMix64, whose two words for a symbol are cut into picks of 16 bits.
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    picks = (words ^ words >> np.uint64(31)).astype("<u8").view("<u2").reshape(-1, 8)[:, :_PICKS]
    return np.ascontiguousarray(picks.astype(np.int32) % _power_of_two(checks) % checks, np.int32)


def parity_checks(checks: int) -> Columns:
    """A row for each parity symbol as it is sent: the two checks that it balances.

    The last sum has no check after it, so its second is `checks` itself, which stands for none.
    """
    step = int(checks * _GOLDEN_SECTION)
    while math.gcd(step, checks) != 1:
        step += 1
    sums = np.arange(checks, dtype=np.int32) * step % checks
    return np.stack([sums, sums + 1], axis=1)


class ParityEncoder:
    """Takes a generation's data in order, and then gives any number of parity symbols up to `most`."""

    def __init__(self, seed: int, most: int, symbol_size: int, kernel: Kernel = KERNEL) -> None:
        self._seed = seed
        self._kernel = kernel
        self._added = 0
        self.checks = np.zeros((_power_of_two(most), symbol_size), np.uint8)

    def add(self, symbols: Bytes) -> None:
        start, self._added = self._added, self._added + len(symbols)
        self._kernel.scatter(
            symbols, data_checks(self._seed, start, self._added, len(self.checks)), self.checks
        )

    def finish(self, count: int) -> Bytes:
        folds = np.arange(len(self.checks), dtype=np.int32) % _power_of_two(count) % count
        sums = np.zeros((count, self.checks.shape[1]), np.uint8)
        self._kernel.scatter(self.checks, folds[:, None], sums)
        # In place and in order, so each sum is complete before it is added to the next.
        self._kernel.scatter(sums[:-1], np.arange(1, count, dtype=np.int32)[:, None], sums)
        return sums[parity_checks(count)[:, 0]]


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
