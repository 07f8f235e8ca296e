"""Schedule and trace files, as editors and spreadsheets save them."""

import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import UsageError
from occnet.netem.schedules.schedule import join_links, parse_schedule
from occnet.netem.trace import parse_trace
from tests.netem.driving import seeded

SCHEDULE = "link,sent,arrived\n1,0.000,0.010\n1,0.001,\n1,0.002,0.008\n2,0.005,0.015\n2,0.011,0.021\n"
TRACE = "0\n3\n3\n1250\n"

SAVED_AS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n,,\n \n")).encode(),
    "title": lambda text: ("2026 Messung über link, sent and arrived\n\n" + text).encode("cp1252"),
    "comments": lambda text: text.replace("\n", "\n# 1,2,3\n").encode(),
    "padding": lambda text: text.replace(",", " , ").replace("\n", " \n").encode(),
}


def assert_is_the_schedule(data):
    first, second = join_links([parse_schedule(data)])
    np.testing.assert_equal([first.sent, first.arrived], [[0, 0.001, 0.002], [0.01, np.nan, 0.008]])
    np.testing.assert_equal([second.sent, second.arrived], [[0.005, 0.011], [0.015, 0.021]])


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_however_it_was_saved(save):
    assert_is_the_schedule(save(SCHEDULE))
    assert parse_trace(save(TRACE)).milliseconds.tolist() == [0, 3, 3, 1250]


def by_row(change):
    return "\n".join(",".join(change(line.split(","))) for line in SCHEDULE.splitlines())


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n" + SCHEDULE.replace(",", ";").replace(".", ","),
        SCHEDULE.replace(",", "\t"),
        SCHEDULE.upper(),
        SCHEDULE.replace(",\n", ",NA\n"),
        SCHEDULE.replace(",\n", "\n"),
        SCHEDULE.replace("\n2,0.005", "\n\ufefflink,sent,arrived\n2.0,5E-03"),
        "# occnet schedule version 1\n" + SCHEDULE,
        "link,sent,arrived\n" + "\n".join(reversed(SCHEDULE.splitlines()[1:])),
        by_row(reversed),
        by_row(lambda cells: ["", *cells, "note"]),
        by_row(lambda cells: [f'"{cell.replace(".", ",")}"' for cell in cells]),
    ],
)
def test_however_it_was_laid_out(text):
    assert_is_the_schedule(text.encode())


def test_a_trace_with_a_spreadsheets_numbers():
    assert parse_trace(b"ms\n0E+00\n3.0\n3,00\n1.25E+03\n").milliseconds.tolist() == [0, 3, 3, 1250]


def test_rows_sent_together_keep_the_order_of_the_file():
    rows = "".join(f"1,{n % 2},{100 - n}\n" for n in range(60))
    arrived = parse_schedule(f"link,sent,arrived\n{rows}".encode())[1].arrived
    assert arrived.tolist() == [*range(100, 40, -2), *range(99, 40, -2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n\n" + SCHEDULE + "\n2,0.5,0.4", "line 10: .*arrives at '0.4', before it is sent at '0.5'"),
        (SCHEDULE + "2,0.5,0.4\n", "line 7: .*before it is sent"),
        (SCHEDULE + "4,1,2\n", "line 7: .*link 3 is missing"),
        (SCHEDULE + '# a,"b\n1,1,2\n', "line 7: a quote is not closed"),
        (SCHEDULE + ",1,2", "line 7: the link is missing"),
        (SCHEDULE + "4,1,2", "line 7: .*link 3 is missing"),
        (SCHEDULE + "0,1,2", "line 7: '0' is not a link"),
        (SCHEDULE + "1.5,1,2", "line 7: '1.5' is not a link"),
        (SCHEDULE + "1,,2", "line 7: the time of sending is missing"),
        (SCHEDULE + "1,nan,2", "line 7: sent 'nan' is not a time"),
        (SCHEDULE + "1,1,inf", "line 7: arrived 'inf' is not a time"),
        (SCHEDULE + "1,1797000000123,\n", "line 7: .*times are in seconds"),
        (SCHEDULE + "1,0,5,0,7", "line 7: 5 cells"),
        (SCHEDULE + '1,"1,250",', "line 7: .*decimal mark"),
        ("link;sent;arrived\n1;1.250,5;", "line 2: .*not a time"),
        ("link,sent,received\n1,0,1", "line 1: the header has no column 'arrived'"),
        ("link,sent,arrived,sent\n1,0,1,2", "line 1: .*twice"),
        ("link,sent,arrived\n", "no rows"),
        ("1,0,1\n", "no header"),
        ("", "no header"),
        ("PK\x03\x04", "save it as CSV"),
        ("# occnet schedule version 2\n" + SCHEDULE, "line 1: this is schedule format 2"),
        (SCHEDULE + "# occnet schedule version 2\n", "line 7: this is schedule format 2"),
    ],
)
def test_bad_schedules(text, message):
    with pytest.raises(UsageError, match=message):
        join_links([parse_schedule(text.encode())])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n\n5\n4\n", "line 4: 4 follows 5"),
        ("1\n2.5\n", "line 2: '2.5' is not a timestamp"),
        ("1,000\n", "line 1: '1,000' is not a timestamp"),
        ("-1\n2\n", "line 1"),
        ("NaN\n2\n", "line 1"),
        ("1\n#DIV/0!\n", "line 2"),
        ("1.25E+01\n", "line 1"),
        ("1\nabc\n", "line 2"),
        ("0\n0\n", "lasts no time"),
        ("", "no timestamps"),
    ],
)
def test_bad_traces(text, message):
    with pytest.raises(UsageError, match=message):
        parse_trace(text.encode())


@st.composite
def damaged(draw, text):
    data = draw(st.sampled_from(list(SAVED_AS.values())))(text)
    pieces = st.binary(max_size=4) | st.sampled_from([b'"', b"\0", b"\r", b",", b"e999", b"-", b"9" * 5000])
    for place, removed, piece in draw(
        st.lists(st.tuples(st.integers(0, len(data)), st.integers(0, 3), pieces))
    ):
        data = data[:place] + piece + data[place + removed :]
    return data


def parsed_or_none(parse, data):
    try:
        return parse(data)
    except UsageError as error:
        message = str(error)
    assert message.isprintable()
    return None


@settings(seeded, max_examples=300)
@given(st.binary() | damaged(SCHEDULE))
def test_any_bytes_are_a_sound_schedule_or_refused_in_one_line(data):
    for link in (parsed_or_none(parse_schedule, data) or {}).values():
        assert np.isfinite(link.sent).all()
        assert (np.diff(link.sent) >= 0).all()
        assert not (link.arrived < link.sent).any()


@settings(seeded, max_examples=300)
@given(st.binary() | damaged(TRACE))
def test_any_bytes_are_a_sound_trace_or_refused_in_one_line(data):
    if trace := parsed_or_none(parse_trace, data):
        assert (np.diff(trace.milliseconds, prepend=0) >= 0).all()
        assert trace.milliseconds[-1] > 0
