"""What nodes do with datagrams that no honest neighbour sent."""

import gc
import math

import numpy as np
import pytest

from occnet.coding.block import Block
from occnet.coding.code import Layout
from occnet.coding.solver import Solver
from occnet.datagrams import Datagrams
from occnet.events import Done, Failed, Notice
from occnet.limits import DEFAULT_MEMORY, MAX_APERTURE, MAX_BLOCK_SYMBOLS, MAX_OPEN_TRANSFERS
from occnet.protocol.link.incoming import IncomingLink
from occnet.wire import data
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import hop_seal, sealed
from occnet.wire.keys import Key
from tests.virtual import MIB, VirtualLine, noise

KEY = Key.generate()


def claim(transfer, layout, *, one_way=False, assumptions=None, sequence=0):
    prefix = Prefix(Kind.DATA, transfer & 0xFFFF_FFFF, transfer, 1, one_way, layout.order == "random")
    header = data.pack_header(
        prefix, data.BlockHeader(0, layout, assumptions or data.LinkAssumptions(1e6, 0.1)), keyed=False
    )
    rows = np.zeros((1, len(header) + layout.vector_size + 1400 + 4), np.uint8)
    rows[0, : len(header) + 1] = np.frombuffer(header + b"\x01", np.uint8)
    data.number(rows, sequence)
    hop_seal(None).seal(rows)
    return Datagrams(rows, "stranger")


@pytest.mark.parametrize(("sender", "nodes"), [(None, KEY), (Key.generate(), KEY), (KEY, None)])
def test_another_key_stores_nothing_and_both_sides_say_so(sender, nodes):
    line = VirtualLine(["", ""], key=nodes)
    transfer = line.send(noise(100_000), key=sender)
    line.run(limit=4, until=lambda: transfer.sender.outcome)
    assert "key" in str(transfer.sender.outcome)
    assert line.nodes[1].statistics().packets_received == 0
    assert len(line.of_kind(1, Notice)) == 1


def test_the_relays_key_cannot_forge_a_transfer():
    line = VirtualLine(["", ""], key=KEY, timeout=3)
    transfer = line.send(noise(1000), key=KEY.for_relays())
    line.run()
    assert transfer.received is None
    assert "do not verify" in str(transfer.sender.outcome)
    assert "failed verification" in line.of_kind(2, Failed)[0].reason


def test_the_relays_key_cannot_fake_success():
    line = VirtualLine(["", ""], key=KEY.for_relays(), timeout=3)
    transfer = line.send(noise(1000), key=KEY)

    def claim_success():
        for reception in [line.receiver.lookup(transfer.sender.spec.transfer)]:
            reception.receipts.verdict = type(reception.receipts.verdict).DONE
            line.receiver.announce(reception)

    line.at(0.001, claim_success)
    line.run()
    assert not isinstance(transfer.sender.outcome, Done)
    assert transfer.sender.statistics().drops["forged_receipt"] > 0


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_a_symbol_altered_and_sealed_again_fails_the_transfer(key):
    def alter(batch):
        rows = batch.rows.copy()
        if batch.is_data and line.links[1].carried > 100:
            line.links[1].tap = None
            rows[0, 700] ^= 1
            hop_seal(key).seal(rows[:1])
        return [batch._replace(rows=rows)]

    line = VirtualLine(["", ""], key=key)
    line.links[1].tap = alter
    transfer = line.send(noise(MIB))
    line.run()
    assert transfer.received is None
    assert "failed verification" in str(transfer.sender.outcome)


def test_keyed_packets_show_nothing_of_the_content():
    for key, visible in ((None, True), (KEY, False)):
        line, seen = VirtualLine([""], key=key), []
        line.links[0].tap = lambda batch, seen=seen: seen.append(batch.rows.tobytes()) or [batch]
        line.send(b"attack at dawn " * 1000)
        line.run()
        assert (b"attack at dawn" in b"".join(seen)) == visible


@pytest.mark.parametrize("one_way", [False, True])
def test_junk_and_replays_from_every_link_cost_little(one_way):
    def goodput(disturbed):
        line, rng = VirtualLine(["loss 10%"] * 3, key=KEY, tick=0.008), np.random.default_rng(1)

        def disturb(batch):
            for index in (1, 2, 3):
                junk = rng.integers(256, size=(len(batch.rows), rng.integers(1500)), dtype=np.uint8)
                line.deliver(index, Datagrams(junk, "stranger"))
                replay = Datagrams(batch.rows.copy(), "stranger")
                line.at(line.now + 0.02, lambda index=index, replay=replay: line.deliver(index, replay))
            return [batch]

        for link in line.links if disturbed else ():
            link.tap = disturb
        transfer = line.send(noise(2 * MIB), rate=20e6, one_way=one_way, loss=0.1)
        line.run()
        assert transfer.received == transfer.data
        return transfer.goodput

    assert goodput(True) > 0.85 * goodput(False)


def test_a_replay_draws_no_feedback_but_a_moved_sender_does():
    incoming = IncomingLink(1, 1, "old", 0, now=0)
    incoming.admit(np.arange(10), 100, "old", 0.0)
    assert len(incoming.admit(np.arange(10), 100, "thief", 5.0)) == 0
    incoming.admit(np.arange(10, 20), 100, "old", 5.0)
    incoming.admit(np.array([20]), 100, "thief", 5.01)  # a copy that outran its original
    assert incoming.peer == "old"
    incoming.admit(np.array([21]), 100, "new", 6.0)
    assert incoming.peer == "new"
    assert not incoming.afford(101)
    assert incoming.afford(100)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_a_stranger_never_gets_more_bytes_than_it_sent(key):
    receiver = VirtualLine([""], key=key).receiver
    sent = answered = 0
    for sequence in range(200):
        probe = Prefix(Kind.PROBE, 7, 7).pack(keyed=False) + sequence.to_bytes(8) + bytes(32)
        receiver.receive(Datagrams(sealed(hop_seal(None), probe), "stranger"), sequence * 0.1)
        sent += len(probe) + 4
        answered += sum(batch.rows.size for batch in receiver.transmit(sequence * 0.1))
        assert answered <= sent
    assert answered > 0


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("target", [1, 2])
def test_a_flood_of_largest_transfers_stays_within_limits(target, one_way):
    line = VirtualLine(["", ""])
    line.links[1].outages.append((0, 0.5))
    node, largest = line.nodes[target], Layout(MAX_BLOCK_SYMBOLS, 128, 16, "sweep")
    for transfer in range(1000):
        node.receive(claim(transfer, largest, one_way=one_way), line.now)
        assert node.statistics().buffer_bytes <= DEFAULT_MEMORY
    assert len(node.transfers) <= MAX_OPEN_TRANSFERS
    line.run(until=lambda: line.now > 0.5)
    honest = line.send(noise(MIB), one_way=one_way, rate=50e6, loss=0.1)
    line.run(limit=3, until=lambda: honest.received)
    assert honest.received == honest.data


@pytest.mark.parametrize(
    "layout",
    [
        Layout(MAX_BLOCK_SYMBOLS + 1, 128, 16, "sweep"),
        Layout(8192, MAX_APERTURE + 8, 8, "sweep"),
        Layout(MAX_BLOCK_SYMBOLS, MAX_APERTURE, 1, "random"),
    ],
)
def test_a_header_cannot_make_a_relay_allocate_beyond_the_limits(layout):
    relay = VirtualLine(["", ""]).nodes[1]
    relay.receive(claim(1, layout), 0)
    assert relay.statistics().buffer_bytes == 0
    assert relay.statistics().drops == {"block_too_large": 1}


def test_a_header_cannot_make_a_relay_queue_beyond_its_memory():
    relay = VirtualLine(["", ""]).nodes[1]
    for transfer in range(20):
        greedy = claim(
            transfer,
            Layout(1, 128, 16, "sweep"),
            one_way=True,
            assumptions=data.LinkAssumptions(1e15, 0.99, 1000),
        )
        relay.receive(greedy, transfer)
        relay.context.routes[0].allowance = 0
        relay.transmit(transfer)
    assert relay.statistics().buffer_bytes <= DEFAULT_MEMORY


@pytest.mark.parametrize("one_way", [False, True])
def test_packets_with_any_header_and_a_good_checksum_never_raise(one_way):
    """Both directions are mangled, which reaches every parser behind the seal."""
    line, rng = VirtualLine(["", ""], timeout=3, tick=0.01), np.random.default_rng(2)

    def mangle(batch, peer):
        for row in batch.rows[:8]:
            rows = row[None, : rng.integers(20, 2 * len(row))].copy()
            rows[0, rng.integers(2, min(rows.size, 110), size=2)] = rng.choice([0, 1, 2, 127, 128, 255], 2)
            hop_seal(None).seal(rows)
            yield Datagrams(rows, peer)

    for link in line.links:
        link.tap = lambda batch: [batch, *mangle(batch, "stranger")]
        link.tap_back = lambda batch: [batch, *mangle(batch, batch.peer)]
    for seed in range(12):
        transfer = line.send(noise(100_000, seed), one_way=one_way, rate=10e6, loss=0.1)
        line.run(limit=line.now + 10, until=lambda transfer=transfer: line.now > transfer.started + 0.2)
        assert transfer.received in (None, transfer.data)
    assert line.nodes[1].statistics().drops["malformed"] > 0


@pytest.mark.parametrize("mode", [{}, {"one_way": True, "loss": 0.1}], ids=["feedback", "one-way"])
def test_no_block_outlives_its_transfer_whether_it_ends_or_is_abandoned(mode):
    def blocks_alive():
        gc.collect()
        return sum(type(each) in (Block, Solver) for each in gc.get_objects())

    before, line = blocks_alive(), VirtualLine(["", ""], timeout=2, tick=0.01)
    finished = line.send(noise(300_000), rate=5e6, **mode)
    line.run()
    line.links[0].outages.append((line.now + 0.2, math.inf))
    abandoned = line.send(noise(MIB), rate=5e6, **mode)
    line.run()
    end = line.now + 5
    line.run(until=lambda: line.now > end)
    assert (finished.received, abandoned.received) == (finished.data, None)
    assert [node.statistics().buffer_bytes for node in line.nodes[1:]] == [0, 0]
    del finished, abandoned
    line.transfers.clear()
    assert blocks_alive() <= before
