"""The lines that every command writes: JSON for programs, and messages on stderr for people."""

import json
import math
import os
import sys
from collections.abc import Mapping
from typing import TextIO

from occnet.text import printable


def print_json(event: str, /, **fields: object) -> None:
    write_json(sys.stdout, event, fields)


def write_json(stream: TextIO, event: str, fields: Mapping[str, object]) -> None:
    """One flushed line of ASCII. JSON has no NaN or infinity, so they become null."""
    stream.write(json.dumps(_plain({"event": event, **fields}), allow_nan=False) + "\n")
    stream.flush()


def say(message: str) -> None:
    """One line on stderr. If that fails there is nowhere left to complain."""
    try:
        sys.stderr.write(printable(message) + "\n")
        sys.stderr.flush()
    except OSError:
        abandon(sys.stderr)


def complain(message: str) -> None:
    say(f"occnet: {message}")


def abandon(stream: TextIO) -> None:
    """Send what a broken stream still holds, and all that follows, nowhere."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    # numpy's scalars and arrays, without importing numpy.
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
