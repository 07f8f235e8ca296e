import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import UsageError
from occnet.netem.emulator import Emulator
from occnet.netem.spec import Chance, FourStateLoss, GilbertElliottLoss, NetemSpec, Rate, Slot, parse_netem
from tests.netem.driving import run, seeded, times


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("", {}),
        ("loss 0.2", {"loss": Chance(0.002)}),
        ("DROP random 20% 25% ecn", {"loss": Chance(0.2, 0.25)}),
        ("loss gemodel 25%", {"loss": GilbertElliottLoss(0.25, 0.75, 1, 0)}),
        ("loss gemodel 1 10 70 0.1", {"loss": GilbertElliottLoss(0.01, 0.1, 0.7, 0.001)}),
        ("loss state 25%", {"loss": FourStateLoss(0.25, 0.75, 0, 1, 0)}),
        ("loss state 1 2 3 4 5", {"loss": FourStateLoss(0.01, 0.02, 0.03, 0.04, 0.05)}),
        ("latency 1s 500us 25%", {"delay": 1, "jitter": 0.0005, "delay_correlation": 0.25}),
        ("distribution pareto delay 2s 1s", {"delay": 2, "jitter": 1, "distribution": "pareto"}),
        ("gap 5 reorder 25% 50% delay 1s", {"delay": 1, "gap": 5, "reorder": Chance(0.25, 0.5)}),
        ("corrupt 2% duplicate 5", {"corrupt": Chance(0.02), "duplicate": Chance(0.05)}),
        ("rate 5mbps", {"rate": Rate(40e6)}),
        ("rate 1Kibit -14 48 5 limit 7", {"rate": Rate(1024, -14, 48, 5), "limit": 7}),
        ("slot 1ms", {"slot": Slot(0.001, 0.001)}),
        ("slot 0 2ms bytes 64k packets 4", {"slot": Slot(0, 0.002, 4, 65536)}),
        ("seed 18446744073709551615", {"seed": 2**64 - 1}),
        ("sudo tc qdisc add dev eth0 root handle 1: netem \\\n delay 1s", {"delay": 1}),
        ("qdisc netem limit 5", {"limit": 5}),
    ],
)
def test_grammar(text, fields):
    assert parse_netem(text) == NetemSpec(**fields)


@pytest.mark.parametrize(
    ("listed", "typed"),
    [
        (
            "limit 1000 delay 100ms  10ms loss gemodel p 1% r 10% 1-h 100% 1-k 0%",
            "delay 100ms 10ms loss gemodel 1 10",
        ),
        ("limit 5 loss state p13 1% p31 2% p32 3% p23 4% p14 5%", "limit 5 loss state 1 2 3 4 5"),
        (
            "limit 1000 loss state p13 33.3334% p31 1% p32 0% p23 100% p14 66.6667%",
            "loss state 33.3334 1 0 100 66.6667",
        ),
        ("limit 1000 loss gemodel p 1% 1-k 2%", "loss gemodel 1 99 100 2"),
        (
            "limit 1000 delay 1.5s  99.9us 25% loss 1e-05% 5% seed 77",
            "delay 1.5s 99.9us 25 loss 0.00001 5 seed 77",
        ),
        ("limit 1000 rate 1500Kbit packetoverhead -4 cellsize 48 celloverhead 5", "rate 1.5mbit -4 48 5"),
        ("limit 1000 rate 5Mbit cellsize 48", "rate 5mbit 0 48"),
        ("limit 1000 slot 800us 10ms packets 32 bytes 65536 ecn ", "slot 800us 10ms packets 32 bytes 64k"),
        (
            "limit 1000 delay 10.0ms reorder 25% 50% corrupt 0.1% gap 5",
            "delay 10ms reorder 25 50 gap 5 corrupt .1",
        ),
        ("limit -1 delay 1e+03ms", "limit 4294967295 delay 1s"),
        ("limit 1000 delay 10ms gap 1", "delay 10ms"),
    ],
)
@pytest.mark.parametrize(
    "listing",
    [
        "qdisc netem 8001: root refcnt 2 {}",
        "qdisc netem 10: dev loss parent 1:1 {}\r\n",
        "$ tc -s qdisc show\nqdisc noqueue 0: dev lo root refcnt 2\n Sent 0 bytes 0 pkt (dropped 0)\n"
        "qdisc netem 800a: dev eth0 root refcnt 9 {}\n Sent 90 bytes 1 pkt (dropped 0, overlimits 0)\n"
        " backlog 0b 0p requeues 0\nqdisc fq_codel 0: dev eth1 root refcnt 2 limit 10240p flows 1024\n",
    ],
    ids=["root", "child", "with-statistics"],
)
def test_what_tc_lists_means_what_was_typed(listing, listed, typed):
    assert parse_netem(listing.format(listed)) == parse_netem(typed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loss 1% dealy 3ms", "word 3, 'dealy'.*did you mean delay"),
        ("delay 100", "word 2, '100'.*unit"),
        ("delay 10ms 5", "word 3, '5'.*unit"),
        ("delay -1ms", "'-1ms'.*out of range"),
        ("loss", "'loss'.*expected a percentage"),
        ("loss 101%", "'101%'"),
        ("loss nan", "'nan'"),
        ("loss 1% drop 2%", "'drop'.*twice"),
        ("loss 1% netem delay 1s", "'netem'"),
        ("loss state 10 60 60", "P31 \\+ P32"),
        ("reorder 25% loss 1%", "word 1, 'reorder'.*needs a delay"),
        ("delay 1s gap 5", "'gap'.*needs reorder"),
        ("delay 1s distribution normal", "'distribution'.*jitter"),
        ("delay 1s 1s distribution gauss", "'gauss'"),
        ("rate 0mbit", "'0mbit'"),
        ("limit 1.5", "'1.5'.*whole"),
        ("limit -1", "'-1'.*out of range"),
        ("slot distribution 800us 1us", "'distribution'.*not supported"),
        ("slot 2ms 1ms", "'1ms'"),
        ("qdisc netem 1: root limit 5 qdisc netem 2: parent 1:1 limit 6", "2 netem qdiscs"),
        ("qdisc tbf 1: root refcnt 2 rate 5Mbit burst 3100b lat 1ms", "0 netem qdiscs"),
        ("loss gemodel p 1% 1-k 0% r 10%", "'r'"),
        ("loss gemodel p 1% r", "'r'.*expected a percentage"),
        ("tc qdisc add dev eth0 root tbf rate 1mbit", "'tc'"),
    ],
)
def test_refusals_point_at_the_word(text, message):
    with pytest.raises(UsageError, match=message):
        parse_netem(text)


CLAUSES = [
    *("limit 1", "limit 4294967295", "delay 24h 24h 100%", "delay 1ns", "delay 0 1ms", "distribution pareto"),
    *("loss 100%", "loss 50% 100%", "loss state 100 0", "loss gemodel 0 0", "corrupt 100", "duplicate 100"),
    *("reorder 100%", "gap 4294967295", "rate 8bit 65535 1 65535", "rate 1tbit -65535", "slot 0 1us"),
    *("slot 24h packets 1", "slot 1ms bytes 1", "netem", "1e99", "state", "qdisc netem 1:", "dev"),
]


@settings(seeded, max_examples=200)
@given(st.lists(st.sampled_from(CLAUSES), max_size=5, unique=True), st.just("") | st.text(max_size=8))
def test_any_text_is_refused_in_one_line_or_gives_a_shim_that_works(clauses, noise):
    try:
        shim = Emulator(parse_netem(" ".join([*clauses, "seed 1", noise])))
    except UsageError as error:
        message = str(error)
    else:
        assert (np.diff(times(run(shim, [0, 0.001], per_batch=4))) >= 0).all()
        counts = shim.statistics()
        assert 8 + counts["duplicated"] == counts["delivered"] + counts["lost"] + counts["overflowed"]
        return
    assert message.isprintable()
