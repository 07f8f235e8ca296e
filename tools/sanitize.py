"""Run the tests of the C extensions under AddressSanitizer and UndefinedBehaviorSanitizer.

Each variant is built into a temporary copy of the package, so the tree's own extensions are never
touched. Python itself is not instrumented: the sanitizer's runtime is preloaded, and Python is told to
allocate with malloc, so that every buffer has guarded edges. Any finding aborts the tests.

Usage: python -m tools.sanitize [PYTEST ARGUMENT...]
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

VARIANTS = {"usual": [], "portable": ["-DOCCNET_PORTABLE"]}
SOURCES = {
    "coding/_native": "coding/native/*.c",
    "daemon/net/_syscalls": "daemon/net/_syscalls.c",
    "daemon/net/_send_queue": "daemon/net/_send_queue.c",
    "files/storing/_bulk": "files/storing/_bulk.c",
    "wire/_gmac": "wire/_gmac.c",
}
TESTS = (
    "coding/test_kernels",
    "coding/test_native_arguments",
    "coding/test_coders",
    "daemon/net/test_udp",
    "daemon/net/test_send_queue",
    "files/storing/test_bulk",
    "wire/test_hop_seal",
)

_FLAGS = (
    "-shared -fPIC -std=c11 -O1 -g -Wall -Wextra -Werror -DPy_LIMITED_API=0x030B0000 "
    "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
)

# Without this, an extension that failed to load would have its twin tested, and the run would pass.
_RUN_TESTS = """\
import os, sys, pytest
from occnet.coding import _native
from occnet.daemon.net import _send_queue, _syscalls
from occnet.files.storing import _bulk
from occnet.wire import _gmac
for module in (_bulk, _gmac, _native, _send_queue, _syscalls):
    if not os.path.realpath(module.__file__).startswith(os.getcwd()):
        sys.exit(f"loaded {module.__file__} instead of the instrumented build")
print("instructions:", _native.instructions, flush=True)
sys.exit(pytest.main(sys.argv[1:]))
"""


def sanitizer_runtime(compiler: list[str]) -> Path | None:
    try:
        answer = subprocess.run([*compiler, "-print-file-name=libasan.so"], capture_output=True, text=True)
    except OSError:
        return None
    runtime = Path(answer.stdout.strip())
    return runtime if runtime.is_absolute() else None


def passes(compiler: list[str], runtime: Path, defines: list[str], pytest_arguments: list[str]) -> bool:
    with tempfile.TemporaryDirectory(prefix="occnet-sanitize-") as directory:
        copy = Path(directory)
        for part in ("occnet", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
        build = [*compiler, *_FLAGS.split(), *defines, "-isystem", sysconfig.get_path("include")]
        for name, pattern in SOURCES.items():
            sources = sorted((copy / "occnet").glob(pattern))
            if subprocess.call([*build, *sources, "-o", copy / f"occnet/{name}.abi3.so"]):
                return False

        environment = os.environ | {
            "LD_PRELOAD": str(runtime),
            # The interpreter leaves much unfreed at exit, on purpose.
            "ASAN_OPTIONS": "detect_leaks=0",
            "UBSAN_OPTIONS": "print_stacktrace=1",
            "PYTHONMALLOC": "malloc",
            "PYTHONPATH": directory,
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "OCCNET_KERNEL": "c",
        }
        # Capturing the descriptors would swallow the report of a process that aborts.
        options = ["-q", "--capture=sys", *pytest_arguments, *(f"tests/{name}.py" for name in TESTS)]
        command = [sys.executable, "-c", _RUN_TESTS, *options]
        return subprocess.call(command, cwd=copy, env=environment) == 0


def main() -> int:
    compiler = shlex.split(os.environ.get("CC") or "gcc")
    runtime = sanitizer_runtime(compiler)
    if runtime is None:
        print(f"sanitize: needs gcc with libasan, which {shlex.join(compiler)} is not", file=sys.stderr)
        return 1
    for name, defines in VARIANTS.items():
        print(f"sanitize: the {name} build", flush=True)
        if not passes(compiler, runtime, defines, sys.argv[1:]):
            print(f"sanitize: the {name} build FAILED", file=sys.stderr)
            return 1
    print("sanitize: no findings")
    return 0


if __name__ == "__main__":
    sys.exit(main())
