"""Runs named cases, and prints what each measured beside its aim, as a Markdown table."""

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from unittest import mock

from occnet.errors import OccnetError
from tools.kernel_line import scratch_folder

# The aim, and what measures the case in an empty folder and words the result, with its main figure first.
Case = tuple[str, Callable[[Path], str]]

_NOTABLE_THEFT = 0.02
# "12 and 22 ms" is a median and a percentile.
_MAIN_FIGURE = re.compile(r"(?<![\w.,])(\d[\d,]*\.?\d*)(?: and [\d,.]+)? ?([MG]bit/s|%|ms\b|s\b|packets)")
_THE_LESS_THE_BETTER = ("ms", "s", "packets")


@dataclass
class Comparison:
    """What the command line has asked of every suite."""

    against: Path | None = None  # another checkout, built in place
    pairs: int = 3


COMPARISON = Comparison()


def run_cases(cases: Mapping[str, Case], names: Sequence[str] = ()) -> None:
    """Those that are named, or all."""
    if unknown := [name for name in names if name not in cases]:
        raise OccnetError(f"there is no case {', '.join(unknown)}; there are {', '.join(cases)}")
    other = COMPARISON.against
    _print_row(
        *(("case", "this checkout", str(other), "times as good") if other else ("case", "measured", "aim"))
    )
    print("|---" * (4 if other else 3) + "|")
    for name in names or cases:
        aim, measure = cases[name]
        _print_row(name, *(_in_turns(measure, other) if other else (_measure(measure), aim)))


def main_figure(result: str) -> tuple[float, str] | None:
    found = None if result.startswith("FAILED") else _MAIN_FIGURE.search(result)
    return (float(found[1].replace(",", "")), found[2]) if found else None


def compare(ours: Sequence[str], theirs: Sequence[str]) -> tuple[str, str, str]:
    """The middle result of each side, and the ratio of their main figures. Above 1, ours is better."""
    middles, medians, units = [], [], set()
    for results in (ours, theirs):
        figures = sorted((figure, result) for result in results if (figure := main_figure(result)))
        unread = [result for result in results if not main_figure(result)]
        middles.append(unread[0] if unread else figures[len(figures) // 2][1])
        medians.append(0.0 if unread else median(value for (value, _), _ in figures))
        units |= {unit for (_, unit), _ in figures}
    if not all(medians) or len(units) > 1:
        return middles[0], middles[1], "-"
    (unit,), ratio = units, medians[0] / medians[1]
    ratio = 1 / ratio if unit in _THE_LESS_THE_BETTER else ratio
    return middles[0], middles[1], f"{ratio:.3f} ({medians[0]:g} to {medians[1]:g} {unit})"


def _in_turns(measure: Callable[[Path], str], other: Path) -> tuple[str, str, str]:
    """Each side goes first every other time, so that a machine which is slowing down favours neither."""
    ours, theirs = [], []
    for turn in range(2 * COMPARISON.pairs):
        if turn % 4 in (0, 3):
            ours.append(_measure(measure))
        else:
            with daemons_from(other):
                theirs.append(_measure(measure))
    return compare(ours, theirs)


@contextmanager
def daemons_from(checkout: Path) -> Iterator[None]:
    """Processes that start within the block run that checkout's occnet, on this interpreter."""
    with mock.patch.dict(os.environ, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1"):
        asking = [sys.executable, "-c", "import occnet.coding._native as built; print(built.__file__)"]
        if not Path(subprocess.run(asking, capture_output=True, text=True).stdout).is_relative_to(checkout):
            raise OccnetError(
                f"{checkout} is no built checkout; run `python setup.py build_ext --inplace` in it"
            )
        yield


def _measure(measure: Callable[[Path], str]) -> str:
    before = _processor_times()
    with scratch_folder() as folder:
        try:
            result = measure(Path(folder))
        except OccnetError as error:
            result = f"FAILED: {error}"
    return result + _disturbance_since(before)


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _processor_times() -> list[int]:
    """The machine's, by kind, up to the time that its host has stolen."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


def _disturbance_since(before: list[int]) -> str:
    spent = [now - then for now, then in zip(_processor_times(), before, strict=True)]
    stolen = spent[-1] / max(1, sum(spent))
    return f" (the host took {stolen:.0%} of the processors' time)" if stolen >= _NOTABLE_THEFT else ""
