from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import MalformedError, UsageError
from occnet.wire import data, feedback
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.envelope import open_envelope
from occnet.wire.end_to_end.receipt import pack_reason, parse_reason, parse_receipt
from occnet.wire.feedback import LinkReport, PivotSet, TransferReport
from occnet.wire.header import parse_prefix
from occnet.wire.hop_seal import hop_seal
from occnet.wire.keys import Key
from tests.wire.test_golden import DATA, FEEDBACK, KEY, RECEIPT, data_packet

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

PARSERS = [
    lambda raw: parse_prefix(raw[:16]),
    lambda raw: data.parse_block_header(raw[data.BLOCK_HEADER], False),
    data.parse_control,
    feedback.parse_feedback,
    feedback.parse_refusal,
    parse_receipt,
    EndSeal(None, 1, "end").open,
    EndSeal(KEY, 1, "end").open,
    lambda raw: open_envelope(memoryview(raw), EndSeal(None, 1, "block"), int.from_bytes(raw[8:12])),
]


@st.composite
def damaged(draw):
    raw = bytearray.fromhex(draw(st.sampled_from([DATA, FEEDBACK, RECEIPT])))
    for _ in range(draw(st.integers(0, 4))):
        raw[draw(st.integers(0, len(raw) - 1))] = draw(st.integers(0, 255))
    return bytes(raw[: draw(st.integers(0, 2 * len(raw)))])


@seeded
@given(damaged() | st.binary(max_size=200))
def test_any_bytes_parse_or_raise_the_one_error(raw):
    for parse in PARSERS:
        with suppress(MalformedError):
            assert parse(raw) is not None


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_every_flipped_bit_is_caught(key):
    good = data_packet(key)
    rows = np.concatenate([good, good ^ np.packbits(np.eye(good.size * 8, dtype=np.uint8), axis=1)])
    assert hop_seal(key).verify(rows).tolist() == [True] + [False] * (good.size * 8)


@seeded
@given(st.floats(1e3, 1e12), st.floats(0, 0.95), st.floats(0, 600))
def test_terms_round_to_the_safe_side_and_then_stay(rate, loss, outage):
    assumptions = data.LinkAssumptions(rate, loss, outage).rounded()
    assert 0.9993 * rate <= assumptions.rate <= rate * (1 + 1e-8)
    assert loss - 1e-8 <= assumptions.loss < loss + 0.004
    assert outage * (1 - 1e-6) <= assumptions.outage <= max(0.001, outage * 1.06)
    assert assumptions.rounded() == assumptions


@seeded
@given(st.integers(0, 2**32), st.integers(1, 3000), st.integers(1, 30))
def test_a_long_report_is_split_without_losing_a_pivot(seed, k, blocks):
    rng = np.random.default_rng(seed)
    held = {2 * block: rng.random(k) < rng.random() for block in range(blocks)}
    for pivots in held.values():
        pivots[rng.integers(k)] = False
    report = TransferReport(
        0, 0, {block: PivotSet.of(pivots) for block, pivots in held.items()}, 0, 0, (), b""
    )
    described = []
    for part in feedback.split_report(report):
        datagram = bytes(16) + feedback.pack_feedback(LinkReport(0, 0, 0, 0, 0, 0, 0, 0, 0), part)
        assert len(datagram) <= 1200
        heard = feedback.parse_feedback(datagram)[1]
        for block in filter(heard.described.__contains__, held):
            assert (heard.pivot_sets[block].lacking(k) == ~held[block]).all()
            described.append(block)
    assert described == list(held)


def test_a_long_reason_keeps_both_ends():
    reason = parse_reason(pack_reason("cannot write " + "x" * 1000 + "\udcff: no space left"))
    assert reason.startswith("cannot write x")
    assert reason.endswith("\\udcff: no space left")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("", "not an occnet key"), ("occnet-key-v1 endpoint 00", "not an"), ("occnet-key-v2 x", "newer occnet")],
)
def test_a_bad_key_file_is_named(tmp_path, text, complaint):
    (tmp_path / "key").write_text(text)
    with pytest.raises(UsageError, match=complaint):
        Key.load(tmp_path / "key")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_survives_a_windows_editor_and_is_never_overwritten(tmp_path, encoding):
    (tmp_path / "key").write_bytes(f"occnet-key-v1 endpoint {KEY.secret.hex()}\r\n".encode(encoding))
    with pytest.raises(UsageError, match="never overwritten"):
        Key.generate().save(tmp_path / "key")
    assert Key.load(tmp_path / "key") == KEY
