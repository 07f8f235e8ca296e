"""Marks an unforeseen error with the transfer in whose work it arose, and puts it into one line."""

import traceback
from pathlib import Path

_MARK = "occnet_transfer"
_PACKAGE = Path(__file__).parents[1]
_LONGEST_DETAIL = 200


class blaming:  # noqa: N801 - used like a function; a generator would cost much more in each step
    """The error passes on as it is. Of nested blocks the innermost counts."""

    __slots__ = ("_transfer",)

    def __init__(self, transfer: int) -> None:
        self._transfer = transfer

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, Exception):
            vars(error).setdefault(_MARK, self._transfer)


def culprit_of(error: Exception) -> int | None:
    return vars(error).get(_MARK)


def describe_fault(error: Exception) -> str:
    """Enough for a report of the bug, since a daemon that goes on shows no traceback."""
    if isinstance(error, MemoryError):
        return "out of memory"
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if (path := Path(frame.f_code.co_filename)).is_relative_to(_PACKAGE):
            place = f" at {path.relative_to(_PACKAGE)}:{line}"
    return f"internal error{place}, {repr(error)[:_LONGEST_DETAIL]}"
