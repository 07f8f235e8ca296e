"""Tunnels without feedback, in virtual time."""

import pytest

from occnet.daemon.tunnel.journal import TunnelJournal
from occnet.datagrams import Datagrams
from occnet.limits import MAX_DATAGRAM, MIN_MEMORY
from tests.protocol.tunnel.chain import KEY, MIB, Chain, Talker, noise

LOSSY = "loss 10% delay 1ms"


def diode(links, **options):
    return Chain(links, **{"one_way": True, "rate": 10e6, "loss": 0.1, "serve": Talker} | options)


def arrived(chain):
    return [data for *_, data in chain.at_exit]


@pytest.mark.parametrize(
    ("per_second", "count", "size"), [(1, 10, 200), (70, 30, 200), (500, 100, 200), (800, 200, 1000)]
)
def test_datagrams_arrive_in_time(per_second, count, size, soak):
    chain, count, times = diode([LOSSY] * 4, udp=True), count * (70 if soak else 1), []
    for number in range(count):
        times.append(chain.now)
        chain.send(number.to_bytes(4) + bytes(size))
        chain.wait(1 / per_second)
    chain.wait(1)
    delays = [time - times[int.from_bytes(data[:4])] for time, _, data in chain.at_exit]
    assert sum(delay < 0.1 for delay in delays) >= (0.999 if per_second <= 500 else 0.9) * count
    assert len(delays) == len(set(arrived(chain))) >= 0.999 * count
    assert not any(link.back.packets for link in chain.links)


def test_the_largest_datagram_arrives():
    chain = diode([LOSSY] * 4, udp=True)
    chain.send(data := noise(MAX_DATAGRAM))
    chain.wait(1)
    assert arrived(chain) == [data]


def test_a_stream_arrives_whole_at_most_of_the_rate(soak):
    chain, data = diode([f"{LOSSY} rate 10mbit"] * (4 if soak else 2)), noise(100 * MIB if soak else MIB // 2)
    client = chain.connect(data, ends=True)
    chain.run(lambda: chain.served and chain.served[0].outcome)
    assert (chain.served[0].outcome, client.outcome) == ("ended", "ended")
    assert chain.served[0].received == data
    assert 8 * len(data) / chain.now > (0.65 if soak else 0.55) * 10e6


def test_an_exit_that_starts_late_takes_the_next_datagram_and_counts_the_rest():
    chain = diode([LOSSY] * 2, udp=True)
    chain.kill("exit")
    for number in range(20):
        if number == 12:
            chain.start("exit")
        chain.send(bytes([number]))
        chain.wait(0.2)
    assert arrived(chain) == [bytes([number]) for number in range(12, 20)]
    chain.wait(10)
    assert chain.exit.statistics().datagrams_lost == 12


def test_datagrams_lost_at_the_very_end_are_counted():
    chain = diode([""], udp=True)
    chain.send(b"first")
    chain.wait(0.5)
    chain.links[0].cut()
    chain.send(b"last")
    chain.wait(0.5)
    chain.links[0].cut(False)
    chain.wait(10)
    assert (arrived(chain), chain.exit.statistics().datagrams_lost) == ([b"first"], 1)


def test_an_exit_that_starts_late_never_passes_on_the_rest_of_a_connection():
    chain = diode([LOSSY])
    chain.kill("exit")
    missed = chain.connect(b"the beginning")
    chain.wait(1)
    chain.start("exit")
    missed.write(b"and the rest")
    chain.connect(b"whole", ends=True)
    chain.wait(10)
    assert [(each.outcome, each.received) for each in chain.served] == [("ended", b"whole")]
    assert chain.exit.statistics().connections_failed == 1


@pytest.mark.parametrize("gap", ["middle", "end"])
def test_a_gap_resets_its_connection_and_no_other(gap):
    chain = diode([LOSSY] * 2)
    hit, spared = chain.connect(b"one"), chain.connect(b"one")
    chain.wait(1)
    chain.links[1].cut()
    hit.write(b"two")
    hit.ends = gap == "end"
    chain.wait(1)
    chain.links[1].cut(False)
    if gap == "middle":
        hit.write(b"three")
    chain.wait(20)
    spared.write(b"two")
    spared.ends = True
    chain.wait(1)
    assert [(each.outcome, each.received) for each in chain.served] == [
        ("reset", b"one"),
        ("ended", b"onetwo"),
    ]


def test_a_connection_is_reset_when_its_entry_dies_and_not_while_it_is_only_idle():
    chain = diode([LOSSY] * 2, timeout=6)
    chain.connect(b"one")
    chain.wait(30)
    assert chain.served[0].outcome is None
    chain.kill("entry")
    chain.wait(7)
    assert chain.served[0].outcome == "reset"


def test_an_idle_connection_is_not_reset_though_every_note_is_lost():
    chain = diode([""], timeout=6)
    chain.connect(b"one")
    chain.wait(0.5)
    chain.links[0].forward.passes = lambda batch: batch.is_data
    chain.wait(20)
    assert chain.served[0].outcome is None


def test_without_a_key_a_long_outage_counts_only_what_it_took():
    chain = diode([""], udp=True, key=None, timeout=5)
    for is_down in (False, True, False):
        chain.links[0].cut(is_down)
        chain.send(b"data")
        chain.wait(40 if is_down else 10)
    assert (len(chain.at_exit), chain.exit.statistics().datagrams_lost) == (2, 1)


def test_half_a_datagram_is_not_kept():
    chain = diode([""], udp=True)
    chain.send(noise(MAX_DATAGRAM))
    chain.wait(0.02)
    chain.links[0].cut()
    assert chain.exit.statistics().buffer_bytes
    chain.wait(15)
    counts = chain.exit.statistics()
    assert (counts.datagrams_lost, counts.buffer_bytes) == (1, 0)


def test_a_server_that_has_caught_up_leaves_the_memory_to_others():
    chain = diode([""], rate=100e6, loss=0.0, serve=lambda each: Talker(each, reads=False))
    spare = chain.exit.budget.receive_room
    chain.connect(bytes(200_000))
    chain.wait(0.2)
    assert chain.exit.budget.receive_room < spare
    chain.served[0].reads = True
    chain.wait(0.1)
    assert (len(chain.served[0].received), chain.exit.budget.receive_room) == (200_000, spare)


def test_a_server_that_does_not_keep_up_is_reset_at_the_limit():
    chain = diode([""], rate=200e6, loss=0.0, memory=MIN_MEMORY, serve=lambda each: Talker(each, reads=False))
    chain.connect(bytes(6 * MIB), ends=True)
    chain.run(lambda: chain.served and chain.served[0].connection.failure, limit=5)
    assert chain.exit.statistics().buffer_bytes < MIN_MEMORY / 2
    assert "the server reads too slowly" in chain.notices["exit"][0]


@pytest.mark.parametrize("udp", [True, False], ids=["udp", "tcp"])
def test_a_recording_is_not_delivered_again_even_after_a_restart(udp, tmp_path):
    chain, recording = diode([""], udp=udp, journal=TunnelJournal(KEY, tmp_path)), []
    chain.links[0].forward.passes = lambda batch: not recording.append(batch.rows.copy())

    def send(data):
        chain.send(data) if udp else chain.connect(data, ends=True)
        chain.wait(1)

    send(b"once")
    chain.journal = TunnelJournal(KEY, tmp_path)
    chain.start("exit")
    for rows in list(recording):
        chain.deliver("exit", Datagrams(rows, "elsewhere"))
    chain.wait(1)
    send(b"next")
    assert (arrived(chain) if udp else [each.received for each in chain.served]) == [b"once", b"next"]
    assert chain.drops("exit")["replayed_record"]


def test_nothing_is_delivered_without_a_journal_that_works(tmp_path):
    (tmp_path / "file").touch()
    chain = diode([""], udp=True, journal=TunnelJournal(KEY, tmp_path / "file"))
    chain.send(b"data")
    chain.wait(1)
    assert not chain.at_exit
    assert "give a --state-dir that works" in chain.notices["exit"][0]
