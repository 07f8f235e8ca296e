"""Builds the package with setuptools, and puts man pages into its wheel.

They are made from the parsers, so a wheel's build needs all that occnet itself needs. An editable install
does without them, and so stays quick.
"""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import (
    build_editable,
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

_MAN_PAGES = "build/man"  # where setup.py looks for them


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    return [
        *build_meta.get_requires_for_build_wheel(config_settings),
        "argparse-manpage>=4.6",
        *project["dependencies"],
    ]


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None
) -> str:
    try:
        subprocess.run([sys.executable, "-m", "tools.manpages", _MAN_PAGES], check=True)
        return build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    finally:
        shutil.rmtree(_MAN_PAGES, ignore_errors=True)
