"""What `--exclude` leaves out: the lines of a `.gitignore`, matched exactly as git matches them.

A pattern that misses may send a secret, and the libraries for this differ from git in line ends, character
classes and runs of stars. So each pattern is translated here, over bytes as in git. One that git would
silently never match, or that its versions disagree on, is refused.
"""

import codecs
import os
import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from occnet.errors import UsageError

_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, (*range(32), 127))),
    b"digit": string.digits,
    b"graph": _GRAPHIC,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPHIC + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}

# These are compiled on first use, so that a sender without patterns starts sooner.
_WITHOUT_TRAILING_SPACES = rb"(?:\\.|.)*?(?= *\Z)"
# In brackets: a class, or a byte and perhaps the end of its range.
_MEMBER = rb"\[:(?P<name>[^\]]*):\]|\\?(?P<low>.)(?:-(?!\])\\?(?P<high>.))?"
# Some versions of git let these stars cross folders, and others do not.
_DISPUTED = rb"[^*?\[\\]*[^*?\[\\/]\*\*+(?:\\?/|\Z)"


class _Rule(NamedTuple):
    """One pattern."""

    expression: re.Pattern[bytes]
    excludes: bool
    only_folders: bool
    is_anchored: bool  # whether it is matched against the whole path, or against the last name


class Exclusion:
    """Each pattern is the text of a `.gitignore` at the top of a folder that is being sent, or one line."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._rules = [rule for text in patterns for line in _lines_of(text) if (rule := _parse(line))][::-1]

    def covers(self, inside: bytes, is_folder: bool) -> bool:
        """`inside` is a path from the top. Ask of its folders first: nothing in an excluded one counts."""
        for expression, excludes, only_folders, is_anchored in self._rules:
            start = 0 if is_anchored else inside.rfind(b"/") + 1
            if (is_folder or not only_folders) and expression.fullmatch(inside, start):
                return excludes
        return False


def _lines_of(text: str) -> list[bytes]:
    try:
        data = os.fsencode(text)
    except UnicodeError:
        raise UsageError(f"--exclude cannot match {text!r}: no file's name is spelt so here") from None
    if b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise UsageError("--exclude has been given UTF-16, which git cannot read either; save it as UTF-8")
    return [line.removesuffix(b"\r") for line in data.removeprefix(codecs.BOM_UTF8).split(b"\n")]


def _parse(line: bytes) -> _Rule | None:
    trimmed = re.match(_WITHOUT_TRAILING_SPACES, line)
    if not (trimmed and (pattern := trimmed[0])) or pattern.startswith(b"#"):
        return None
    excludes, only_folders = not pattern.startswith(b"!"), pattern.endswith(b"/")
    pattern = pattern.removeprefix(b"!").removesuffix(b"/")
    is_anchored = b"/" in pattern
    try:
        if is_anchored and re.match(_DISPUTED, pattern):
            raise ValueError("versions of git differ on ** after part of a name; write * or /**")
        expression = _translate(pattern.removeprefix(b"/"))
    except ValueError as error:
        raise UsageError(f"--exclude cannot match {os.fsdecode(line)!r} as git does: {error}") from None
    return _Rule(re.compile(expression, re.DOTALL), excludes, only_folders, is_anchored)


def _translate(pattern: bytes) -> bytes:
    parts, at = [], 0
    while at < len(pattern):
        if pattern.startswith(b"*", at):
            part, at = _translate_stars(pattern, at)
        elif pattern.startswith(b"[", at):
            part, at = _translate_brackets(pattern, at + 1)
        elif pattern.startswith(b"?", at):
            part, at = b"[^/]", at + 1
        else:
            at += 1 + pattern.startswith(b"\\", at)
            if not (part := re.escape(pattern[at - 1 : at])):
                raise ValueError("it ends in a backslash; folders are separated by /")
        parts.append(part)
    return b"".join(parts)


def _translate_stars(pattern: bytes, start: int) -> tuple[bytes, int]:
    """Two or more cross folders, if they stand for a whole name."""
    stop = len(pattern) - len(rest := pattern[start:].lstrip(b"*"))
    if stop - start > 1 and pattern[start - 1 : start] in (b"", b"/"):
        if rest.startswith(b"/"):
            return b"(?:.*/)?", stop + 1
        if not rest or rest.startswith(b"\\/"):
            return b".*", stop
    return b"[^/]*", stop


def _translate_brackets(pattern: bytes, at: int) -> tuple[bytes, int]:
    is_negated = pattern.startswith((b"!", b"^"), at)
    first = at = at + is_negated
    members: set[int] = set()
    while at == first or not pattern.startswith(b"]", at):
        if not (member := re.compile(_MEMBER).match(pattern, at)):
            raise ValueError("a [ is not closed; write \\[ for the character")
        name, low, high = member.groups()
        if name is None and (high or low) < low:
            raise ValueError("a range runs backwards")
        if name is not None and name not in _CLASSES:
            raise ValueError("there is no such class of characters")
        members.update(_CLASSES[name].encode() if name else range(ord(low), ord(high or low) + 1))
        at = member.end()
    return b"(?!/)[%s%s]" % (b"^" * is_negated, b"".join(b"\\x%02x" % byte for byte in members)), at + 1
