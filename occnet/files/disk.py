"""Opening files, and reading and writing them at a position, holes included."""

import ctypes
import errno
import os
from collections.abc import Iterator

READ_SIZE = 1 << 20

_ZEROS = memoryview(bytes(READ_SIZE))
_KEEP_SIZE, _PUNCH_HOLE = 1, 2
_libc = ctypes.CDLL(None, use_errno=True)

Buffer = bytes | memoryview


def open_to_read(path: bytes, flags: int = 0, folder: int | None = None) -> int:
    """It never waits for a named pipe that has taken a file's place, but does for a file server's lease."""
    flags |= os.O_RDONLY | os.O_NOCTTY
    try:
        return os.open(path, flags | os.O_NONBLOCK, dir_fd=folder)
    except BlockingIOError:
        return os.open(path, flags, dir_fd=folder)


def read_at(descriptor: int, start: int, stop: int) -> Iterator[bytes]:
    """It ends early if the file does."""
    while start < stop and (data := os.pread(descriptor, min(READ_SIZE, stop - start), start)):
        yield data
        start += len(data)


def write_at(descriptor: int, data: Buffer, position: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, position)
        data, position = data[written:], position + written


def zeros(size: int) -> Iterator[memoryview]:
    for start in range(0, size, READ_SIZE):
        yield _ZEROS[: size - start]


def write_hole(descriptor: int, start: int, stop: int) -> None:
    """Make a stretch read as zeros, and take no space where the filesystem allows that."""
    size = os.fstat(descriptor).st_size
    if size < stop:
        os.ftruncate(descriptor, stop)
    if start < (stop := min(stop, size)) and not _punch(descriptor, start, stop):
        for data in zeros(stop - start):
            write_at(descriptor, data, start)
            start += len(data)


def extent_at(descriptor: int, start: int, stop: int) -> tuple[bool, int]:
    """Whether a hole lies at `start`, and where it ends, or the data does; at `stop` at the latest."""
    try:
        data = os.lseek(descriptor, start, os.SEEK_DATA)
        end = data if data > start else os.lseek(descriptor, start, os.SEEK_HOLE)
    except OSError as error:
        return error.errno == errno.ENXIO, stop
    return (data > start, min(end, stop)) if end > start else (False, stop)


def copy_at(source: int, start: int, stop: int, target: int, position: int) -> Iterator[int]:
    """Copy a stretch, and yield the size of each step. What the source lacks becomes a hole."""
    while start < stop:
        is_hole, end = extent_at(source, start, stop)
        if data := b"" if is_hole else os.pread(source, min(READ_SIZE, end - start), start):
            write_at(target, data, position)
        else:
            write_hole(target, position, position + end - start)
        step = len(data) or end - start
        start, position = start + step, position + step
        yield step


def write_back(descriptor: int, size: int) -> Iterator[None]:
    """Write a large file's pages out in steps, so that a slow disk can be told from one that hangs."""
    step, wait_and_write = 32 * READ_SIZE, 7
    for start in range(0, size if size > step and hasattr(_libc, "sync_file_range") else 0, step):
        offsets = ctypes.c_int64(start), ctypes.c_int64(step)
        if _libc.sync_file_range(descriptor, *offsets, wait_and_write):
            # The kernel reports a failed write once, so the fsync that follows would not.
            if (code := ctypes.get_errno()) in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
                raise OSError(code, os.strerror(code))
            return
        yield


def sync_if_possible(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Read-only filesystems have no such call, and nor have the folders of some on a network.
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


def sync_filesystem(descriptor: int) -> None:
    """One call in place of an fsync for each of thousands of files."""
    if _libc.syncfs(descriptor) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _punch(descriptor: int, start: int, stop: int) -> bool:
    fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
    offsets = ctypes.c_int64(start), ctypes.c_int64(stop - start)
    return not fallocate(descriptor, _KEEP_SIZE | _PUNCH_HOLE, *offsets)
