"""Reads datagrams back to back into one buffer: in C where that was built."""

import socket
import struct
from typing import Any

LONGEST_READ = 1 << 16
_ANCILLARY_SIZE = 128
_TIMESPEC = struct.Struct("ll")

# The size of each read, how many such followed each other, their ancillary data and their source.
Run = tuple[int, int, list[tuple[int, int, bytes]], Any]


def read_in_python(
    source: socket.socket, buffer: memoryview, most: int, stamps: "memoryview[float] | None" = None
) -> tuple[list[Run], int]:
    """Also returns the errno that ended the reading, or 0 if the buffer or `most` did.

    `stamps` gets the Unix time at which each read arrived, or 0 if the kernel has not said.
    """
    runs: list[Run] = []
    while len(runs) < most and len(buffer) >= LONGEST_READ:
        try:
            size, ancillary, _, address = source.recvmsg_into((buffer,), _ANCILLARY_SIZE)
        except OSError as error:
            return runs, error.errno or 0
        if stamps is not None:
            stamp = next((value for level, _, value in ancillary if level == socket.SOL_SOCKET), None)
            seconds, nanoseconds = _TIMESPEC.unpack(stamp) if stamp else (0, 0)
            stamps[len(runs)] = seconds + nanoseconds / 1e9
        runs.append((size, 1, ancillary, address))
        buffer = buffer[size:]
    return runs, 0


try:
    from occnet.daemon.net import _syscalls
except ImportError:
    read_runs = read_in_python
else:

    def read_runs(
        source: socket.socket, buffer: memoryview, most: int, stamps: "memoryview[float] | None" = None
    ) -> tuple[list[Run], int]:
        return _syscalls.read_runs(source.fileno(), buffer, most, *([] if stamps is None else [stamps]))
