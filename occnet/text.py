"""Makes text from users and the network safe to show.

Whatever could move a cursor, start a new line, reorder or hide its neighbours, or fail to encode becomes a
visible escape. Every script's letters stay as they are. The result is for people, and cannot be undone.
"""

import unicodedata
from collections.abc import Sequence

_SHORT_ESCAPES = {"\t": r"\t", "\n": r"\n", "\r": r"\r"}

# Controls, format characters (bidi overrides among them), surrogates, and line and paragraph separators.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})

# Persian, the Indic scripts and emoji are spelt with these two format characters.
_JOINERS = "\u200c\u200d"

# How Python holds a byte of a file name that is not UTF-8.
_UNDECODED_BYTES = range(0xDC80, 0xDD00)


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(map(_visible, text))


def _visible(character: str) -> str:
    if character in _JOINERS or unicodedata.category(character) not in _UNSAFE_CATEGORIES:
        return character
    point = ord(character)
    if point < 0x80 or point in _UNDECODED_BYTES:
        return _SHORT_ESCAPES.get(character, f"\\x{point & 0xFF:02x}")
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}"


def some_of(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
