"""Runs named cases, and prints what each measured beside its aim, as a Markdown table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from occnet.errors import OccnetError
from tools.kernel_line import scratch_folder

# The aim, and what measures the case in an empty folder and words the result.
Case = tuple[str, Callable[[Path], str]]

_NOTABLE_THEFT = 0.02


def run_cases(cases: Mapping[str, Case], names: Sequence[str] = ()) -> None:
    """Those that are named, or all."""
    if unknown := [name for name in names if name not in cases]:
        raise OccnetError(f"there is no case {', '.join(unknown)}; there are {', '.join(cases)}")
    print("| case | measured | aim |\n|---|---|---|")
    for name in names or cases:
        aim, measure = cases[name]
        before = _processor_times()
        with scratch_folder() as folder:
            try:
                result = measure(Path(folder))
            except OccnetError as error:
                result = f"FAILED: {error}"
        print(f"| {name} | {result}{_disturbance_since(before)} | {aim} |", flush=True)


def _processor_times() -> list[int]:
    """The machine's, by kind, up to the time that its host has stolen."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


def _disturbance_since(before: list[int]) -> str:
    spent = [now - then for now, then in zip(_processor_times(), before, strict=True)]
    stolen = spent[-1] / max(1, sum(spent))
    return f" (the host took {stolen:.0%} of the processors' time)" if stolen >= _NOTABLE_THEFT else ""
