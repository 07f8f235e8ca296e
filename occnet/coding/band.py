"""The arrays of a band basis, as both kernels see them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from occnet.datagrams import Bytes

Columns = NDArray[np.int32]

# The age of a pivot that has no row. As a horizon, it admits every row.
FREE = 2**31 - 1

# What insertion gives in place of a pivot.
REDUNDANT = -1
INVALID = -2  # the vector reaches outside the band

NO_LEAD = -1


class Band(NamedTuple):
    """One row for each pivot, held or not."""

    vectors: NDArray[np.uint64]  # row p holds the words of columns from word p // 64 on
    symbols: Bytes
    ages: Columns  # the rank at which each row came
    ends: Columns  # each row's last nonzero column
    width: int


def words_per_row(width: int) -> int:
    return (width + 63) // 64 + 1
