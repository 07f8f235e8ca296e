import tracemalloc

from hypothesis import given
from hypothesis import strategies as st

from occnet.protocol.stream.numbers import Arrivals, settle
from occnet.wire.stream.acks import pack_ack, read_ack
from occnet.wire.stream.packets import MAX_SPAN
from occnet.wire.varint import Reader
from tests.wire.test_parsers import seeded


@seeded
@given(st.lists(st.integers(0, 60)), st.integers(0, 30))
def test_an_acknowledgement_settles_exactly_what_has_come(numbers, most_gaps):
    arrivals = Arrivals()
    assert [arrivals.add(n) for n in numbers] == [n not in numbers[:i] for i, n in enumerate(numbers)]
    ack = read_ack(Reader(pack_ack(arrivals.ack(most_gaps)), "the test"))
    come, lacking = settle({number: number for number in range(70)}, ack)
    assert come == sorted({number for number in numbers if number < ack.described})
    assert sorted(come + lacking) == list(range(ack.described))
    assert len(ack.gaps) == most_gaps or ack.described == ack.stop == max(numbers, default=-1) + 1


def test_a_leap_gives_up_what_lies_a_span_behind():
    arrivals = Arrivals()
    assert arrivals.add(1 << 45)
    assert arrivals.given_up == (1 << 45) - MAX_SPAN
    assert not arrivals.add(5)
    assert arrivals.add((1 << 45) - 1)


def test_a_leap_takes_no_memory_for_the_numbers_that_it_skips():
    tracemalloc.start()
    leapt = [Arrivals() for _ in range(96)]
    for arrivals in leapt:
        arrivals.add(MAX_SPAN)
    taken, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert all(arrivals.lacks(5) for arrivals in leapt)
    assert taken < 96 * 1024
