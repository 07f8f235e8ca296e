"""Records and arrivals, joined into the schedule of a real line."""

import re

import numpy as np
import pytest
from hypothesis import given, settings

from occnet.cli.main import main
from occnet.netem.schedules.arrivals import ArrivalRecorder, read_arrivals
from occnet.netem.schedules.joining import join_line
from occnet.netem.schedules.record import Recorder, packet_numbers
from occnet.netem.schedules.schedule import read_line
from occnet.netem.ticks import to_ticks
from occnet.wire import data
from tests.netem.driving import seeded
from tests.netem.schedules.test_files import SAVED_AS, damaged, parsed_or_none

UNIX = 1_797_000_000.0
COUNT = 2000


def clock(offset=0.0, drift=0.0):
    return lambda times: offset + times * (1 + drift)


def record_link(folder, link=1, near=None, far=None, *, seconds=60, one_way=False, count=COUNT):
    """A link of 20 ms and a queue, with 10% loss and an outage. Gives its two files, and the truth."""
    near, far, rng = near or clock(), far or clock(), np.random.default_rng(link)
    sent = np.linspace(0, seconds, count)
    delays = 0.02 + np.maximum(0, rng.normal(0.005, 0.01, count))
    lost = (rng.random(count) < 0.1) | (abs(sent - seconds / 3) < seconds / 20)
    lost[[0, -2]], lost[[1, -1]] = True, True
    rows = np.zeros((count, 64), np.uint8)
    data.number(rows, (1 << 47) - 1000)
    files = folder / f"sent{link}.csv", folder / f"arrivals{link}.csv"
    record = Recorder(files[0], link, UNIX)
    for part in np.array_split(np.arange(count), 10):
        record.add(to_ticks(near(sent[part])), to_ticks(near(sent[part])), packet_numbers(rows[part]))
        if not one_way:
            record.note_round_trip(delays[part[-1]] + 0.02)
    record.close()
    arrivals = ArrivalRecorder(files[1], UNIX)
    arrivals.note_listening(far(-1))
    arrivals.add(rows[~lost], far(sent + delays)[~lost])
    arrivals.add(rows[~lost][:3], far(sent + 0.5)[~lost][:3])  # second copies
    arrivals.note_listening(far(seconds + 1))
    arrivals.file.close()
    return files, sent, np.where(lost, np.nan, delays)


@pytest.mark.parametrize(
    ("far", "one_way", "missed"),
    [
        (clock(), False, 0),
        (clock(), True, 0),
        (clock(5 * 3600), False, 0),
        (clock(-5 * 3600, 400e-6), False, 0),
        (clock(0.3, -400e-6), False, 0),
        (clock(-5 * 3600, -400e-6), True, 0.02),
    ],
)
def test_losses_and_delays_come_out_whatever_the_far_clock_says(tmp_path, far, one_way, missed):
    files, sent, delays = record_link(tmp_path, far=far, one_way=one_way)
    (link,) = join_line([files])
    np.testing.assert_allclose(link.rows.sent - UNIX, sent, atol=1e-5)
    np.testing.assert_allclose(link.rows.arrived - link.rows.sent, delays - missed, atol=1e-4)


def test_a_line_comes_out_on_its_first_nodes_clock(tmp_path, capsys):
    clocks = [clock(), clock(7200, 300e-6), clock(-9e4, -200e-6), clock(1e6)]
    links = [record_link(tmp_path, link, *clocks[link - 1 : link + 1]) for link in (1, 2, 3)]
    files = [str(file) for index in (2, 0, 1) for file in links[index][0]]
    assert main(["schedule", *files, "-o", str(tmp_path / "line.csv")]) == 0
    assert "off by +7200.000 s\n  a drift of +300 ppm" in capsys.readouterr().out
    for rows, (_, sent, delays) in zip(read_line([tmp_path / "line.csv"]), links, strict=True):
        np.testing.assert_allclose([rows.sent - UNIX, rows.arrived - UNIX], [sent, sent + delays], atol=2e-4)


def test_a_growing_queue_is_not_taken_for_drift(tmp_path):
    files, _, delays = record_link(tmp_path, far=clock(0, 0.05), seconds=2, one_way=True)
    (link,) = join_line([files])
    assert link.clocks.drift == 0
    assert np.nanmax(link.rows.arrived - link.rows.sent - delays) == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("killed", [0, 1], ids=["sender", "receiver"])
def test_a_kill_at_any_byte_costs_only_the_end(tmp_path, killed):
    files, _, delays = record_link(tmp_path, count=300)
    whole = files[killed].read_bytes()
    for size in range(len(whole) // 2, len(whole) // 2 + 55):
        files[killed].write_bytes(whole[:size] + bytes(size % 2 * 99))
        (link,) = join_line([files])
        kept = link.rows.arrived - link.rows.sent
        assert 130 < len(kept) < 190
        # A sender's last packet may have lost digits of its number, and then seems lost itself.
        np.testing.assert_allclose(kept[:-1], delays[: len(kept) - 1], atol=2e-3)


def test_what_was_sent_before_the_far_node_listened_is_not_loss(tmp_path):
    files, sent, _ = record_link(tmp_path)
    lines = files[1].read_text().splitlines(keepends=True)
    files[1].write_text("".join(lines[:2] + [line for line in lines[2:] if line > f"{UNIX + 30:.0f}"]))
    (link,) = join_line([files])
    assert link.left_out == pytest.approx(len(sent) / 2, abs=5)


@pytest.mark.parametrize(
    "save",
    [*SAVED_AS.values(), lambda text: text.replace(",", ";").replace(".", ",").encode()],
    ids=[*SAVED_AS, "decimal commas"],
)
def test_however_the_files_were_saved(tmp_path, save):
    files, _, delays = record_link(tmp_path, count=100)
    for file in files:
        file.write_bytes(save(file.read_text()))
    (link,) = join_line([files])
    np.testing.assert_allclose(link.rows.arrived - link.rows.sent, delays, atol=1e-4)


@pytest.mark.parametrize(
    ("words", "edit", "message"),
    [
        ("sent1 -o out", None, "two files for each link"),
        ("arrivals1 arrivals1 -o out", None, "arrivals1.csv is not a file from --record"),
        ("sent1 sent1 -o out", None, "sent1.csv is not a file from --record-arrivals"),
        ("sent1 arrivals1 sent1 arrivals1 -o out", None, "both of link 1"),
        ("sent1 arrivals1 -o arrivals1", None, "would overwrite"),
        ("sent1 arrivals1 -o out", (r"version 1", "version 2"), "arrivals format 2"),
        ("sent1 arrivals1 -o out", (r",6", ",5"), "none of the packets"),
        ("sent1 arrivals1 -o out", (r"\.\d+", ""), "lost their fractions"),
        ("sent1 arrivals1 -o out", (r",6(\d\d)\d+", r",6.\1E+10"), "line 4: packet .* all its digits"),
    ],
)
def test_what_cannot_be_joined_is_refused(tmp_path, capsys, words, edit, message):
    (_, arrivals), *_ = record_link(tmp_path, count=100)
    if edit:
        arrivals.write_text(re.sub(*edit, arrivals.read_text()))
    paths = [word if word == "-o" else str(tmp_path / f"{word}.csv") for word in words.split()]
    assert main(["schedule", *paths]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out.csv").exists()


@settings(seeded, max_examples=100)
@given(damaged("# occnet arrivals version 1\narrived,packet\n1.5,\n2.5,17\n2.25,18\n"))
def test_any_bytes_are_sound_arrivals_or_refused_in_one_line(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "arrivals.csv").write_bytes(content)
    if arrivals := parsed_or_none(read_arrivals, path):
        assert np.isfinite([*arrivals.times, *arrivals.listening]).all()
