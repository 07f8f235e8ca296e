"""What `occnet sim` and `occnet figures` share: whole-number options, and progress through many trials."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from occnet.cli.display.output import print_json
from occnet.units import format_time, quoted

T = TypeVar("T")

MAX_TRIALS = 10_000_000
MAX_SEED = 2**64 - 1

_SECONDS_BETWEEN_LINES = 5.0


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 30 and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{quoted(text)} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def with_progress(trials: Iterable[T], total: int, label: str, *, as_json: bool) -> Iterator[T]:
    """A bar on a terminal; elsewhere a line every few seconds, so that short runs print none."""
    if sys.stderr.isatty() and not as_json:
        from rich.console import Console
        from rich.progress import track

        yield from track(trials, label, total, console=Console(stderr=True), transient=True)
        return
    started = reported = time.monotonic()
    for done, trial in enumerate(trials, 1):
        yield trial
        if (now := time.monotonic()) - reported >= _SECONDS_BETWEEN_LINES and done < total:
            reported, left = now, (now - started) * (total - done) / done
            if as_json:
                print_json("progress", trials_done=done, trials=total, seconds_left=round(left, 1))
            else:
                print(f"{label}: {done} of {total} trials, about {format_time(left)} left", file=sys.stderr)
