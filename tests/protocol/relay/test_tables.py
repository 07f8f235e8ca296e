"""What packets make a node keep beside its blocks counts against --memory too."""

import gc
import tracemalloc
from contextlib import contextmanager

import numpy as np

from occnet.coding.code import Layout
from occnet.datagrams import Datagrams
from occnet.limits import MAX_BLOCK_SYMBOLS, MAX_NEXT_HOPS
from occnet.wire import data
from occnet.wire.feedback import FULL, NOTHING_HEARD, LinkReport, PivotSet, pack_reports, parse_reports
from occnet.wire.header import Kind, Prefix
from occnet.wire.hop_seal import hop_seal
from tests.protocol.mesh.networks import network
from tests.virtual import MIB, VirtualLine


def first_row(block, k, one_way=False):
    """A packet with the first symbol of a block, and that symbol has 16 bytes."""
    layout, prefix = Layout(k, 128, 16, "sweep"), Prefix(Kind.DATA, 1, 1, 1, one_way, False)
    header = data.pack_header(prefix, data.BlockHeader(block, layout, data.LinkAssumptions(1e6, 0.1)), False)
    rows = np.zeros((1, len(header) + layout.vector_size + 16 + 4), np.uint8)
    rows[0, : len(header) + 1] = np.frombuffer(header + b"\x01", np.uint8)
    data.number(rows, block)
    hop_seal(None).seal(rows)
    return Datagrams(rows, "stranger")


@contextmanager
def growing_by_at_most(size):
    tracemalloc.start()
    try:
        yield
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < size
    finally:
        tracemalloc.stop()


def test_what_a_relay_keeps_of_a_block_for_each_next_hop_is_charged():
    net = network("S x", *(f"x {number}" for number in range(MAX_NEXT_HOPS)), memory=16 * MIB)
    with growing_by_at_most(net.memory):
        for block in range(40):
            net.nodes[net.node("x")].receive(first_row(block, MAX_BLOCK_SYMBOLS), 0.0)


def test_a_receiver_is_charged_for_the_gaps_between_its_blocks():
    receiver = VirtualLine([""]).receiver
    for block in range(2, 202, 2):
        receiver.receive(first_row(block, 1, one_way=True), 0.0)
        job = receiver.jobs.popleft()
        job.transfer.stored(job, None, 0.0)
    assert receiver.memory.used > 100 * 50
    receiver.stop("stopped", 0.0)
    assert receiver.memory.used == 0


def test_a_list_of_gaps_unpacks_to_no_more_than_a_block():
    vast = PivotSet.of(np.arange(15 * MAX_BLOCK_SYMBOLS) > 0)
    link_report = LinkReport(1, 1, 5, 5, 5, 0, 0.0, 0.0, 0.0)
    (body,) = pack_reports(2, lambda: link_report, NOTHING_HEARD._replace(pivot_sets={0: vast}), tight=True)
    assert len(parse_reports(2, bytes(16) + body)[1].pivot_sets[0].bits) == MAX_BLOCK_SYMBOLS // 8


def test_a_relay_is_charged_for_long_reports(monkeypatch):
    line = VirtualLine(["", "rate 1mbit"], tick=0.02)
    line.send(np.random.default_rng(0).bytes(50_000))
    line.run(until=lambda: line.receiver.transfers)
    (arriving,) = line.receiver.transfers.values()
    honest, sets = arriving.report, dict.fromkeys(range(1000, 1900), FULL)
    monkeypatch.setattr(arriving, "report", lambda now: honest(now)._replace(pivot_sets=sets))
    held = []
    line.run(until=lambda: held.append(line.nodes[1].memory.used) or line.now > 0.3)
    assert max(held) > held[0] + 50_000
