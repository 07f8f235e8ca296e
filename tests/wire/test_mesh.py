"""What version 2 adds for paths and copies."""

import numpy as np
import pytest

from occnet.errors import MalformedError
from occnet.wire.feedback import FULL, HopReport, HopState, LinkId, MeshLink, MeshReport, Outlook, PivotSet
from occnet.wire.feedback.mesh import pack_mesh, parse_mesh
from occnet.wire.header import Kind, Prefix, parse_prefix
from occnet.wire.probe import Closure, ProbeBody, parse_probe

LINK = MeshLink(
    LinkId(7, 1), 2, 1, 9, 300, "b:1", HopReport(HopState.CLOSED, 1.0, 0.0, 1024.0, 2.0, 1472, 0.0)
)
MESH = MeshReport(7, Outlook(1024.0, 0.0, 0.0), (LINK,), (bytes(range(12)),), is_partial=True)
PROBE = ProbeBody((7, 8), Closure((LinkId(8, 3),), b"word"))


def test_the_bytes_are_as_documented():
    link = "00000007 01 02 01 00000009 0000012c 03 623a31 08ff0000 28000400 05c0 00000000"
    assert pack_mesh(MESH) == bytes.fromhex(f"00000007 2800 00 00 01 01 {link} 0c 000102030405060708090a0b")
    assert parse_mesh(pack_mesh(MESH)) == MESH
    assert PROBE.pack() == bytes.fromhex("0208 00000007 00000008  0305 00000008 03  0404") + b"word"
    assert parse_probe(PROBE.pack()) == PROBE


def test_only_version_2_has_a_flag_in_the_hop_byte():
    packed = Prefix(Kind.DATA, 1, 2, hop=3, version=2, forked=True).pack(keyed=False)
    assert packed[3] == 0x83
    assert (parse_prefix(packed).hop, parse_prefix(packed).forked) == (3, True)
    assert parse_prefix(packed[:1] + b"\1" + packed[2:]).hop == 0x83


@pytest.mark.parametrize("link", [{"siblings": 1}, {"siblings": 17}, {"branch": 2}])
def test_an_impossible_link_is_refused(link):
    with pytest.raises(MalformedError):
        parse_mesh(pack_mesh(MESH._replace(links=(LINK._replace(**link),))))


@pytest.mark.parametrize("body", [b"\2\3abc", b"\2\5ab", ProbeBody(tuple(range(65))).pack()], ids=len)
def test_a_probe_that_does_not_add_up_is_refused(body):
    with pytest.raises(MalformedError):
        parse_probe(body)


@pytest.mark.parametrize("seed", range(20))
def test_pivot_sets_meet_and_join_as_their_arrays_do(seed):
    rng = np.random.default_rng(seed)
    one, other = (np.arange(100) < rng.integers(99) for _ in range(2))
    for held in (one, other):
        held[:99] |= rng.random(99) < rng.random()
    a, b = PivotSet.of(one), PivotSet.of(other)
    assert (a.common(b), a.combined(b)) == (PivotSet.of(one & other), PivotSet.of(one | other))
    assert (a.common(FULL), FULL.common(a), a.combined(FULL)) == (a, a, FULL)
