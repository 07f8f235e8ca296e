"""Has glibc keep freed memory for a moment, so that each new block does not fault its pages in afresh.

That saves a tenth of the processor time at gigabit rates. It holds for the whole process, which is why the
command does it and the library does not.
"""

import ctypes

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_FROM_HEAP = 32 << 20  # the most that glibc allows
_MOST_KEPT = 256 << 20
_KEPT_FOR = 2.0


async def recycle_memory() -> None:
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "malloc_trim"):  # not glibc
        return
    libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
    libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    while True:
        await trio.sleep(_KEPT_FOR)
        libc.malloc_trim(0)
