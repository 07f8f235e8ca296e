"""Turns what the system says into one line that names the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from occnet.errors import TransferError


class UnsendableError(TransferError):
    """One file or folder cannot be sent, which says nothing of the others."""

    def __init__(self, location: bytes, message: str) -> None:
        super().__init__(message)
        self.location = location

    def with_way_out(self) -> TransferError:
        return TransferError(f"{self}; --keep-going sends all that can be sent")


def unreadable(location: bytes, error: OSError) -> UnsendableError:
    return UnsendableError(location, str(trouble("read", location, error)))


def trouble(action: str, path: bytes | str, error: OSError) -> TransferError:
    return TransferError(f"cannot {action} {os.fsdecode(path)}: {(error.strerror or str(error)).lower()}")


@contextmanager
def trying_to(action: str, path: bytes | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise trouble(action, path, error) from None
