"""What other programs may do to a file or a folder under --out."""

import os
import shutil


def delete(path, aside):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def move_away(path, aside):
    path.rename(aside)


def empty(path, aside):
    os.close(_open(path, os.O_TRUNC))


def scribble(path, aside):
    """Changes a byte, and not the size."""
    descriptor = _open(path)
    middle = os.fstat(descriptor).st_size // 4
    os.pwrite(descriptor, bytes(byte ^ 1 for byte in os.pread(descriptor, 1, middle)), middle)
    os.close(descriptor)


def extend(path, aside):
    descriptor = _open(path, os.O_APPEND)
    os.write(descriptor, b"more")
    os.close(descriptor)


def replace(path, aside):
    """With other content of the same size and time."""
    status = path.stat()
    aside.write_bytes(b"?" * status.st_size)
    os.utime(aside, ns=(status.st_atime_ns, status.st_mtime_ns))
    aside.rename(path)


def scribble_unseen(path, aside):
    """Puts the times back afterwards."""
    status = path.stat()
    scribble(path, aside)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def _open(path, flags=0):
    """Another program would wait for a lease that the receiver holds. In the same thread, this fails."""
    return os.open(path, os.O_RDWR | os.O_NONBLOCK | flags)


OF_FOLDERS = (delete, move_away)
OF_FILES = (*OF_FOLDERS, empty, scribble, extend, replace, scribble_unseen)
