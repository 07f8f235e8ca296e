"""A Python of another architecture that runs on this x86-64 machine, without root or a chroot.

The interpreter, numpy, cryptography and zstandard are Debian's, since PyPI has them for few architectures.
The other libraries are PyPI's wheels. i386 runs directly, through its own loader, and ARM under qemu-user.
"""

import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from occnet.errors import OccnetError
from tools import debian
from tools.sanitize import SOURCES

ROOT = Path(__file__).resolve().parents[2]

_SUITE, _PYTHON = "trixie", "3.13"
_FROM_DEBIAN = ("numpy", "cryptography", "zstandard")
_PACKAGES = ("python3", *(f"python3-{name}" for name in _FROM_DEBIAN), "libpython3-dev", "libstdc++6")
# A small board's core. qemu's default one has pointer authentication, which is very slow to emulate.
_SMALL_ARM64 = ("qemu-aarch64", "-cpu", "cortex-a53")
_FOR_TESTS = ("hypothesis", "pytest", "pytest-trio")


class Machine(NamedTuple):
    architecture: str  # Debian's name
    triplet: str  # the compiler's
    processor: str  # PyPI's
    loader: str
    emulator: tuple[str, ...] = ()

    @property
    def compiler(self) -> str:
        return f"{self.triplet}-gcc"

    def check_tools(self) -> None:
        if not shutil.which(self.compiler) or (self.emulator and not shutil.which(self.emulator[0])):
            needed = f"gcc-{self.triplet} libc6-dev-{self.architecture}-cross qemu-user"
            raise OccnetError(f"{self.architecture} needs: apt install {needed}")

    def prepare(self, folder: Path) -> Path:
        """Build the extensions of the project's copy in `folder`, and return a `python` for it."""
        root = debian.unpacked(_SUITE, self.architecture, _PACKAGES)
        self._build_extensions(root, folder)
        # Debian's own name for the architecture's folders differs from the compiler's on i386 alone.
        libraries = root / "usr/lib" / self.triplet.replace("i686", "i386")
        search = ":".join(str(libraries / part) for part in ("", "blas", "lapack"))
        python = folder / "python"
        # With the script as its name, the interpreter gives that as `sys.executable`, so tests can start it.
        loader = [libraries / self.loader, "--library-path", search, "--argv0", python]
        command = [*self.emulator, *loader, root / "usr/bin/python3"]
        # OpenSSL would look for its legacy ciphers among this machine's libraries.
        settings = shlex.join([f"PYTHONHOME={root / 'usr'}", "CRYPTOGRAPHY_OPENSSL_NO_LEGACY=1"])
        python.write_text(f'#!/bin/sh\nexport {settings}\nexec {shlex.join(map(str, command))} "$@"\n')
        python.chmod(0o755)
        self._install_wheels(root)
        shutil.copy(
            Path(__file__).with_name("site_hook.py"), root / f"usr/lib/python{_PYTHON}/usercustomize.py"
        )
        return python

    def _build_extensions(self, root: Path, folder: Path) -> None:
        flags = "-shared -fPIC -std=c11 -O3 -Wall -Wextra -Werror -DPy_LIMITED_API=0x030B0000".split()  # noqa: SIM905
        headers = ["-isystem", f"{root}/usr/include/python{_PYTHON}", "-idirafter", f"{root}/usr/include"]
        for name, pattern in SOURCES.items():
            sources, built = sorted((folder / "occnet").glob(pattern)), folder / f"occnet/{name}.abi3.so"
            if subprocess.call([self.compiler, *flags, *headers, *sources, "-o", built]):
                raise OccnetError(f"{name} does not compile for {self.architecture}")

    def _install_wheels(self, root: Path) -> None:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        wanted = [
            *(each for each in project["dependencies"] if not each.startswith(_FROM_DEBIAN)),
            *_FOR_TESTS,
        ]
        target = root / f"usr/local/lib/python{_PYTHON}/dist-packages"
        if (record := target / "wanted").exists() and record.read_text() == str(wanted):
            return
        shutil.rmtree(target, ignore_errors=True)
        tags = [f"--platform=manylinux{glibc}_{self.processor}" for glibc in ("2014", "_2_28", "_2_31")]
        foreign = ["--only-binary=:all:", f"--python-version={_PYTHON}", *tags, f"--target={target}"]
        if subprocess.call(
            [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", *foreign, *wanted]
        ):
            raise OccnetError(f"a dependency has no wheel for {self.processor}")
        record.write_text(str(wanted))


MACHINES = {
    machine.architecture: machine
    for machine in (
        Machine("i386", "i686-linux-gnu", "i686", "ld-linux.so.2"),
        Machine("armhf", "arm-linux-gnueabihf", "armv7l", "ld-linux-armhf.so.3", ("qemu-arm",)),
        Machine("arm64", "aarch64-linux-gnu", "aarch64", "ld-linux-aarch64.so.1", _SMALL_ARM64),
    )
}
