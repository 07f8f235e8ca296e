"""Version 2 of feedback."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from occnet.errors import MalformedError
from occnet.wire.feedback import (
    FULL,
    HopQueue,
    HopReport,
    HopState,
    LinkReport,
    PivotSet,
    TransferReport,
    pack_reports,
    parse_reports,
)
from tests.wire.test_parsers import seeded

LINK = LinkReport(9, 4, 1000, 990, 800, 1252, 1.5, 0.002, 0.03)
HOP = HopReport(HopState.SILENT, 1.0, 0.2, 2.0**25, 2.0**24, 1472, 0.04)
DENSE = PivotSet.of(np.array([1] * 8 + [0, 1, 1] + [0] * 20, bool))
SPARSE = PivotSet.of(np.array([1, 1, 0] + [1] * 300 + [0] + [1] * 7 + [0] * 9, bool))
REPORT = TransferReport(2, 3, {3: DENSE, 4: FULL, 6: SPARSE}, 1 << 16, 5, (HOP,), b"\xab\xcd")

# Written out from docs/wire.md, field by field.
CORE = "0000000000000009 00000004 0000000003e8   0a a006 e0c65b d00f 03 40   03 03 b0ea01   04 02 e409"
BEYOND = "05 02 02 05   06 0e 01 ff 3333 6400 6000 05c0 00009c40   07 02 abcd"
PIVOT_SETS = "01 0d   03 09 02 06   01 00   02 03 09 00 ff 2d 07"
GOLDEN = bytes.fromhex(CORE + BEYOND + PIVOT_SETS)


def parsed(body):
    return parse_reports(2, bytes(16) + body)


def test_the_bytes_of_what_waits_for_a_link():
    queue = HopQueue(5 << 10, 2 << 16 | 3, is_down=True)
    report = REPORT._replace(hops=(HOP._replace(queue=queue),), takes_below=0)
    (body,) = pack_reports(2, lambda: LINK, report, tight=True)
    assert body == bytes.fromhex(CORE + "0b 01 00" + BEYOND + "0a 04 15 838008" + PIVOT_SETS)
    assert (parsed(body)[1].hops[0].queue, parsed(body)[1].takes_below) == (queue, 0)


def test_the_bytes_of_a_full_report():
    assert list(pack_reports(2, lambda: LINK, REPORT, tight=True)) == [GOLDEN]
    link_report, report = parsed(GOLDEN)
    assert link_report == pytest.approx(LINK)
    assert report.hops[0][:-1] == pytest.approx(HOP[:-1])
    assert report._replace(hops=()) == REPORT._replace(hops=())


def test_a_brief_report_changes_only_what_it_speaks_of():
    (body,) = pack_reports(2, lambda: LINK, REPORT.brief(), tight=True)
    assert body == bytes.fromhex(CORE + PIVOT_SETS)
    brief = parsed(body)[1]
    assert brief.is_brief
    assert REPORT._replace(complete=0, pivot_sets={}, room=0).updated_by(brief) == REPORT


def test_an_unknown_section_is_skipped():
    assert parsed(bytes.fromhex(CORE + "63 03 010203" + BEYOND + PIVOT_SETS)) == parsed(GOLDEN)


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("loss", [0.0005, 0.01, 0.2, 0.9])
def test_a_long_report_is_cut_into_datagrams_that_describe_every_block(loss, tight):
    rng, k = np.random.default_rng(1), 4096
    held = {block: (rng.random(k) > loss) & (np.arange(k) < rng.integers(k)) for block in range(70, 400, 3)}
    report = REPORT._replace(pivot_sets={block: PivotSet.of(pivots) for block, pivots in held.items()})
    described = []
    for body in pack_reports(2, lambda: LINK, report, tight):
        assert 16 + len(body) <= 1200
        heard = parsed(body)[1]
        for block in filter(heard.described.__contains__, held):
            assert (heard.pivot_sets[block].lacking(k) == ~held[block]).all()
            described.append(block)
    assert described == list(held)


@seeded
@given(st.dictionaries(st.integers(0, len(GOLDEN) - 1), st.integers(0, 255), max_size=4), st.integers(0, 120))
def test_damaged_feedback_is_refused_or_can_be_passed_on(changes, size):
    damaged = bytes(changes.get(at, byte) for at, byte in enumerate(GOLDEN))[:size]
    with suppress(MalformedError):
        report = parsed(damaged)[1]
        assert all(any(pack_reports(version, lambda: LINK, report)) for version in (1, 2))
