"""The codec alone, in MB/s of source data, beside raptorq, zfec and our own dense code."""

import argparse
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from occnet.coding.block import Block
from occnet.coding.code import Code, layout_of
from occnet.coding.kernel import KERNELS, Kernel
from occnet.coding.orders import relay_planner, source_plan
from occnet.coding.packets import Packets, Plan
from occnet.coding.solver import Solver

T = TypeVar("T")
Times = tuple[float, float, float]  # to encode, recode and decode one byte

_SYMBOL = 1408
_LOSS = 0.2
_BATCH = 256


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeat", type=int, default=7, help="the median of this many blocks is shown")


def run(arguments: argparse.Namespace) -> None:
    print("| code | kernel | encode | recode | decode |\n|---|---|---|---|---|")
    for name, kernel, measure in _cases():
        times = np.median([measure() for _ in range(1 if kernel == "numpy" else arguments.repeat)], axis=0)
        rates = ("-" if math.isnan(each) else f"{1e-6 / each:.0f}" for each in times)
        print(f"| {name} | {kernel} | {' | '.join(rates)} |", flush=True)


def _cases() -> Iterator[tuple[str, str, Callable[[], Times]]]:
    def ours(name: str, code: Code, kernel: Kernel) -> tuple[str, str, Callable[[], Times]]:
        return name, kernel.name, lambda: _occnet(code, kernel)

    for kernel in KERNELS.values():
        for aperture in (32, 64, 128, 256, 512):
            yield ours(f"k 4096, aperture {aperture}", Code.choose(aperture=aperture), kernel)
    fastest = next(iter(KERNELS.values()))
    for k in (1024, 16384):
        yield ours(f"k {k}, aperture 128", Code.choose(k=k), fastest)
    yield ours("dense, k 1024", Code.choose(k=1024, chunks=1), fastest)
    for k in (1024, 4096):
        yield f"raptorq, k {k}", "", lambda k=k: _raptorq(k)  # type: ignore[misc]
    yield "zfec, 128 of 192", "", _zfec


def _occnet(code: Code, kernel: Kernel) -> Times:
    """In batches, as a daemon works. Only the losing of packets is left out of the times."""
    rng, layout = np.random.default_rng(), layout_of(code)
    symbols = rng.integers(256, size=(code.k, _SYMBOL), dtype=np.uint8)
    spent = [0.0, 0.0, 0.0]

    def timed(stage: int, work: Callable[..., T], *arguments: object) -> T:
        started = time.perf_counter()
        result = work(*arguments)
        spent[stage] += time.perf_counter() - started
        return result

    def lose(packets: Packets) -> Packets:
        return packets[rng.random(len(packets)) >= _LOSS]

    def recode(packets: Packets) -> Packets:
        return relay.emit(Plan.join([planner.answer(relay.absorb(packets)), planner.tail(planner.owed)]), rng)

    source = timed(0, Block.at_source, layout, symbols, kernel)
    plan = timed(0, source_plan, source, _LOSS, 0, rng)
    relay, solver = (
        timed(1, Block.at_relay, layout, _SYMBOL, kernel),
        timed(2, Solver, layout, _SYMBOL, kernel),
    )
    planner = relay_planner(relay, _LOSS, 0, rng)
    for at in range(0, len(plan), _BATCH):
        sent = timed(0, source.emit, plan[at : at + _BATCH], rng)
        timed(2, solver.absorb, lose(timed(1, recode, lose(sent))))
    _require(np.array_equal(timed(2, solver.solve), symbols))
    return spent[0] / symbols.size, spent[1] / symbols.size, spent[2] / symbols.size


def _raptorq(k: int) -> Times:
    import raptorq

    data, started = os.urandom(k * _SYMBOL), time.perf_counter()
    packets = raptorq.Encoder.with_defaults(data, _SYMBOL).get_encoded_packets(int(k * 0.33))
    encoding = time.perf_counter() - started
    arrived = [packet for packet in packets if np.random.default_rng().random() >= _LOSS]
    started, decoder = time.perf_counter(), raptorq.Decoder.with_defaults(len(data), _SYMBOL)
    decoded = next(filter(None, map(decoder.decode, arrived)), None)
    decoding = time.perf_counter() - started
    _require(decoded == data)
    return encoding / len(data), math.nan, decoding / len(data)


def _zfec(k: int = 128, total: int = 192) -> Times:
    import zfec

    blocks = tuple(os.urandom(_SYMBOL) for _ in range(k))
    encoder, decoder, started = zfec.Encoder(k, total), zfec.Decoder(k, total), time.perf_counter()
    shares = encoder.encode(blocks)
    encoding = time.perf_counter() - started
    numbers = np.flatnonzero(np.random.default_rng().random(total) >= _LOSS)[:k].tolist()
    started = time.perf_counter()
    decoded = decoder.decode([shares[number] for number in numbers], numbers)
    decoding = time.perf_counter() - started
    _require(tuple(map(bytes, decoded)) == blocks)
    return encoding / (k * _SYMBOL), math.nan, decoding / (k * _SYMBOL)


def _require(decoded_right: bool) -> None:
    if not decoded_right:
        raise AssertionError("a block was decoded wrongly")
