"""The figures and verdicts that people read, from events made to order."""

import io
from dataclasses import replace

import pytest
from rich.cells import cell_len
from rich.console import Console

from occnet.cli.display import summary
from occnet.cli.display.bars import table_of
from occnet.cli.display.gauge import Gauge
from occnet.cli.display.reports import HumanDisplay
from occnet.events import Done, Hop, Progress, ReceiverStatus


def hop(link, mbit, loss=0.0, busy=1.0, silent=False):
    return Hop(link=link, loss=loss, rate_bps=mbit * 1e6, rtt_seconds=0.01, busy=busy, silent=silent)


def done(*hops, **fields):
    usual = {"transfer": "1", "name": "a", "bytes": 10**7, "seconds": 10.0, "goodput_bps": 8e6, "digest": ""}
    return Done(hops=hops, **usual | fields)


def progress(seconds, count, name="a", hops=()):
    return Progress(transfer="1", name=name, bytes=count, total_bytes=10**9, seconds=seconds, hops=hops)


def gauge_after(events):
    gauge = Gauge(events[0])
    for event in events:
        gauge.update(event)
    return gauge


@pytest.mark.parametrize(
    ("hops", "ceiling", "marked", "verdict"),
    [
        ([hop(1, 25, busy=0.6), hop(2, 50, loss=0.5)], None, [2], "Link 2 set the pace, carrying 25 Mbit/s"),
        ([hop(1, 50), hop(2, 50, busy=0.1)], None, [1], "Link 1 set the pace"),
        (
            [hop(1, 50), hop(2, 50, busy=0.7), hop(3, 50, busy=0.99)],
            None,
            [1, 3],
            "Links 1 and 3 set the pace",
        ),
        ([hop(1, 40, busy=0.8), hop(2, 50, loss=0.2)], 50e6, [2], "--rate set the pace"),
        ([hop(1, 20, busy=0.4), hop(2, 20)], 50e6, [2], "Link 2 set the pace"),
        ([hop(1, 50, busy=0.2), hop(2, 20, busy=0.3)], 50e6, [], "the source or the receiver set the pace"),
    ],
)
def test_the_summary_names_what_set_the_pace(hops, ceiling, marked, verdict):
    *table, last = summary.chain(done(*hops), ceiling)
    assert [int(row.split()[0]) for row in table if "bottleneck" in row] == marked
    assert verdict in last
    assert max(map(len, [*table, last])) <= 80


def test_a_table_of_paths_fits_and_gives_no_figures_for_a_link_that_never_answered():
    links = [(1, "127.0.0.1:40001", 0.0123), (2, "127.0.0.1:40002", 0.0123), (2, "127.0.0.1:40003", 0.0)]
    hops = [replace(hop(link, 49.4, loss=0.101), to=to, rtt_seconds=rtt) for link, to, rtt in links]
    assert summary.chain(done(*hops), None) == [
        "  link to             loss         sent      carried  round trip  busy",
        "  127.0.0.1:40001    10.1%  49.4 Mbit/s  44.4 Mbit/s     12.3 ms  100%",
        "    127.0.0.1:40002  10.1%  49.4 Mbit/s  44.4 Mbit/s     12.3 ms  100%",
        "    127.0.0.1:40003      -  49.4 Mbit/s            -           -     -  silent",
    ]


def test_a_bar_that_waits_for_one_receiver_says_that_the_others_are_done():
    receivers = tuple(
        ReceiverStatus(address="a", state=state, bytes=0, reused_bytes=0, seconds=1, reason=None, slow=False)
        for state in ("done", "receiving")
    )
    assert gauge_after([replace(progress(9, 0), receivers=receivers)]).outlook == "1 of 2 done"


def test_a_short_transfer_gets_no_verdict():
    assert summary.chain(done(hop(1, 50), seconds=0.1), None) == []


def test_the_summary_claims_only_what_happened():
    assert "unconfirmed" in summary.success(done(confirmed=False), sending=True)
    assert "at 800 kbit/s" in summary.success(done(reused_bytes=9 * 10**6), sending=True)


def test_the_rate_ignores_steps_and_what_a_resume_found():
    events = [progress(tick / 5, 9 * 10**8 + tick // 10 * 2 * 10**6) for tick in range(60)]
    for count in range(25, 60):
        assert gauge_after(events[:count]).speed == "8 Mbit/s"
    assert gauge_after(events).outlook == "90 s left"


def test_what_waits_at_relays_is_shown_while_a_link_is_silent():
    full = replace(hop(2, 8), waiting_bytes=3 << 20)
    assert gauge_after([progress(9, 0, hops=(hop(1, 8), full))]).waiting == []
    gauge = gauge_after([progress(9, 0, hops=(hop(1, 8), replace(full, silent=True)))])
    assert gauge.waiting == ["3 MiB waits at relay 1 for link 2"]
    assert table_of([gauge], 80).caption.plain == gauge.waiting[0]


def test_a_stall_shows_no_rate_and_names_a_silent_link():
    events = [progress(second, min(second, 5) * 10**6) for second in range(1, 20)]
    assert (gauge_after(events).speed, gauge_after(events).outlook) == ("", "waiting")
    events.append(progress(20, 5 * 10**6, hops=(hop(1, 8), hop(2, 8, silent=True))))
    assert gauge_after(events).outlook == "link 2 silent"


@pytest.mark.parametrize("width", [30, 60, 80, 200])
@pytest.mark.parametrize("name", ["a", "报告" * 100])
def test_a_bar_is_one_line_that_fits(width, name):
    screen = io.StringIO()
    gauge = gauge_after([progress(second, second * 10**8, name) for second in range(1, 6)])
    Console(file=screen, width=width).print(table_of([gauge], width))
    [line] = screen.getvalue().splitlines()
    assert cell_len(line) < width
    assert " 50%" in line
    assert ("800 Mbit/s" in line and "5 s left" in line) or width < 80


def test_a_log_gets_few_lines_in_an_hour(capsys):
    report = HumanDisplay()
    for tick in range(5 * 3600):
        report.show(progress(tick / 5, tick * 50_000))
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 11
    assert lines[0] == "a: 2.38 MiB of 954 MiB, 2 Mbit/s, 1 h 6 min left"
