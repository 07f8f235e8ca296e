"""Chooses how a one-way transfer is protected, and how long its blocks are.

The outer code is the rule. Interleaving is for version 1, for `--parity 0%`, and for `--expect-outage`: it
rides out an outage every few of its lengths, on every link, which parity could do only at a higher cost. But
when blocks would have to be so short that each outlasts just one outage, parity does the same for less. Nor
does interleaving suit several paths, which could share its groups only coarsely.
"""

import math
from typing import NamedTuple

from occnet.coding.block import Block
from occnet.coding.code import layout_of
from occnet.coding.outer.sizing import DEFAULT_PARITY, parity_count
from occnet.errors import UsageError
from occnet.limits import MAX_BLOCK_BYTES, MAX_PARITY_SYMBOLS
from occnet.protocol.sender.base import TransferSpec
from occnet.wire.data import MAX_DEPTH
from occnet.wire.end_to_end.envelope import overhead_of
from occnet.wire.end_to_end.records import RESERVE
from occnet.wire.generation import MAX_GENERATION_SYMBOLS
from occnet.wire.versions import FIRST_VERSION

# A block takes a burst of this share of its aperture at little cost.
_BURST_PER_APERTURE = 0.4

# Relays and the receiver hold two groups at the changeover, which must fit their default memory.
_MAX_GROUP_BYTES = 40 << 20

# Blocks are what a later attempt can fill in, so a file gets several. Each costs a tail, so not too many.
# They are also what a salvage loses, so many small files get their several however short those are.
_BLOCKS_WANTED = 8
_SMALLEST_BLOCK = 1024
_SMALLEST_BLOCK_OF_FILES = 48

# A receiver holds a generation until it is whole. This fits half of its default memory, and takes in a
# transfer of 64 MiB. A pipe's pieces may have to wait there as well.
_GENERATION_BYTES = 72 << 20
_PIPE_GENERATION_BYTES = 32 << 20
# Solving takes time in proportion to the square of the parity: about half a second for this much.
_USUAL_PARITY_BYTES = 7 << 20
_USUAL_PARITY_SYMBOLS = 5120
_LEAST_PARITY_ROOM = 512

# What a pipe's reader waits for, when a block must be mended, is the end of its generation.
PIPE_GENERATION_SECONDS = 2.0
_SMALLEST_PIPE_BLOCK = 64
# An outage's parity is this much more than the outage takes.
_OUTAGE_MARGIN = 1.25


class Protection(NamedTuple):
    """Either `parity` is None and `depth` blocks are interleaved, or there is an outer code."""

    k: int
    depth: int = 1
    parity: float | None = None  # as a share of the data
    outage_parity: int = 0  # further symbols in each generation
    generation: int = 0  # the most data symbols in one

    def parity_for(self, symbols: int) -> int:
        return parity_count(symbols, self.parity or 0.0) + self.outage_parity


def choose_protection(spec: TransferSpec, packet_rate: float, has_paths: bool = False) -> Protection:
    """`packet_rate` is in packets a second. Raises UsageError if the user's parity cannot be had."""
    interleaved = _interleaving(spec, packet_rate)
    if spec.version == FIRST_VERSION or spec.parity == 0:
        return interleaved
    outer = _outer_code(spec, packet_rate)
    most = outer.parity_for(outer.generation)
    block_size = Block.size_at_relay(layout_of(spec.code, most), spec.symbol_size)
    fits = most <= MAX_PARITY_SYMBOLS and block_size <= MAX_BLOCK_BYTES
    if spec.parity is not None and not fits:
        culprit = "--expect-outage" if outer.outage_parity else "--k"
        raise UsageError(
            f"--parity with this {culprit} needs {most} parity symbols in a generation, which is more than a "
            f"block can hold; lower one of the two, or leave out --parity"
        )
    outlasts_several = interleaved.k > 2 * spec.code.aperture or spec.stream_size is None
    if not fits or (spec.parity is None and spec.assumptions.outage and outlasts_several and not has_paths):
        return interleaved
    return outer


def block_size_for(spec: TransferSpec, protection: Protection, expected_symbols: float) -> int:
    """k for a source that looks like coming to so many symbols, which compression leaves in doubt."""
    if protection.parity is None or spec.fixed_k or spec.stream_size is None:
        return protection.k
    smallest = _SMALLEST_BLOCK_OF_FILES if spec.files > 1 else _SMALLEST_BLOCK
    return min(protection.k, max(smallest, math.ceil(expected_symbols / _BLOCKS_WANTED)))


def _outer_code(spec: TransferSpec, packet_rate: float) -> Protection:
    share = DEFAULT_PARITY if spec.parity is None else spec.parity
    symbol_rate, outage = packet_rate * (1 - (spec.assumptions.loss or 0.0)), spec.assumptions.outage
    room = min(_USUAL_PARITY_SYMBOLS, _USUAL_PARITY_BYTES // spec.symbol_size)
    if spec.fixed_k:
        room = min(room, max(_LEAST_PARITY_ROOM, spec.code.k))
    generation = min(MAX_GENERATION_SYMBOLS, _GENERATION_BYTES // spec.symbol_size, int(room / share))
    k = spec.code.k
    if spec.stream_size is None:
        in_time = int(symbol_rate * max(PIPE_GENERATION_SECONDS, 4 * outage))
        generation = min(
            generation, _PIPE_GENERATION_BYTES // spec.symbol_size, max(_SMALLEST_PIPE_BLOCK, in_time)
        )
    if not spec.fixed_k:
        k = min(k, generation // 2)
    return Protection(k, 1, share, math.ceil(_OUTAGE_MARGIN * outage * symbol_rate), max(k, generation))


def _interleaving(spec: TransferSpec, packet_rate: float) -> Protection:
    code, size, symbol_size = spec.code, spec.expected_size or spec.stream_size, spec.symbol_size
    outage = spec.assumptions.outage * packet_rate
    depth = max(1, min(MAX_DEPTH, math.ceil(outage / (_BURST_PER_APERTURE * code.aperture))))
    if spec.fixed_k:
        held = Block.size_at_relay(layout_of(code), symbol_size)
        return Protection(code.k, max(1, min(depth, _MAX_GROUP_BYTES // held)))
    k = min(code.k, _MAX_GROUP_BYTES // depth // symbol_size)
    if size is None:
        return Protection(k, depth)
    k = min(k, max(_SMALLEST_BLOCK, size // symbol_size // _BLOCKS_WANTED))
    overhead = overhead_of(spec.version) + RESERVE * (spec.version > FIRST_VERSION)
    # Equal blocks in full groups: a short group would have nothing to hide behind.
    blocks = depth * math.ceil(size / (depth * (k * symbol_size - overhead)))
    return Protection(
        max(code.aperture, math.ceil((math.ceil(size / blocks) + overhead) / symbol_size)), depth
    )
