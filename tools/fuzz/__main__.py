"""Fuzzes the parsers with atheris, each in a process of its own. Findings stay in the work folder."""

import argparse
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import atheris

# Only a process that fuzzes needs the instrumented code.
with atheris.instrument_imports(include=["occnet"]) if "--here" in sys.argv else nullcontext():
    from tools.fuzz.targets import TARGETS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)}; default: all")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--jobs", type=int, default=1, help="targets at a time")
    parser.add_argument(
        "--work", type=Path, default=Path("build/fuzz"), help="for corpora, logs and findings"
    )
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"there is no target {', '.join(unknown)}")
    if arguments.here:
        fuzz_here(arguments.targets[0], arguments.seconds, arguments.work)
    arguments.work.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        runs = pool.map(
            lambda name: fuzz_apart(name, arguments.seconds, arguments.work), arguments.targets or TARGETS
        )
        sys.exit(not all(list(runs)))


def fuzz_apart(name: str, seconds: int, work: Path) -> bool:
    log = work / f"{name}.log"
    with log.open("wb") as file:
        command = [
            sys.executable,
            "-m",
            "tools.fuzz",
            name,
            "--here",
            f"--seconds={seconds}",
            f"--work={work}",
        ]
        clean = subprocess.run(command, stdout=file, stderr=file).returncode == 0
    done = re.search(r"Done \d+ runs in \d+ second", log.read_text(errors="replace"))
    print(
        f"{name}: {done[0].lower()}s, nothing found" if clean and done else f"{name}: FAILED, see {log}",
        flush=True,
    )
    return clean and done is not None


def fuzz_here(name: str, seconds: int, work: Path) -> None:
    """Does not return."""
    corpus = work / name
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed{number}").write_bytes(seed)
    options = [
        f"-max_total_time={seconds}",
        "-timeout=60",
        "-max_len=2048",
        "-rss_limit_mb=6144",  # under atheris, a process grows by some kilobytes with each run
        f"-artifact_prefix={work}/{name}-",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *options], TARGETS[name].run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
