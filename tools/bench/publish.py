"""Runs the benchmarks that docs/benchmarks.md shows, and makes that page and its pictures. Needs root.

The page's text is page.md, beside this file. Each `{{SUITE CASE}}` in it is a command of `python -m
tools.bench`. What those print is kept in docs/benchmarks.json, with the machine and the commit, after each
one. So a run can be interrupted: the next repeats only what has not been measured on this machine with
today's code.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from occnet.errors import OccnetError
from tools.bench import peers

FORMAT_VERSION = 1
ROOT = Path(__file__).resolve().parents[2]
TEMPLATE = Path(__file__).with_name("page.md")

_PLACE = re.compile(r"\{\{(.+?)\}\}")
_ORIGIN = "origin"  # the one place that is no command

Results = dict[str, dict[str, str]]  # by command: its `commit`, and what it has `printed`


def commands_in(template: str) -> list[str]:
    return [command for command in dict.fromkeys(_PLACE.findall(template)) if command != _ORIGIN]


def render(template: str, machine: str, results: Results) -> str:
    """A place on a line by itself gets the command's whole table, and any other what its case measured."""

    def fill(place: re.Match[str]) -> str:
        if place[1] == _ORIGIN:
            commits = sorted({result["commit"] for result in results.values()})
            return f"{machine}, at commit{'s' * (len(commits) > 1)} {', '.join(commits)}"
        if place[1] not in results:
            return "not measured"
        printed = results[place[1]]["printed"]
        return printed if f"\n{place[0]}\n" in template else _cells(printed)[0][1]

    return _PLACE.sub(fill, template)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "only", nargs="*", metavar="WORDS", help="run just the commands that start so, afresh"
    )
    parser.add_argument("--no-run", action="store_true", help="only make the page from the data file")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", metavar="DIR", help="where to write")
    arguments = parser.parse_args()
    template, path = TEMPLATE.read_text(), arguments.docs / "benchmarks.json"
    data: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}
    try:
        if not arguments.no_run:
            data = _measure(commands_in(template), arguments.only, data, path)
        if data.get("version") != FORMAT_VERSION or not (results := data["results"]):
            raise OccnetError(f"{path} has no results in format {FORMAT_VERSION}")
    except OccnetError as error:
        sys.exit(f"publish: {error}")
    (arguments.docs / "benchmarks.md").write_text(render(template, data["machine"], results))
    if "peers" in results:
        peers.plot(_races(results["peers"]["printed"]), arguments.docs / "img/goodput.png")
    if missing := [command for command in commands_in(template) if command not in results]:
        sys.exit(f"publish: the page is made, but lacks {', '.join(missing)}")


def _measure(commands: list[str], only: list[str], data: dict[str, Any], path: Path) -> dict[str, Any]:
    if _git("status", "--porcelain", "--", "occnet"):
        raise OccnetError("occnet/ has changes that are not committed, so no commit could be named")
    if (data.get("version"), data.get("machine")) != (FORMAT_VERSION, _machine()):
        data = {"version": FORMAT_VERSION, "machine": _machine(), "results": {}}
    commit, results = _git("rev-parse", "--short", "HEAD"), data["results"]
    for command in commands:
        if command.startswith(tuple(only)) if only else not _is_current(results.get(command)):
            print(f"{command}: ", end="", flush=True)
            words = [sys.executable, "-m", "tools.bench", *command.replace("DOCS", str(path.parent)).split()]
            ran = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, text=True)
            print(*ran.stdout.splitlines()[2:], sep="\n", flush=True)
            results.pop(command, None)
            if not ran.returncode:
                results[command] = {"commit": commit, "printed": ran.stdout.strip()}
            path.write_text(json.dumps(data, indent=1) + "\n")
    return data


def _is_current(result: dict[str, str] | None) -> bool:
    return result is not None and _git("rev-parse", f"{result['commit']}:occnet") == _git(
        "rev-parse", "HEAD:occnet"
    )


def _git(*words: str) -> str:
    return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True).stdout.strip()


def _machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    return (
        f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}) and "
        f"{memory:.0f} GiB, with Linux {platform.release().partition('-')[0]} and "
        f"Python {platform.python_version()}"
    )


def _cells(table: str) -> list[list[str]]:
    return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]


def _races(table: str) -> list[peers.Row]:
    names = table.splitlines()[0].strip("| ").split(" | ")[4:]
    return [
        {
            "links": int(links),
            "loss": float(loss.rstrip("%")) / 100,
            "goodput": {
                name: None if cell == "-" else 1e6 * float(cell.strip("*"))
                for name, cell in zip(names, cells, strict=True)
            },
        }
        for links, loss, _, _, *cells in _cells(table)
    ]


if __name__ == "__main__":
    main()
