from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from occnet.errors import UsageError
from occnet.lab.testbed.topology import Impairment, Link, Topology
from occnet.lab.testbed.topology_file import parse_topology, read_topology
from tests.netem.driving import seeded

# Version 1, as users have it in their files.
TEXT = """\
version = 1
sender = "base"
relays = ["radio"]
receivers = ["ship"]
links = [
    { from = "base", to = "radio", netem = "loss  5%" },
    { from = "radio", to = "ship", netem = "delay 1s", back = "" },
    { from = "base", to = "ship" },
]
"""
TOPOLOGY = Topology(
    ("base", "radio", "ship"),
    (Link(0, 1, Impairment("loss 5%"), "loss 5%"), Link(1, 2, Impairment("delay 1s")), Link(0, 2)),
)
LAST = '{ from = "base", to = "ship" }'


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.replace("    ", "\xa0\xa0").encode(),
        f"# Tromsø\n{TEXT}".encode("cp1252"),
        TEXT.replace('["ship"]', "'ship'").encode(),
    ],
    ids=["plain", "windows", "utf-16", "pasted", "code-page", "one-name"],
)
def test_a_file_is_read_however_it_was_saved(saved, tmp_path):
    (tmp_path / "file").write_bytes(saved)
    assert read_topology(tmp_path / "file") == TOPOLOGY


def test_a_trace_is_found_beside_the_file(tmp_path):
    (tmp_path / "lte.down").write_text("1\n")
    (tmp_path / "file").write_text(TEXT.replace('back = ""', 'trace = "lte.down"'))
    assert read_topology(tmp_path / "file").links[1].forward == Impairment("delay 1s", tmp_path / "lte.down")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("version = 1", "", "begins with the line `version = 1`"),
        ("version = 1", "version = true", "`version = 1`"),
        ("version = 1", "version = 2\nnodes = 5", "newer occnet"),
        ("relays", "relay", "no key 'relay'; did you mean relays"),
        ('sender = "base"', "sender = “base”", "line 2.*straight quotes"),
        ('sender = "base"', 'sender = ["base", "other"]', "needs one `sender"),
        ('["radio"]', '["../radio"]', "cannot name a node"),
        ('["radio"]', '["radio", "Ship"]', "two nodes named ship"),
        ('["radio"]', '["radio", "spare"]', "no link leads to spare"),
        ('to = "radio"', 'to = "raido"', "link 1: there is no node 'raido'; did you mean radio"),
        ('to = "radio"', 'to = ["radio"]', "link 1: `to` needs one text"),
        ("loss  5%", "lose 5%", "link 1: netem spec, word 1"),
        ('back = ""', 'back = "delay 5"', "link 2: netem spec, word 2"),
        ('back = ""', 'loss = "5%"', "link 2: there is no key 'loss'; expected one of .*netem"),
        ('back = ""', 'trace = "absent"', "link 2: there is no trace file"),
        (LAST, '"base -> ship"', "link 3: expected something like"),
        (LAST, '{ from = "base", to = "radio" }', "link 3: base has a link to radio already"),
        (LAST, '{ from = "radio", to = "radio" }', "loop: radio > radio"),
        (LAST, '{ from = "radio", to = "base" }', "leads to the sender"),
        (LAST, '{ from = "ship", to = "radio" }', "leaves the receiver ship"),
        ('from = "radio", to = "ship"', 'from = "ship", to = "ship"', "no link leaves radio"),
        (LAST, "[" * 5000, "nest too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(right, wrong, message):
    with pytest.raises(UsageError, match=f"^net.toml: .*{message}"):
        parse_topology(TEXT.replace(right, wrong), "net.toml", Path())


def test_next_hops_that_share_only_some_receivers_are_refused():
    with pytest.raises(UsageError, match="s sends to a and y, which both lead to y, but only one to x"):
        Topology.of(dict.fromkeys([("s", "a"), ("s", "y"), ("a", "x"), ("a", "y")], ""))


def test_a_node_with_too_many_next_hops_is_refused():
    with pytest.raises(UsageError, match="17 links leave s, and the limit is 16"):
        Topology.of({("s", f"r{number}"): "" for number in range(17)})


@settings(seeded, max_examples=100)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 12),
    st.text(max_size=4) | st.sampled_from(['"', "[]", "{}", "7"]),
)
def test_any_edit_is_read_or_refused_in_one_line(start, length, text):
    try:
        parse_topology(TEXT[:start] + text + TEXT[start + length :], "net.toml", Path())
    except UsageError as error:
        message = str(error)
    else:
        return
    assert message.isprintable()
