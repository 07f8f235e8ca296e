"""What `--exclude` leaves out.

`pathspec` translates the patterns. Its own matching judges a path by its parents too, which is right for a
list of files and wrong for a walk: `src/**` would shut `src` itself, and `!src/keep` could never apply. So,
as in git, the last pattern that matches the entry itself decides.
"""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from occnet.errors import UsageError

_PARENT_MARK = "ps_d"  # the group that pathspec's expressions fill when it was a parent that matched


class _Rule(NamedTuple):
    """One pattern."""

    expression: re.Pattern[str]
    excludes: bool
    only_folders: bool


class Exclusion:
    """The patterns are the lines of a `.gitignore` at the top of a folder that is being sent."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._rules = [rule for line in reversed("\n".join(patterns).splitlines()) if (rule := _parse(line))]

    def covers(self, inside: bytes, is_folder: bool) -> bool:
        """`inside` is a path from the top. Ask of its folders first: nothing in an excluded one counts."""
        for expression, excludes, only_folders in self._rules:
            match = expression.search(os.fsdecode(inside)) if is_folder or not only_folders else None
            if match and not match.groupdict().get(_PARENT_MARK):
                return excludes
        return False


def _parse(line: str) -> _Rule | None:
    # Imported here so that a sender without patterns starts sooner.
    from pathspec import GitIgnoreSpec

    only_folders = line.rstrip().endswith("/")
    try:
        patterns = GitIgnoreSpec.from_lines([line.rstrip()[:-1] if only_folders else line]).patterns
    except (ValueError, re.error):
        raise UsageError(f"--exclude takes gitignore's patterns, and {line!r} is none") from None
    for pattern in patterns:
        if pattern.regex is not None:  # a comment has none
            # A name may have a line break in it.
            return _Rule(re.compile(pattern.regex.pattern, re.DOTALL), bool(pattern.include), only_folders)
    return None
