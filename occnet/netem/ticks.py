"""Time inside a shim: whole microseconds, held in floats so that NaN can stand for "never".

Packets are ordered by the same rounded times that a record holds, and a float keeps a Unix time to the
microsecond. So the order of arrival that a record shows is exactly the order that took place.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

TICKS_PER_SECOND = 1e6


def to_tick(seconds: float) -> float:
    return float(round(seconds * TICKS_PER_SECOND))


def to_ticks(seconds: Floats) -> Floats:
    return np.rint(seconds * TICKS_PER_SECOND)
