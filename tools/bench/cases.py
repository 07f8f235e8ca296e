"""Runs named cases, and prints what each measured beside its aim, as a Markdown table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from occnet.errors import OccnetError
from tools.kernel_line import scratch_folder

# The aim, and what measures the case in an empty folder and words the result.
Case = tuple[str, Callable[[Path], str]]


def run_cases(cases: Mapping[str, Case], names: Sequence[str] = ()) -> None:
    """Those that are named, or all."""
    if unknown := [name for name in names if name not in cases]:
        raise OccnetError(f"there is no case {', '.join(unknown)}; there are {', '.join(cases)}")
    print("| case | measured | aim |\n|---|---|---|")
    for name in names or cases:
        aim, measure = cases[name]
        with scratch_folder() as folder:
            try:
                result = measure(Path(folder))
            except OccnetError as error:
                result = f"FAILED: {error}"
        print(f"| {name} | {result} | {aim} |", flush=True)
