"""Has glibc keep freed memory while the node is busy, so that new blocks do not fault their pages in afresh.

That saves a tenth of the processor time at gigabit rates. It holds for the whole process, which is why the
command does it and the library does not.
"""

import ctypes
import time

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_FROM_HEAP = 32 << 20  # the most that glibc allows
_MOST_KEPT = 256 << 20
_CHECK_INTERVAL = 2.0
_BUSY_SHARE = 0.1  # of a processor
_CHECKS_WHILE_BUSY = 10  # so that holes in the heap do not add up at a node that never rests


async def recycle_memory() -> None:
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "malloc_trim"):  # not glibc
        return
    libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
    libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    while True:
        for _ in range(_CHECKS_WHILE_BUSY):
            used = time.process_time()
            await trio.sleep(_CHECK_INTERVAL)
            if time.process_time() - used < _BUSY_SHARE * _CHECK_INTERVAL:
                break
        libc.malloc_trim(0)
