"""Mahimahi capacity traces: one timestamp in milliseconds to a line, each a chance to deliver 1500 bytes.

A trace repeats at its last timestamp. Lines before the first number are taken for a title.
"""

import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from occnet.errors import UsageError
from occnet.netem.textfile import error_at, lines_of, read_file, shown
from occnet.netem.ticks import Floats
from occnet.units import quoted

BYTES_PER_CHANCE = 1500

# A spreadsheet may add ".0" or ",00". Three digits after the mark could be thousands, so they are refused.
_TIMESTAMP = re.compile(r"\+?(\d{1,10})(?:[.,]0{1,2})?", re.ASCII)
_PADDING = " \t\xa0,;\"'"


@dataclass(frozen=True, eq=False)
class Trace:
    milliseconds: Floats


def parse_trace(data: bytes, name: str = "the trace") -> Trace:
    """Raises only `UsageError`."""
    stamps = array("d")
    for number, line in enumerate(lines_of(data, name), 1):
        text = line.strip(_PADDING)
        match = _TIMESTAMP.fullmatch(text)
        if not match:
            is_title = not stamps and re.search(r"[^\W\d]{3}", text)
            if not text or text.startswith("#") or is_title or (not stamps and text[0].isalpha()):
                continue
            problem = "is not a timestamp; write one whole number of milliseconds to a line, like 1250"
            raise error_at(name, number, f"{quoted(text)} {problem}")
        stamp = int(match[1])
        if stamps and stamp < stamps[-1]:
            raise error_at(
                name, number, f"{stamp} follows {stamps[-1]:.0f}, but timestamps must not decrease"
            )
        stamps.append(stamp)
    if not stamps:
        raise UsageError(f"{name} has no timestamps; a trace has one to a line, in milliseconds")
    if not stamps[-1]:
        raise UsageError(
            f"{name} lasts no time; a trace repeats at its last timestamp, which must be above 0"
        )
    return Trace(np.array(stamps))


def read_trace(path: Path) -> Trace:
    return parse_trace(read_file(path), shown(path))
