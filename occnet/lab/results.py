"""The files that experiments write. Their paths are tried first, so that a typing error costs no long run."""

import os
from pathlib import Path

from occnet.errors import OccnetError, UsageError
from occnet.netem.textfile import shown

PICTURE_FORMATS = ("png", "svg", "pdf")


def check_writable(path: Path) -> None:
    if os.path.isdir(path):
        raise UsageError(f"cannot write {shown(path)}: it is a directory")
    if not os.path.isdir(path.parent):
        raise UsageError(f"cannot write {shown(path)}: there is no directory {shown(path.parent)}")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise UsageError(f"cannot write {shown(path)}: permission denied")


def check_picture(path: Path) -> None:
    if path.suffix[1:].lower() not in PICTURE_FORMATS:
        raise UsageError(f"cannot draw {shown(path)}: its name must end in .png, .svg or .pdf")
    check_writable(path)


def write_file(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise OccnetError(f"cannot write {shown(path)}: {error.strerror}") from None
