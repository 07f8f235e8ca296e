"""Reads datagrams back to back into one buffer: in C where that was built."""

import socket
from typing import Any

LONGEST_READ = 1 << 16
_ANCILLARY_SIZE = 128

# The size of each read, how many such followed each other, their ancillary data and their source.
Run = tuple[int, int, list[tuple[int, int, bytes]], Any]


def read_in_python(source: socket.socket, buffer: memoryview, most: int) -> tuple[list[Run], int]:
    """Also returns the errno that ended the reading, or 0 if the buffer or `most` did."""
    runs: list[Run] = []
    while len(runs) < most and len(buffer) >= LONGEST_READ:
        try:
            size, ancillary, _, address = source.recvmsg_into((buffer,), _ANCILLARY_SIZE)
        except OSError as error:
            return runs, error.errno or 0
        runs.append((size, 1, ancillary, address))
        buffer = buffer[size:]
    return runs, 0


try:
    from occnet.daemon.net import _syscalls
except ImportError:
    read_runs = read_in_python
else:

    def read_runs(source: socket.socket, buffer: memoryview, most: int) -> tuple[list[Run], int]:
        return _syscalls.read_runs(source.fileno(), buffer, most)
