import json
import os
import sys
import unicodedata

import numpy as np
import pytest

from occnet.cli.display.output import print_json
from occnet.text import printable


@pytest.mark.parametrize("text", ["a b [red]", "报告\u3000二.pdf", "می\u200cخواهم", "café", "a\\b", ""])
def test_ordinary_text_is_untouched(text):
    assert printable(text) == text


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a\nb\tc\r", r"a\nb\tc\r"),
        ("\x1b[2J\x7f", r"\x1b[2J\x7f"),
        ("\x9b2J", r"\u009b2J"),
        ("报\u202efdp.exe", r"报\u202efdp.exe"),
        (os.fsdecode(b"caf\xe9"), r"caf\xe9"),
        ("\ud800\u2028\U000e0041", r"\ud800\u2028\U000e0041"),
    ],
)
def test_the_rest_becomes_an_escape(text, shown):
    assert printable(text) == shown


def test_no_character_at_all_breaks_a_line_or_an_encoding():
    shown = printable("".join(map(chr, range(sys.maxunicode + 1))))
    assert len(shown.encode().decode().splitlines()) == 1
    assert not any(unicodedata.category(character) == "Cc" for character in shown[:70_000])


def test_json_is_one_strict_ascii_line(capsys):
    print_json("result", name="报\n\x7f\udce9", mean=float("nan"), rows=[{"n": np.int64(3), "p": np.inf}])
    line = capsys.readouterr().out
    assert line.isascii()
    assert line[:-1].isprintable()
    assert json.loads(line) == {
        "event": "result",
        "name": "报\n\x7f\udce9",
        "mean": None,
        "rows": [{"n": 3, "p": None}],
    }
