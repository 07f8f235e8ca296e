"""What is mounted below --out. A bind mount has its parent's device, so `stat` cannot tell."""

import os
import re
from functools import cached_property

_OCTAL_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Mounts:
    """Where there is no /proc, it knows of none."""

    def __init__(self, out: int) -> None:
        self._out = out

    def is_mount_point(self, path: bytes) -> bool:
        return path in self._points

    def is_fuse(self, descriptor: int) -> bool:
        device = os.fstat(descriptor).st_dev
        number = b"%d:%d" % (os.major(device), os.minor(device))
        return any(row[2] == number and row[row.index(b"-") + 1].startswith(b"fuse") for row in self._table)

    @cached_property
    def _table(self) -> list[list[bytes]]:
        try:
            with open("/proc/self/mountinfo", "rb") as table:
                return [line.split(b" ") for line in table]
        except FileNotFoundError:
            return []

    @cached_property
    def _points(self) -> set[bytes]:
        if not self._table:
            return set()
        top = os.readlink(b"/proc/self/fd/%d" % self._out).rstrip(b"/") + b"/"
        points = (_OCTAL_ESCAPE.sub(lambda code: bytes([int(code[1], 8)]), row[4]) for row in self._table)
        return {point.removeprefix(top) for point in points if point.startswith(top)}
