"""`--exclude` against `git check-ignore`."""

import os
import random
import shutil
import subprocess
from collections import Counter

import pytest

from occnet.cli.commands import send
from occnet.cli.parsing import Parser
from occnet.errors import UsageError
from occnet.files.reading.exclusion import Exclusion

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")

BOM = b"\xef\xbb\xbf"
FOLDERS = b"a ab a/b a/b/a ab/b build src src/ab src/build".split()
NAMES = [
    *rb".env Icon 1 c ac abc A.log a.log keep.log #x !x - ] [ ^ : * a\b".split(),
    *(b"Icon\r", b"c ", b" c", b"c\t", b"c\nd", b"\x0c", b"\x0b", b"\xff", "\xe9".encode(), "\x85".encode()),
]
PARTS = [
    *rb"a b c 1 ab build src .log .env keep Icon x # ! - ] [ :".split(),
    *rb"* * * ** ** *** ? ? / / / /**/ \ \* \/ \# \!".split(),
    *rb"[ab] [!a] [^a] [a-c] [c-a] []] [!]] [a-] [-a] [+-0] [a-c-e]".split(),
    *rb"[\]] [a\-c] [/] [[] [[:] [[:a] [:alpha:]".split(),
    *(b"[[:%s:]]" % name for name in b"alnum alpha blank cntrl digit graph lower print punct space".split()),
    *(b"[[:upper:]1]", b"[![:xdigit:]-]", b"[[:word:]]", b"[[:digit:]-c]", b"[#-[:digit:]]"),
    *(b" ", b"\\ ", b"\t", b"\r", b"\x0c", b"\xff", "\xe9".encode(), "[\xe9]".encode(), "\x85".encode(), BOM),
]
WHOLE = rb"""*.log !keep.log build build/ /build /a.* src/*.log src/**/c **/b * !*/ !src build/* src/** !a/b/
    \#x #x !build /* */ ** src/**/ !/src/build a**/ **/ /** a/**/a **/**/c""".split()


class Git:
    def __init__(self, top):
        self.top = os.fsencode(top)
        self.paths = dict.fromkeys(FOLDERS, True)
        for folder in (b"", *FOLDERS):
            os.makedirs(os.path.join(self.top, folder), exist_ok=True)
            for path in (os.path.join(folder, name) for name in NAMES):
                os.close(os.open(os.path.join(self.top, path), os.O_CREAT))
                self.paths[path] = False
        self._run("init", "-q")

    def ignored(self, text):
        with open(self.top + b"/.gitignore", "wb") as file:
            file.write(text)
        asked = b"\0".join(b"./" + path for path in self.paths)
        return {path[2:] for path in self._run("check-ignore", "-z", "--stdin", feed=asked).split(b"\0")[:-1]}

    def _run(self, *words, feed=None):
        alone = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
        command = ["git", "-c", "core.excludesFile=", *words]
        result = subprocess.run(command, input=feed, capture_output=True, cwd=self.top, env=alone)
        assert result.returncode <= 1, result.stderr
        return result.stdout


@pytest.fixture(scope="module")
def git(tmp_path_factory):
    return Git(tmp_path_factory.mktemp("repository"))


def excluded(text, paths):
    exclusion, found = Exclusion([os.fsdecode(text)]), set()
    for path, is_folder in paths.items():  # folders come first
        if os.path.dirname(path) in found or exclusion.covers(path, is_folder):
            found.add(path)
    return found


@pytest.mark.parametrize(
    "text", [BOM + b".env\r\n*.log\r", b"Icon\r\r\n", b"[[:digit:]]", b"a**/", b"c\\ \n c  ", b"??", b"\x0c"]
)
def test_what_real_files_hold(git, text):
    assert excluded(text, git.paths) == git.ignored(text) != set()


def test_random_patterns_mean_what_they_do_to_git(git, soak):
    draws, tally = random.Random(1), Counter()

    def line():
        made_up = b"!" * (draws.random() < 0.2) + b"".join(draws.choices(PARTS, k=draws.randint(1, 4)))
        return draws.choice(WHOLE) if draws.random() < 0.25 else made_up

    for _ in range(runs := 5000 if soak else 100):
        text = BOM * (draws.random() < 0.1) + draws.choice((b"\n", b"\r\n")).join(
            line() for _ in range(draws.randint(1, 5))
        )
        try:
            ours = excluded(text, git.paths)
        except UsageError:
            continue
        assert ours == git.ignored(text), text
        tally[bool(ours)] += 1
    print(f"{tally.total()} of {runs} compared, of which {tally[True]} matched something")
    assert tally[True] > runs / 4


@pytest.mark.parametrize(
    "pattern",
    ["build\\", "[z-a]", "[ab", "[[:word:]]", "a**/b", "/a**", os.fsdecode(".env".encode("utf-16"))],
)
def test_what_git_would_never_match_or_matches_by_version_is_refused(pattern):
    with pytest.raises(UsageError, match="--exclude"):
        Exclusion([pattern])


def test_the_environment_gives_the_same_patterns(git, monkeypatch):
    text = BOM + b".env\r\n\r\nIcon\r\r\n\x0c\r\n"
    monkeypatch.setenv("OCCNET_EXCLUDE", os.fsdecode(text))
    send.configure(parser := Parser(prog="send"))
    patterns = parser.parse_with_environment(["folder", "--to=127.0.0.1:9"]).exclude
    assert excluded(os.fsencode("\n".join(patterns)), git.paths) == git.ignored(text)
