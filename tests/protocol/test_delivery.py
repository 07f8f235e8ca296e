import pytest

from occnet.coding.code import Code
from occnet.events import Done
from occnet.wire.end_to_end.envelope import OVERHEAD
from occnet.wire.keys import Key
from tests.virtual import VirtualLine, noise

SYMBOL = 256
MODES = {"feedback": {}, "one-way": {"one_way": True, "rate": 20e6, "loss": 0.2}}


@pytest.mark.parametrize("order", ["sweep", "random"])
@pytest.mark.parametrize("mode", MODES)
def test_sizes_at_every_boundary_arrive(mode, order):
    code = Code(k=128, aperture=32, chunks=8, order=order)
    edges = [symbols * SYMBOL for symbols in (1, code.stride, code.aperture, code.k)]
    edges += [edge - OVERHEAD for edge in edges]
    line = VirtualLine(["loss 20%"] * 3, ["loss 20%"] * 3)
    for size in [0, 1, *(edge + step for edge in edges for step in (-1, 0, 1))]:
        transfer = line.send(noise(size, size), code=code, symbol_size=SYMBOL, **MODES[mode])
        line.run()
        assert transfer.received == transfer.data, size
        assert isinstance(transfer.sender.outcome, Done)
        del line.transfers[transfer.sender.spec.transfer]


@pytest.mark.parametrize("order", ["sweep", "random"])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("k", "aperture", "chunks"), [(1, 1, 1), (200, 200, 1), (256, 64, 4), (256, 16, 256), (300, 21, 100)]
)
def test_any_valid_code_delivers(mode, order, k, aperture, chunks):
    line = VirtualLine(["loss 20%"] * 2, ["loss 20%"] * 2, tick=0.01)
    code = Code(k=k, aperture=aperture, chunks=chunks, order=order)
    transfer = line.send(noise(k * SYMBOL * 3 // 2), code=code, symbol_size=SYMBOL, **MODES[mode])
    line.run()
    assert transfer.received == transfer.data


@pytest.mark.parametrize("order", ["sweep", "random"])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("key", [None, Key.generate()], ids=["plain", "keyed"])
def test_a_line_that_does_everything_wrong(mode, order, key):
    mess = "loss 10% delay 30ms 20ms reorder 25% duplicate 5% corrupt 2%"
    line = VirtualLine([mess] * 2, [mess] * 2, key=key, tick=0.01)
    code = Code.choose("random") if order == "random" else None
    transfer = line.send(noise(500_000), code=code, **MODES[mode])
    line.run()
    assert transfer.received == transfer.data
    drops = line.receiver.statistics().drops
    assert drops["duplicate"] > 0
    assert drops["other_key" if key else "corrupt"] > 0


@pytest.mark.parametrize("mode", MODES)
def test_a_relay_passes_packets_on_long_before_it_has_the_block(mode):
    line = VirtualLine(["rate 20mbit", ""])
    line.send(noise(4096 * SYMBOL), code=Code.choose(), symbol_size=SYMBOL, **MODES[mode])
    line.run(until=lambda: line.nodes[1].statistics().packets_innovative >= 1000)
    assert line.nodes[1].statistics().packets_innovative < 2000
    assert line.receiver.statistics().packets_innovative > 500
