"""Mahimahi capacity traces: one timestamp in milliseconds to a line, each a chance to deliver 1500 bytes.

A trace repeats at its last timestamp. Lines before the first number are taken for a title.
"""

import math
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

# A spreadsheet may add ".0" or ",00", or write 1.25E+03. But "1,000" could be thousands, so it is refused.
_TIMESTAMP = re.compile(r"\+?(?:\d{1,10}(?:[.,]0{1,2})?|\d(?:[.,]\d{1,20})?[eE]\+?0?\d)", re.ASCII)
_FAILED_CELL = re.compile(r"[-+]?(?:nan|inf|infinity|#?n/?a|null|#\S+[!?])", re.IGNORECASE)
_PADDING = " \t\xa0,;\"'"


@dataclass(frozen=True, eq=False)
class Trace:
    """The times of a link's chances to deliver."""

    milliseconds: Floats


def _is_filler(text: str, *, may_be_title: bool) -> bool:
    if text.isdigit() or _FAILED_CELL.fullmatch(text):
        return False
    return not text or text.startswith("#") or (may_be_title and bool(re.search(r"[^\W\d]{2}", text)))


def parse_trace(data: bytes, name: str = "the trace") -> Trace:
    """Raises only `UsageError`."""
    stamps = array("d")
    for number, line in enumerate(lines_of(data, name), 1):
        text = line.strip(_PADDING)
        if _is_filler(text, may_be_title=not stamps):
            continue
        stamp = float(text.replace(",", ".")) if _TIMESTAMP.fullmatch(text) else math.nan
        if not stamp.is_integer():
            problem = "is not a timestamp; write one whole number of milliseconds to a line, like 1250"
            raise error_at(name, number, f"{quoted(text)} {problem}")
        if stamps and stamp < stamps[-1]:
            raise error_at(
                name, number, f"{stamp:.0f} follows {stamps[-1]:.0f}, but timestamps must not decrease"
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
