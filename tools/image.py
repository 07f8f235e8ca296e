"""Builds the image occnet:local, with or without a registry to pull a base from.

Where the public Python image cannot be pulled, debootstrap makes a base from the machine's own Debian
mirror. That needs root, and installs debootstrap if it is missing. The base stays in Docker as the cache.
Wheels built on the host then go in, so the image's build needs no network.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from occnet.errors import OccnetError
from occnet.lab.testbed.compose_file import IMAGE
from tools import debian

ROOT = Path(__file__).resolve().parent.parent
PUBLIC_BASE = "python:3.12-slim"
LOCAL_BASE = "occnet-base:debian"

_SOURCES = (
    "LICENSE",
    "README.md",
    "MANIFEST.in",
    "pyproject.toml",
    "setup.py",
    "Dockerfile",
    ".dockerignore",
)
_UNWANTED = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/man", "usr/share/locale")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--offline", action="store_true", help="do not try to pull the public base")
    offline = parser.parse_args().offline
    if not shutil.which("docker") or not succeeds("docker", "info"):
        sys.exit("image: no Docker engine answers")
    try:
        if not offline and not has_image(LOCAL_BASE) and (has_image(PUBLIC_BASE) or pulls(PUBLIC_BASE)):
            call("docker", "build", "--tag", IMAGE, str(ROOT))
        else:
            build_offline()
    except subprocess.CalledProcessError as error:
        sys.exit(f"image: `{' '.join(error.cmd)}` failed")
    except OccnetError as error:
        sys.exit(f"image: {error}")


def build_offline() -> None:
    if not has_image(LOCAL_BASE):
        bootstrap_base()
    asking = "import sys; print('%d.%d' % sys.version_info[:2])"
    version = output("docker", "run", "--rm", "--network=none", LOCAL_BASE, "python3", "-c", asking).strip()
    with tempfile.TemporaryDirectory(prefix="occnet-image-") as folder:
        context = Path(folder)
        (context / "tools").mkdir()
        for name in (*_SOURCES, "tools/__init__.py", "tools/build_backend.py", "tools/manpages.py"):
            shutil.copy(ROOT / name, context / name)
        for name in ("occnet", "tools/container"):
            shutil.copytree(ROOT / name, context / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
        pip, wheels = (sys.executable, "-m", "pip", "--quiet"), context / "wheels"
        call(*pip, "wheel", "--no-deps", "--wheel-dir", str(wheels), folder)
        wanted = "--only-binary=:all:", "--python-version", version, "pip", *map(str, wheels.iterdir())
        call(*pip, "download", "--dest", str(wheels), *wanted)
        call(
            "docker",
            "build",
            "--network=none",
            "--force-rm",
            f"--build-arg=BASE={LOCAL_BASE}",
            "-t",
            IMAGE,
            folder,
        )


def bootstrap_base() -> None:
    if os.geteuid():
        raise OccnetError(f"{PUBLIC_BASE} cannot be pulled, and building a base with debootstrap needs root")
    suite, mirror = debian.own_source()
    if not shutil.which("debootstrap"):
        print("installing debootstrap", flush=True)
        call("apt-get", "update", "--quiet")
        call("apt-get", "install", "--yes", "--quiet", "--no-install-recommends", "debootstrap")
    print(f"building {LOCAL_BASE} from {suite}; this is done once", flush=True)
    with tempfile.TemporaryDirectory(prefix="occnet-base-", dir="/var/tmp") as folder:
        root, archive = f"{folder}/root", f"{folder}/base.tar"
        output("debootstrap", "--variant=minbase", "--include=python3", suite, root, mirror)
        call(
            "tar",
            "--create",
            "--file",
            archive,
            *(f"--exclude=./{path}/*" for path in _UNWANTED),
            "-C",
            root,
            ".",
        )
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        call("docker", "import", "--change", path, archive, LOCAL_BASE)


def has_image(name: str) -> bool:
    return succeeds("docker", "image", "inspect", name)


def pulls(name: str) -> bool:
    return succeeds("timeout", "120", "docker", "pull", name)


def succeeds(*command: str) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0


def call(*command: str) -> None:
    subprocess.run(command, check=True)


def output(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    main()
