"""Wrong keys, wrong nodes, recordings and strangers, in virtual time."""

import numpy as np
import pytest

from occnet.datagrams import Datagrams
from occnet.limits import BASE_WINDOW, DEFAULT_MEMORY, MAX_TUNNELS, MIN_MEMORY
from occnet.protocol.receiver.node import Receiver
from occnet.protocol.relay.forwarder import Forwarder
from occnet.protocol.stream import table
from occnet.wire.header import FLAGS_AT, KIND_MASK, Kind
from occnet.wire.hop_seal import hop_seal
from occnet.wire.keys import Key
from occnet.wire.stream.frames import Data, Fragment
from occnet.wire.stream.records import Transport
from tests.protocol.tunnel.chain import KEY, MIB, Chain, Talker, noise


def record(pipe):
    recording = []
    pipe.passes = lambda batch: not recording.append(batch.rows.copy())
    return recording


def other_transport(chain):
    chain.transport = Transport.UDP
    chain.start("exit")
    chain.transport = Transport.TCP


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda chain: chain.start("exit", key=Key.generate()), "after relay 1 (link 2) has another key"),
        (lambda chain: chain.start("relay1", key=None), "the next hop has another key"),
        (lambda chain: chain.start("relay1", Forwarder(chain.context("relay1"))), "with --no-recode"),
        (
            lambda chain: chain.start(
                "exit", Receiver(chain.context("exit"), memory=DEFAULT_MEMORY, timeout=9)
            ),
            "(link 2) takes no tunnels",
        ),
        (other_transport, "the entry accepts TCP, and the exit connects by UDP"),
    ],
)
def test_a_chain_that_cannot_work_is_named_and_works_once_it_is_mended(spoil, words):
    chain = Chain(["delay 5ms"] * 2)
    spoil(chain)
    client = chain.connect(b"x")
    chain.run(lambda: client.outcome, limit=4)
    assert client.outcome == "reset"
    assert words in chain.notices["entry"][0]

    chain.start("relay1")
    chain.start("exit")
    chain.wait(12)
    chain.round_trip(chain.connect())


@pytest.mark.parametrize("restarts", [False, True])
def test_a_recorded_session_opens_no_connection(restarts):
    chain = Chain([""] * 2)
    recording = record(chain.links[1].forward)
    client = chain.connect(b"pay", ends=True)
    chain.run(lambda: client.outcome)
    chain.kill("entry")
    chain.kill("relay1")
    chain.start("exit") if restarts else chain.wait(200)
    for rows in recording:
        chain.deliver("exit", Datagrams(rows, chain.links[1].address))
        chain.wait(0.01)
    assert len(chain.served) == 1
    assert chain.drops("exit")["bad_record" if restarts else "duplicate"]


def test_a_second_exit_does_not_get_a_request_that_the_first_has_passed_on():
    chain = Chain(["delay 5ms"] * 2, serve=Talker)
    chain.wait(1)
    first = chain.exit
    chain.start("exit")
    second, chain.nodes["exit"] = chain.exit, first
    chain.wait(1)
    client = chain.connect(b"pay")
    chain.run(lambda: chain.served)
    chain.start("exit", second)
    chain.start("relay1")
    chain.wait(10)
    assert (client.outcome, [each.received for each in chain.served]) == ("reset", [b"pay"])
    assert "resetting connections: the exit has restarted" in chain.notices["entry"][0]


def test_a_connection_that_has_sent_nothing_goes_on_in_the_next_session():
    chain = Chain([""])
    chain.wait(1)
    chain.entry.session.failure, chain.entry.session.is_disowned = "the exit has stopped", True
    client = chain.connect(b"hello", ends=True)
    chain.run(lambda: client.outcome)
    assert (client.outcome, client.received, len(chain.served)) == ("ended", b"hello", 1)


def test_bytes_between_gaps_cannot_fill_memory():
    chain = Chain([""], serve=Talker, memory=MIN_MEMORY)
    room = chain.exit.budget.gap_room
    chain.connect(b"x")
    chain.run(lambda: chain.served)
    connection = chain.served[0].connection
    for offset in range(2, 10_000):  # one run, however many frames it has
        connection.take(Data(0, offset, b"x"))
    assert not connection.failure
    for offset in range(10_002, BASE_WINDOW, 2):
        connection.take(Data(0, offset, b"x"))
    assert connection.failure
    assert chain.exit.budget.gap_room == room


@pytest.mark.parametrize("latency_ms", [0, 60_000], ids=["halves", "out of order"])
def test_datagrams_that_are_never_due_cannot_fill_memory(latency_ms):
    chain = Chain([""], udp=True, memory=MIN_MEMORY)
    chain.wait(1)
    (tunnel,) = chain.exit.table.tunnels.values()
    data = bytes(30_000)
    for number in range(1, 600, 2):
        size = len(data) * (1 if latency_ms else 2)
        tunnel.payload.take(Fragment(0, number, 0, size, 0, data, latency_ms), chain.now)
        tunnel.payload.sweep(chain.now)
    assert MIN_MEMORY / 8 < chain.exit.statistics().buffer_bytes <= MIN_MEMORY / 4
    chain.exit.stop("stopped", chain.now)
    assert chain.exit.budget.receive_room == MIN_MEMORY / 4


def test_frames_that_overlap_cannot_fill_memory():
    chain = Chain([""], serve=Talker)
    chain.connect(b"x")
    chain.run(lambda: chain.served)
    connection = chain.served[0].connection
    for offset in range(2, 200):
        connection.take(Data(0, offset, bytes(1000)))
        assert connection.incoming.held_bytes <= BASE_WINDOW
    assert connection.failure


def test_packets_replayed_from_elsewhere_do_not_take_the_way_back():
    chain = Chain(["delay 2ms rate 10mbit"] * 2, serve=lambda each: Talker(each, bytes(MIB)))
    recording = record(chain.links[0].forward)
    client = chain.connect(b"go")
    chain.run(lambda: client.received)
    for rows in list(recording):
        chain.deliver("exit", Datagrams(rows, "elsewhere"))
    chain.run(lambda: len(client.received) == MIB, limit=1.5)


def test_an_address_that_never_answers_gets_no_more_than_it_sent():
    chain = Chain([""], serve=lambda each: Talker(each, bytes(MIB)))
    client, link = chain.connect(b"go"), chain.links[0]
    chain.run(lambda: client.received)
    link.rebind()
    link.back.is_down = True
    link.forward.bytes = link.back.bytes = 0
    chain.wait(20)
    assert 0 < link.back.bytes <= link.forward.bytes


def test_a_relay_can_neither_read_nor_alter_a_record():
    chain, secret = Chain([""], serve=Talker), b"a secret of some length" * 20
    seal, seen = hop_seal(KEY.for_relays()), []

    def alter(batch):
        seen.append(batch.rows.tobytes())
        if batch.rows.shape[1] > len(secret) and batch.rows[0, FLAGS_AT] & KIND_MASK == Kind.STREAM:
            batch.rows[:, 200] ^= 1
            seal.seal(batch.rows)
        return True

    chain.links[0].forward.passes = alter
    chain.connect(secret)
    chain.wait(0.3)
    assert not any(b"secret" in each for each in seen)
    assert chain.drops("exit")["bad_record"]
    assert not any(each.received for each in chain.served)

    chain.links[0].forward.passes = None
    chain.run(lambda: chain.served and chain.served[0].received == secret, limit=5)


def test_the_table_of_tunnels_is_bounded_and_silent_ones_make_room(monkeypatch):
    monkeypatch.setattr(table, "MAX_TUNNELS", 3)
    chain = Chain([""])
    for _ in range(4):
        chain.start("entry")
        chain.wait(0.01)
    chain.wait(2)
    assert len(chain.exit.table.tunnels) == 3
    assert f"limit of {MAX_TUNNELS} tunnels" in chain.notices["entry"][-1]
    chain.wait(15)
    chain.round_trip(chain.connect())


def test_damaged_packets_with_good_tags_raise_nothing():
    chain, rng = Chain([""] * 2, key=None, timeout=5), np.random.default_rng(1)
    seal = hop_seal(None)

    def damage(batch):
        if rng.random() < 0.2:
            batch.rows[0, rng.integers(24, min(80, batch.rows.shape[1]))] = rng.integers(256)
            seal.seal(batch.rows)
        return True

    for link in chain.links:
        link.forward.passes = link.back.passes = damage
    sent = {}
    for seed in range(15):
        data = noise(5000, seed)
        sent[chain.connect(data, ends=True)] = data
        chain.wait(0.2)
    assert any(chain.drops(name) for name in chain.nodes)
    assert all(data.startswith(talker.received) for talker, data in sent.items())
