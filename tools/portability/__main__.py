"""Runs the protocol's and the codec's tests on i386, and the C kernel's on armhf and arm64 (aarch64).

It needs Debian on x86-64, its cross compilers and qemu-user. What follows -- goes to pytest, in place of
the usual tests:

    python -m tools.portability i386 -- tests/system/test_sockets.py
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from occnet.errors import OccnetError
from tools.portability.machines import MACHINES, ROOT, Machine
from tools.sanitize import SOURCES

# galois needs numba, which exists for no 32-bit machine.
_NATIVE_TESTS = (
    "tests/coding",
    "--ignore-glob=*/test_against_galois.py",
    "tests/protocol",
    "tests/wire",
    "tests/netem",
    "--ignore=tests/netem/schedules/test_capacity.py",
    "tests/files",
    "tests/daemon",
)
_EMULATED_TESTS = (
    "tests/coding/test_kernels.py",
    "tests/coding/test_native_arguments.py",
    "tests/wire/test_golden.py",
    "tests/wire/test_hop_seal.py",
)

# Without the imports, an extension that failed to load would have its twin tested, and the run would pass.
_EXTENSIONS = ", ".join(f"occnet.{name.replace('/', '.')}" for name in SOURCES)
_RUN_TESTS = f"""\
import sys, sysconfig, pytest
import {_EXTENSIONS}
print("on", sysconfig.get_config_var("MULTIARCH"), "with", sys.maxsize.bit_length() + 1, "bits", flush=True)
sys.exit(pytest.main(sys.argv[1:]))
"""


def passes(machine: Machine, tests: list[str]) -> bool:
    with tempfile.TemporaryDirectory(prefix="occnet-portability-") as name:
        copy = Path(name)
        for part in ("occnet", "tests", "tools", "docs"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        usual = _EMULATED_TESTS if machine.emulator else _NATIVE_TESTS
        command: list[str | Path] = [machine.prepare(copy), "-c", _RUN_TESTS, "-q", *(tests or usual)]
        return subprocess.call(command, cwd=copy, env=os.environ | {"PYTHONPATH": name}) == 0


def main() -> None:
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("architectures", nargs="*", metavar="ARCHITECTURE", help=", ".join(MACHINES))
    names = parser.parse_args(words[:split]).architectures or list(MACHINES)
    if unknown := set(names) - set(MACHINES):
        parser.error(f"unknown architecture {unknown.pop()}")
    try:
        for name in names:
            MACHINES[name].check_tools()
        failed = [name for name in names if not passes(MACHINES[name], words[split + 1 :])]
    except OccnetError as error:
        sys.exit(f"portability: {error}")
    sys.exit(f"portability: FAILED on {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
