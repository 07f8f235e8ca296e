"""The one place where schedule and trace files become text, however an editor or spreadsheet saved them."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from occnet.errors import UsageError

# About 25 million recorded packets. The bound is for a path like /dev/zero.
MAX_FILE_BYTES = 1 << 30
_READ_SIZE = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it with gunzip",
}


def shown(path: Path) -> str:
    return str(path) if str(path).isprintable() else repr(str(path))


def read_file(path: Path) -> bytes:
    data = bytearray()
    try:
        with path.open("rb") as file:
            while len(data) <= MAX_FILE_BYTES and (part := file.read(_READ_SIZE)):
                data += part
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {shown(path)}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_FILE_BYTES:
        raise UsageError(f"{shown(path)} is larger than {MAX_FILE_BYTES >> 30} GiB")
    return bytes(data)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"


def lines_of(data: bytes, name: str) -> Iterator[str]:
    """The lines, whatever ends them. All that counts is ASCII, so a legacy code page needs no guess."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise UsageError(f"{name} is {what}")
    lines = io.TextIOWrapper(io.BytesIO(data), _encoding(data), errors="replace")
    # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
    return (line.strip("\ufeff\x1a\n") for line in lines)


def error_at(name: str, line: int, problem: str) -> UsageError:
    return UsageError(f"{name}, line {line}: {problem}")
