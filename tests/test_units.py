import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import UsageError
from occnet.units import format_rate, format_size, format_time, parse_loss, parse_rate, parse_size, parse_time


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_rate, "50mbit", 50e6),
        (parse_rate, " 1.5 Gbit/s ", 1.5e9),
        (parse_rate, "1Mibit", 2**20),
        (parse_rate, "6MB/s", 48e6),
        (parse_rate, "1e3kbit", 1e6),
        (parse_time, "200ms", 0.2),
        (parse_time, "30S", 30),
        (parse_time, "5min", 300),
        (parse_time, "7usec", 7e-6),
        (parse_time, "0s", 0),
        (parse_size, "64MiB", 64 << 20),
        (parse_size, "10KB", 10_000),
        (parse_size, "1G", 1 << 30),
        (parse_size, "1.5k", 1536),
        (parse_size, "0B", 0),
        (parse_loss, "20%", 0.2),
        (parse_loss, "0%", 0),
        (parse_loss, ".5 %", 0.005),
    ],
)
def test_figures(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "advice"),
    [
        (parse_rate, "50", "needs a unit"),
        (parse_rate, "50mbps", "50mbit for bits or 400mbit for bytes"),
        (parse_rate, "50M", "50mbit for bits"),
        (parse_rate, "50Mb/s", "50mbit for bits"),
        (parse_rate, "0mbit", "too slow"),
        (parse_rate, "-1mbit", "negative"),
        (parse_rate, "infmbit", "not a rate"),
        (parse_rate, "1e99gbit", "too large"),
        (parse_time, "30", "needs a unit"),
        (parse_time, "5m", "5min"),
        (parse_time, "nan", "not a time"),
        (parse_time, "1,5s", "not a time"),
        (parse_size, "64", "needs a unit"),
        (parse_size, "64mbit", "not a unit of size"),
        (parse_loss, "0.2", "0.2% or 20%"),
        (parse_loss, "100%", "below 100%"),
        (parse_loss, "99.99999999999999999999%", "below 100%"),
        (parse_loss, "", "not a loss"),
    ],
)
def test_refusals_say_what_to_write(parse, text, advice):
    with pytest.raises(UsageError, match=advice):
        parse(text)


@settings(derandomize=True, deadline=None, database=None)
@given(st.text() | st.from_regex(r"-?\d+(\.\d*)?(e-?\d+)? ?[kmg]?(bit|bps|s|B|%)?", fullmatch=True))
def test_any_text_gives_a_finite_figure_or_one_printable_line(text):
    for parse in (parse_rate, parse_time, parse_size, parse_loss):
        with contextlib.suppress(UsageError):
            assert 0 <= parse(text) < math.inf
        with pytest.raises(UsageError) as caught:
            parse(text + "\x1b[2J\n!")
        assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("show", "value", "text"),
    [
        (format_rate, 0, "0 bit/s"),
        (format_rate, 37_640_000, "37.6 Mbit/s"),
        (format_rate, 999_700, "1 Mbit/s"),
        (format_size, 1023, "1023 B"),
        (format_size, 64 << 20, "64 MiB"),
        (format_size, 1536, "1.5 KiB"),
        (format_time, 0, "0 s"),
        (format_time, 0.2, "200 ms"),
        (format_time, 0.9999, "1 s"),
        (format_time, 12.34, "12.3 s"),
        (format_time, 150, "2 min 30 s"),
        (format_time, 7199, "2 h"),
    ],
)
def test_formats(show, value, text):
    assert show(value) == text
