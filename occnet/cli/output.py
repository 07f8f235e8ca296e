"""The lines that every command writes: JSON for programs, and messages on stderr for people."""

import json
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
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
    with suppress(OSError):
        sys.stderr.write(printable(message) + "\n")
        sys.stderr.flush()


def complain(message: str) -> None:
    say(f"occnet: {message}")


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    # numpy's scalars and arrays, without importing numpy.
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
