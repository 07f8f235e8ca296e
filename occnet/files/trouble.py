"""Turns what the system says into one line that names the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from occnet.errors import TransferError


def trouble(action: str, path: bytes | str, error: OSError) -> TransferError:
    return TransferError(f"cannot {action} {os.fsdecode(path)}: {(error.strerror or str(error)).lower()}")


@contextmanager
def trying_to(action: str, path: bytes | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise trouble(action, path, error) from None
